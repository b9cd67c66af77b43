create or replace function console._list_readers(
    tenant text, search text default null, after text default null, page_size integer default 100
) returns table (
    device text, status text, locations text, last_heard_at timestamptz, last_read_at timestamptz,
    last_error text, dropped_messages bigint, disconnected_antennas text, clock text,
    rejected_reads bigint, last_rejection text
) language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    with placed as (
        select
            l.device,
            string_agg(
                concat(l.location, ' (antenna ' || l.antenna || ')', ' since ' || l.since::date),
                ', ' order by l.antenna nulls first, l.since nulls first
            ) as locations
        from tracking.device_locations l
        where l.tenant = _list_readers.tenant
        group by l.device
    )
    select
        device, coalesce(h.status, 'never_heard'), p.locations, h.last_heard_at, h.last_read_at,
        h.last_error, h.dropped_messages, array_to_string(h.disconnected_antennas, ', '),
        nullif(h.clock, 'ok'), h.rejected_reads, h.last_rejection
    from (select * from iot.reader_health r where r.tenant = _list_readers.tenant) h
    full join placed p using (device)
    where device > coalesce(after, '')
        and strpos(
            lower(concat(device, ' ', p.locations) collate "default"), lower(coalesce(search, ''))
        ) > 0
    order by device
    limit core._page_size(page_size)
$$;
comment on function console._list_readers(text, text, text, integer) is
'A page of the devices that were heard or mapped, with their health and locations. A search finds '
'any part of a device or location.';

create or replace function console._list_timeline(
    tenant text, epc text, after timestamptz default null, page_size integer default 100
) returns table (
    happened_at timestamptz, event text, place text, came_from text, load_id bigint,
    load_number text, device text, reads integer, rssi real
) language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set plan_cache_mode = force_custom_plan as $$
declare
    id integer := core._tenant_id(tenant);
    asset text := (tracking.get_asset(tenant, epc)).epc;
    until timestamptz := coalesce(after, 'infinity');
begin
    -- A page never ends inside an instant, since the next one starts before it.
    return query
    select * from (
        select
            m.moved_at, 'moved', m.to_location, m.from_location, null::bigint, null, m.device,
            m.reads, m.rssi
        from tracking.list_movements(tenant, asset, until => until, page_size => page_size) m
        union all
        select e.at, e.event, t.destination, null, t.load_id, t.load_number, null, null, null
        from (
            select * from tracking._trips x
            where (x.tenant_id, x.epc) = (id, asset) and x.started_at < until
            order by x.started_at desc limit page_size + 1
        ) t
        cross join lateral (
            values (t.packed_at, 'packed'), (t.shipped_at, 'shipped'), (t.ended_at, t.state)
        ) e (at, event)
        union all
        select a.first_seen_at, 'first_seen', l.name, null, null, null, null, null, null
        from tracking.asset a
        join tracking.location l on (l.tenant_id, l.location_id) = (id, a.first_location_id)
        where (a.tenant_id, a.epc) = (id, asset)
    ) events (at)
    where events.at < until
    order by events.at desc
    fetch first (page_size) rows with ties;
end
$$;
comment on function console._list_timeline(text, text, timestamptz, integer) is
'A page of one basket''s movements, packings, shipments and returns, newest first, before a time.';
