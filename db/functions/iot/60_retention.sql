call core._define_setting(
    'iot.read_retention', 'interval', '00:00:00',
    'How long raw tag reads are kept; 0 keeps them for ever. History, stock and trips outlive '
    'them, and an older read is rejected.', min => '0', max => '1000 years'
);

-- The time from which the setting keeps reads; null if it keeps all.
create or replace function iot._retained_from(tenant_id integer)
returns timestamptz language sql stable as $$
    select now() - nullif(core._span_setting(tenant_id, 'iot.read_retention'), '0')
$$;

create or replace function iot._horizon(tenant_id integer)
returns timestamptz language plpgsql stable as $$
begin
    return coalesce(
        (select h.final_before from iot.horizon h where h.tenant_id = _horizon.tenant_id),
        '-infinity'
    );
end
$$;

create or replace function iot._advance_horizon(tenant_id integer, moment timestamptz)
returns void language sql as $$
    insert into iot.horizon as h (tenant_id, final_before)
    select tenant_id, moment where moment > '-infinity'
    on conflict on constraint horizon_pkey do update set final_before = excluded.final_before
    where h.final_before < excluded.final_before
$$;

-- Deletes up to `most` of the reads whose corrected time is before a time, and returns how many.
create or replace function iot._expire_reads(tenant_id integer, before timestamptz, most integer)
returns bigint language sql as $$
    with spans as (
        select c.device_id, c.since, least(c.until, before - c.shift) as until
        from iot._clocks(tenant_id) c
        union all
        select d.device_id, lower(plain), upper(plain)
        from iot.device d
        cross join unnest(tstzmultirange(tstzrange('-infinity', before)) - (
            select coalesce(range_agg(tstzrange(c.since, c.until)), '{}')
            from iot.clock c where (c.tenant_id, c.device) = (_expire_reads.tenant_id, d.name)
        )) plain
        where d.tenant_id = _expire_reads.tenant_id
    ), gone as (
        delete from iot.tag_read
        where ctid = any(array(
            select r.ctid
            from spans s
            cross join lateral (
                select x.ctid from iot.tag_read x
                where (x.tenant_id, x.device_id) = (_expire_reads.tenant_id, s.device_id)
                    and x.read_at >= s.since and x.read_at < s.until
                order by x.read_at
                limit most
            ) r
            limit most
        ))
        returning device_id, read_at, received_at
    )
    select coalesce(sum(g.reads), 0)::bigint
    from (
        select count(*) as reads,
            iot._note_read(tenant_id, device_id, max(read_at), max(received_at))
        from gone
        group by device_id
    ) g
$$;

-- A tenant's first hours stand for its day, though no less than one. This is a function because on
-- Citus core.tally cannot be joined to this schema's tables, and checks the tenant because a public
-- view calls it.
create or replace function iot._reads_a_day(tenant text)
returns bigint language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    day_ago timestamptz := now() - interval '24 hours';
    tally record;
begin
    select sum(t.accepted) filter (where t.minute > day_ago) as reads, min(t.minute) as since
    into tally
    from core.tally t
    where t.tenant_id = id and t.kind = 'reads';
    return (coalesce(tally.reads, 0) * 86400
        / greatest(3600, extract(epoch from now() - greatest(tally.since, day_ago))))::bigint;
end
$$;
grant execute on function iot._reads_a_day to waypost_analyst;

create or replace view iot.read_storage with (security_barrier) as
select
    v.tenant,
    nullif(s.value::interval, '0') as retention,
    h.final_before as horizon,
    rate.reads as reads_a_day,
    (rate.reads * size.bytes)::bigint as bytes_a_day,
    (
        rate.reads * size.bytes * coalesce(
            extract(epoch from nullif(s.value::interval, '0')) / 86400, 365
        )
    )::numeric(30) as projected_bytes
from core._visible_tenants v
join core._settings s on s.tenant_id = v.tenant_id and s.key = 'iot.read_retention'
left join iot.horizon h on h.tenant_id = v.tenant_id
cross join iot._reads_a_day(v.tenant) rate (reads)
cross join (
    -- A small table is mostly overhead, so there the usual size is assumed.
    select case
        when reltuples < 100000 then 175 else pg_total_relation_size(oid) / reltuples::numeric
    end as bytes
    from pg_class
    where oid = 'iot.tag_read'::regclass
) size;
comment on view iot.read_storage is
'How fast raw reads fill the disk, at the last day''s rate. The projection is where they level off '
'under the retention, or without one, a year''s growth.';
