create or replace function console._list_arrivals(tenant text)
returns table (
    kind text, minutes_ago integer, accepted bigint, duplicates bigint, rejected bigint
) language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    with recent as materialized (
        select * from core.ingest_rates r
        where r.tenant = _list_arrivals.tenant and r.minute > now() - interval '1 hour'
    )
    select
        k.kind, n, coalesce(r.accepted, 0), coalesce(r.duplicates, 0), coalesce(r.rejected, 0)
    from (select distinct r.kind from recent r) k
    cross join generate_series(0, 59) n
    left join recent r
        on r.kind = k.kind and r.minute = date_trunc('minute', now()) - n * interval '1 minute'
    order by k.kind, n desc
$$;
comment on function console._list_arrivals(text) is
'Rows received in each of the last 60 minutes, for each kind that had any.';

create or replace function console._count_dead_letters(tenant text)
returns bigint language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    select count(*) from (
        select from core._select_dead_letters(tenant, null, null) d
        order by d.dead_letter_id desc limit 1000
    ) latest
$$;
comment on function console._count_dead_letters(text) is
'The dead letters of a tenant, or with null of all, counted up to 1,000.';

create or replace function console._list_processors()
returns setof text language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    select name from core.processor union select name from core.job order by 1
$$;
comment on function console._list_processors() is 'The processors and jobs that can fail.';

-- One look-up for each device, however many of its rows wait.
create or replace function console._list_unknown_meters(tenant text)
returns setof text language plpgsql stable security definer
set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
begin
    return query
    with recursive found (device) as (
        select ''
        union all
        select (
            select min(w.device) from metering.waiting_row w
            where w.tenant_id = id and w.device > f.device
        )
        from found f
        where f.device is not null
    )
    select f.device from found f where f.device <> '' limit 100;
end
$$;
comment on function console._list_unknown_meters(text) is
'Up to 100 devices whose rows wait for metering.add_device.';

create or replace function console._list_troubled_devices(tenant text)
returns table (kind text, device text, trouble text, detail text, last_heard_at timestamptz)
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    select
        'reader', h.device, case when u.device is null then h.status else 'unmapped' end,
        case when u.device is null then h.last_error else 'Its reads wait for a location' end,
        h.last_heard_at
    from iot.reader_health h
    left join tracking.unmapped_devices u
        on u.tenant = _list_troubled_devices.tenant and u.device = h.device
    where h.tenant = _list_troubled_devices.tenant and (h.status <> 'ok' or u.device is not null)
    union all
    select 'meter', s.device, 'silent', s.site, s.last_measured_at
    from metering.silent_devices s where s.tenant = _list_troubled_devices.tenant
    union all
    select 'meter', w, 'unknown', 'Its readings wait for a site', null
    from console._list_unknown_meters(tenant) w
    order by 5 desc nulls last, 2
$$;
comment on function console._list_troubled_devices(text) is
'Readers and meters that have gone quiet, report errors, or have no place yet.';
