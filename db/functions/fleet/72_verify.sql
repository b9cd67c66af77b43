-- A site compares what it holds with what the hub says that it holds.

create or replace function fleet._paired_inventory(tenant_id integer, inventory jsonb)
returns table (
    batch_type text, uuid uuid, label text, site_item jsonb, hub_item jsonb,
    first_day date, last_day date
) language sql stable as $$
    select
        batch_type, uuid, coalesce(s.label, h.label), s.item, h.item,
        least(s.first_day, h.first_day), greatest(s.last_day, h.last_day)
    from (select * from fleet._inventory i where i.tenant_id = _paired_inventory.tenant_id) s
    full join jsonb_to_recordset(inventory)
        h (batch_type text, uuid uuid, label text, item jsonb, first_day date, last_day date)
        using (batch_type, uuid)
$$;

create or replace function fleet._compare_inventory(
    tenant text, inventory jsonb, repair boolean default false
) returns table (batch_type text, label text, problem text) language plpgsql security definer
set search_path = pg_catalog, pg_temp as $$
declare
    id integer := fleet._linked_id(tenant);
begin
    return query
    with differing as materialized (
        select p.*, exists (
            select from fleet._held_items h
            where h.tenant_id = id and (h.batch_type, h.uuid) = (p.batch_type, p.uuid)
        ) as is_held
        from fleet._paired_inventory(id, inventory) p
        where case
            -- The hub may have removed something first, and for a reason of its own.
            when p.batch_type like '%removals' then p.hub_item is null
            -- The hub keeps no record of these: they show in the readings.
            when p.batch_type = 'rewrites' then (
                select l.hub_protocol < 2 from fleet.link l where l.tenant_id = id
            )
            -- What only the hub has differs only while it applies.
            else p.site_item is distinct from p.hub_item
                and (p.site_item is not null or not p.hub_item @? '$ ? (
                    @.undone_at != null || @.is_removed == true
                )')
        end
    ), resent as (
        delete from fleet.pushed_item p
        using differing d
        where repair and p.tenant_id = id and (p.batch_type, p.uuid) = (d.batch_type, d.uuid)
    )
    select d.batch_type, d.label, case
        when d.is_held then 'hub too old'
        when d.hub_item is null then 'missing'
        when d.site_item is null then 'extra'
        else 'different'
    end
    from differing d
    left join fleet._batch_types t on t.batch_type = d.batch_type
    order by t.turn, d.label;
end
$$;
comment on function fleet._compare_inventory(text, jsonb, boolean) is
'The sites, meters, corrections and removals that are missing, extra or different in a hub''s '
'inventory, or that the hub is too old for. With repair, they are queued to be sent again.';

create or replace function fleet._plan_verification(
    tenant text, inventory jsonb, first_day date default null
) returns table (device text, device_id uuid, since date, until date)
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    select p.label, p.uuid, f.day + n, least(f.day + n + 31, p.last_day + 1)
    from fleet._paired_inventory((select fleet._linked_id(tenant)), inventory) p
    cross join lateral (select greatest(p.first_day, _plan_verification.first_day) as day) f
    cross join generate_series(0, p.last_day - f.day, 31) n
    order by p.label, n
$$;
comment on function fleet._plan_verification(text, jsonb, date) is
'The stretches of days to compare: all in which the site or the hub has readings of a meter.';

-- How many readings of a meter a healthy pusher has yet to send, in each UTC day.
create or replace function fleet._under_way(tenant_id integer, meter_id integer)
returns table (day date, readings bigint) language sql stable as $$
    select metering._utc_day(k.time), count(distinct k.time)
    from (
        select jsonb_array_elements_text(q.times)::timestamptz as time
        from fleet._queued(tenant_id) q where q.meter_id = _under_way.meter_id
        union all
        select unnest(o.times) from fleet.outbox o
        where o.tenant_id = _under_way.tenant_id and o.meter_id = _under_way.meter_id
            and o.attempts = 0
    ) k
    where exists (
        select from fleet.link l
        where l.tenant_id = _under_way.tenant_id and l.state = 'up' and l.pusher_due_at > now()
    )
    group by 1
$$;

create or replace function fleet._compare_days(
    tenant text, device_id uuid, since date, until date, checksums jsonb,
    repair boolean default false
) returns table (day date, site_rows bigint, hub_rows bigint, problem text)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := fleet._linked_id(tenant);
    meter integer := (
        select m.meter_id from metering.meter m where m.tenant_id = id and m.uuid = device_id
    );
begin
    return query
    with paired as materialized (
        select
            coalesce(s.day, h.day) as day, coalesce(s.readings, 0) as site_rows,
            coalesce(h.readings, 0) as hub_rows, s.checksum is distinct from h.checksum as differs
        from fleet._checksums(id, device_id, _compare_days.since, _compare_days.until) s
        full join jsonb_to_recordset(checksums) h (day date, readings bigint, checksum text)
            on h.day = s.day
    ), judged as materialized (
        select p.day, p.site_rows, p.hub_rows, case
            when not p.differs then null
            when p.site_rows - p.hub_rows between 0 and (
                select w.readings from fleet._under_way(id, meter) w where w.day = p.day
            ) then 'under way'
            when p.site_rows > p.hub_rows then 'missing'
            when p.site_rows < p.hub_rows then 'extra'
            else 'different'
        end as problem
        from paired p
    ), resent as (
        insert into fleet.resend (tenant_id, since, meter_id, until, row_count)
        select
            id, metering._utc_midnight(j.day), meter, metering._utc_midnight(j.day + 1), j.site_rows
        from judged j
        where repair and j.problem <> 'under way' and j.site_rows > 0
        on conflict do nothing
    ), cleared as (
        -- Where an import was replaced or taken back, the hub may hold what the site withdrew.
        delete from fleet.pushed_item p
        using metering.rewrite w, judged j
        where repair and j.problem <> 'under way' and w.tenant_id = id and w.meter_id = meter
            and (p.tenant_id, p.batch_type, p.uuid) = (id, 'rewrites', w.uuid)
            and w.since < metering._utc_midnight(j.day + 1)
            and w.until > metering._utc_midnight(j.day)
    )
    select * from judged j order by j.day;
end
$$;
comment on function fleet._compare_days(text, uuid, date, date, jsonb, boolean) is
'Each UTC day of a meter beside the hub''s checksum. The problem is null, "under way" (a running '
'pusher has the rest), or missing, extra or different on the hub. With repair, those are queued.';
