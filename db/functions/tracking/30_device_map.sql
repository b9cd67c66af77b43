create or replace function tracking._location_id(tenant_id integer, name text)
returns integer language plpgsql as $$
declare
    id integer;
begin
    perform core._checked_name('location', name), core._lock('tracking.reads', tenant_id);
    select l.location_id into id
    from tracking.location l
    where l.tenant_id = _location_id.tenant_id and l.name = _location_id.name;
    if not found then
        insert into tracking.location (tenant_id, name) values (tenant_id, name)
        returning location_id into id;
    end if;
    return id;
end
$$;

create or replace function tracking.set_min_rssi(
    tenant text, device text, min_rssi double precision
) returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    previous real;
begin
    if min_rssi not between -200 and 255 then
        raise exception '% cannot be a minimum RSSI', min_rssi
        using errcode = 'WP400', hint = 'Give dBm, such as -70, or null for no minimum.';
    end if;
    perform core._checked_name('device', device), core._lock('tracking.reads', id);
    delete from tracking.rssi_floor f where f.tenant_id = id and f.device = set_min_rssi.device
    returning f.min_rssi into previous;
    insert into tracking.rssi_floor (tenant_id, device, min_rssi)
    select id, device, min_rssi where min_rssi is not null;
    if previous is distinct from min_rssi::real then
        perform tracking._queue_rebuild(id, device);
    end if;
end
$$;
comment on function tracking.set_min_rssi(text, text, double precision) is
'A device''s reads weaker than this, past ones too, do not count for tracking. Null lifts it.';

create or replace function tracking.map_device(
    tenant text, device text, location text,
    antenna integer default null, min_rssi double precision default null,
    since timestamptz default null
) returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
begin
    if antenna not between 0 and 32767 then
        raise exception '% is not a valid antenna number', antenna
        using errcode = 'WP400', hint = 'Give its port, or null for the whole device.';
    end if;
    insert into tracking.device_map as m (tenant_id, device, antenna, since, location_id)
    values (
        id, core._checked_name('device', device), antenna, coalesce(since, '-infinity'),
        tracking._location_id(id, location)
    )
    on conflict on constraint device_map_tenant_id_device_antenna_since_key
    do update set location_id = excluded.location_id where m.location_id <> excluded.location_id;
    if found then
        perform tracking._queue_rebuild(id, device, since);
    end if;
    if min_rssi is not null then
        perform tracking.set_min_rssi(tenant, device, min_rssi);
    end if;
end
$$;
comment on function tracking.map_device(text, text, text, integer, double precision, timestamptz) is
'Places a device, or one antenna of it, at a location, which is created if new. It holds for all '
'its reads, past ones too; for a reader that was carried elsewhere, give "since".';

create or replace function tracking.unmap_device(
    tenant text, device text, antenna integer default null
) returns boolean language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
begin
    perform core._lock('tracking.reads', id);
    delete from tracking.device_map m
    where m.tenant_id = id and m.device = unmap_device.device
        and (unmap_device.antenna is null or m.antenna = unmap_device.antenna);
    if not found then
        return false;
    end if;
    perform tracking._queue_rebuild(id, device);
    return true;
end
$$;
comment on function tracking.unmap_device(text, text, integer) is
'Undoes tracking.map_device for a device or one antenna, so that its reads, past ones too, wait '
'again. Returns whether it was mapped.';

create or replace view tracking.device_locations with (security_barrier) as
select
    v.tenant,
    m.device,
    m.antenna,
    l.name as location,
    nullif(m.since, '-infinity') as since,
    f.min_rssi
from tracking.device_map m
join tracking.location l using (tenant_id, location_id)
left join tracking.rssi_floor f using (tenant_id, device)
join core._visible_tenants v using (tenant_id)
where not exists (
    select from iot.device d where (d.tenant_id, d.name) = (m.tenant_id, m.device) and d.retired
);
comment on view tracking.device_locations is 'Where each device or antenna in service is.';

create or replace view tracking.unmapped_devices with (security_barrier) as
select
    v.tenant,
    d.name as device,
    d.first_heard_at,
    (
        select max(r.read_at) from iot.tag_read r
        where (r.tenant_id, r.device_id) = (d.tenant_id, d.device_id)
    ) as last_read_at,
    case when m.antennas is not null then w.antennas end as antennas
from iot.device d
join core._visible_tenants v using (tenant_id)
cross join lateral (
    select array_agg(x.antenna) as antennas, bool_or(x.antenna is null) as is_whole
    from tracking.device_map x
    where (x.tenant_id, x.device) = (d.tenant_id, d.name)
) m
cross join lateral (
    select array_agg(distinct a.antenna) as antennas
    from iot.antenna a
    where (a.tenant_id, a.device_id) = (d.tenant_id, d.device_id) and a.antenna <> all(m.antennas)
) w
where not d.retired and (m.antennas is null or (not m.is_whole and w.antennas is not null));
comment on view tracking.unmapped_devices is
'Devices whose reads wait for tracking.map_device. Of one that is mapped in part, it lists the '
'antennas that are not; 0 stands for reads that name none.';
