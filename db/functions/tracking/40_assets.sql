create or replace view tracking.assets with (security_barrier) as
select
    v.tenant,
    a.epc,
    a.epc_uri,
    l.name as location,
    a.last_seen_at,
    a.first_seen_at,
    d.name,
    d.type
from tracking.asset a
join tracking.location l using (tenant_id, location_id)
left join tracking.asset_detail d using (tenant_id, epc)
join core._visible_tenants v using (tenant_id);
comment on view tracking.assets is
'Each tagged thing, such as a basket, and where it is. The EPC is upper-case hex.';

create or replace view tracking.movements with (security_barrier) as
select
    v.tenant,
    m.epc,
    f.name as from_location,
    t.name as to_location,
    m.moved_at,
    core._page_key(m.moved_at, m.epc) as page_key,
    (
        select d.name from iot.device d
        where (d.tenant_id, d.device_id) = (m.tenant_id, m.device_id)
    ) as device,
    nullif(m.antenna, 0::smallint) as antenna,
    m.reads,
    m.rssi,
    m.lead_db
from tracking.movement m
join core._visible_tenants v using (tenant_id)
join tracking.location f on (f.tenant_id, f.location_id) = (m.tenant_id, m.from_location_id)
join tracking.location t on (t.tenant_id, t.location_id) = (m.tenant_id, m.to_location_id)
where m.withdrawn_at is null;
comment on view tracking.movements is
'Each change of an asset''s location, bounces left out. Each starts where the one before ended. '
'Its evidence is the reads at the new place within the evidence window, the strongest RSSI of '
'those, and their lead over the place that it left, if that read it too.';

create or replace view tracking.stock with (security_barrier) as
select v.tenant, l.name as location, l.assets
from tracking.location l
join core._visible_tenants v using (tenant_id);
comment on view tracking.stock is 'Every location, and how many assets are at it.';

create or replace function tracking._find_location(tenant_id integer, name text)
returns integer language plpgsql stable strict as $$
declare
    id integer;
begin
    select l.location_id into id
    from tracking.location l
    where l.tenant_id = _find_location.tenant_id and l.name = _find_location.name;
    if not found then
        raise exception 'there is no location "%"', left(name, 200)
        using errcode = 'WP404', hint = 'The view tracking.stock lists the locations.';
    end if;
    return id;
end
$$;

create or replace function tracking.get_asset(tenant text, epc text)
returns tracking.assets language plpgsql stable security definer
set search_path = pg_catalog, pg_temp as $$
declare
    wanted text := tracking._asset_of(core._tenant_id(tenant), upper(epc));
    asset tracking.assets;
begin
    select * into asset from tracking.assets a where a.tenant = get_asset.tenant and a.epc = wanted;
    if not found then
        raise exception 'there is no asset "%"', left(epc, 128)
        using errcode = 'WP404',
            hint = 'Give the EPC in hex. An asset appears once a mapped device has read it.';
    end if;
    return asset;
end
$$;
comment on function tracking.get_asset(text, text) is
'One asset, by any of its EPCs in either case.';

create or replace function tracking.list_assets(
    tenant text, location text default null, prefix text default null, after text default null,
    page_size integer default 100
) returns setof tracking.assets language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set plan_cache_mode = force_custom_plan as $$
declare
    id integer := core._tenant_id(tenant);
    place integer := tracking._find_location(id, location);
    start text := coalesce(upper(prefix), '');
    page text[] := array(
        select a.epc
        from tracking.asset a
        where a.tenant_id = id and (place is null or a.location_id = place)
            and a.epc between start and start || 'G' and a.epc > coalesce(after, '')
        order by a.epc
        limit core._page_size(page_size)
    );
begin
    return query
    select * from tracking.assets a
    where a.tenant = list_assets.tenant and a.epc = any(page) order by a.epc;
end
$$;
comment on function tracking.list_assets(text, text, text, text, integer) is
'A page of assets in EPC order, after an EPC; optionally at one location or with an EPC prefix.';

create or replace function tracking.list_movements(
    tenant text, epc text default null, location text default null,
    since timestamptz default null, until timestamptz default null,
    after text default null, page_size integer default 100
) returns setof tracking.movements language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set plan_cache_mode = force_custom_plan as $$
declare
    id integer := core._tenant_id(tenant);
    place integer := tracking._find_location(id, location);
    asset text := case when epc is not null then (tracking.get_asset(tenant, epc)).epc end;
    key record := core._parse_page_key(after, '^[0-9A-F]+$');
begin
    return query
    select
        tenant, m.epc, f.name, t.name, m.moved_at, core._page_key(m.moved_at, m.epc), d.name,
        nullif(m.antenna, 0::smallint), m.reads, m.rssi, m.lead_db
    from (
        select * from tracking.movement x
        where x.tenant_id = id and x.withdrawn_at is null and (asset is null or x.epc = asset)
            and (place is null or place in (x.from_location_id, x.to_location_id))
            and (since is null or x.moved_at >= since) and (until is null or x.moved_at < until)
            and (after is null or (x.moved_at, x.epc) < (key.moment, key.rest))
        order by x.moved_at desc, x.epc desc
        limit core._page_size(page_size)
    ) m
    join tracking.location f on (f.tenant_id, f.location_id) = (id, m.from_location_id)
    join tracking.location t on (t.tenant_id, t.location_id) = (id, m.to_location_id)
    left join iot.device d on (d.tenant_id, d.device_id) = (id, m.device_id)
    order by m.moved_at desc, m.epc desc;
end
$$;
comment on function tracking.list_movements(
    text, text, text, timestamptz, timestamptz, text, integer
) is 'A page of movements, newest first, after a row''s page_key; optionally of one asset, to or '
'from one location, or from "since" to just before "until".';

grant execute on function
tracking.get_asset, tracking.list_assets, tracking.list_movements
to waypost_analyst;
