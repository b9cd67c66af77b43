-- beacon.add_business renames one that exists, which a mistyped id in a form must not do.
create or replace function console._add_business(tenant text, business_id bigint, name text)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := beacon._lock_tenant(tenant);
begin
    if exists (
        select from beacon.business b
        where b.tenant_id = id and b.business_id = _add_business.business_id
    ) then
        raise exception 'there is, or was, a business with the id %', business_id
        using errcode = 'WP409', hint = 'Give an id that is not in use.';
    end if;
    perform beacon.add_business(tenant, business_id, name);
    perform beacon.allocate_business_namespace(tenant, business_id);
end
$$;
comment on function console._add_business(text, bigint, text) is
'Adds a business under an id that is not in use, and gives it an address.';

create or replace function console._list_tables(
    tenant text, business_id bigint, search text default null, after bigint default null,
    page_size integer default 100
) returns table (
    service_point_id bigint, name text, minor integer, calibration_db double precision,
    hardware_id text, health text, last_seen_at timestamptz
) language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    with units as materialized (
        select distinct on (h.service_point_id) h.*
        from beacon.hardware_health h
        where h.tenant = _list_tables.tenant and h.business_id = _list_tables.business_id
            and h.status in ('assigned', 'verified')
        order by h.service_point_id, h.health = 'ok', h.hardware_id
    )
    select
        p.service_point_id, p.name, p.minor, p.calibration_db, u.hardware_id, u.health,
        u.last_seen_at
    from beacon.list_service_points(tenant, business_id, search, after, page_size) p
    left join units u using (service_point_id)
    order by p.service_point_id
$$;
comment on function console._list_tables(text, bigint, text, bigint, integer) is
'A page of a business''s service points, each with its beacon: of several, one that needs care.';

create or replace function console._get_hardware(tenant text, hardware_id text)
returns setof beacon.hardware_health language plpgsql stable security definer
set search_path = pg_catalog, pg_temp as $$
declare
    unit beacon.unit := beacon._unit(core._tenant_id(tenant), hardware_id);
begin
    return query
    select * from beacon.hardware_health h
    where h.tenant = _get_hardware.tenant and h.hardware_id = unit.hardware_id;
end
$$;
comment on function console._get_hardware(text, text) is 'One beacon and its health, or WP404.';
