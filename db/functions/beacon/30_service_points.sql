-- Beacons transmit at -30 dBm or more, and lose about 40 dB in the first metre. So a TxPower of 0
-- or 4 is the radio's power, entered in the wrong field.
create or replace function beacon._is_measured_power(tx_power integer)
returns boolean language sql immutable as $$
    select tx_power between -110 and -31
$$;
grant execute on function beacon._is_measured_power to waypost_app, waypost_analyst;

-- Unless it was measured, a calibration evens out what each beacon announces for one metre.
create or replace view beacon._calibrated_points as
select
    p.tenant_id,
    p.business_id,
    p.service_point_id,
    p.name,
    p.minor,
    coalesce(p.calibration_db, (
        select -59 - max(u.tx_power)
        from beacon.unit u
        where
            u.tenant_id = p.tenant_id and u.business_id = p.business_id
            and u.service_point_id = p.service_point_id and beacon._is_measured_power(u.tx_power)
    ), 0) as calibration_db
from beacon.service_point p
where p.removed_at is null;

create or replace view beacon._service_points as
select
    p.tenant_id,
    p.business_id,
    b.name as business_name,
    p.service_point_id,
    p.name,
    b.shard_uuid,
    b.major,
    p.minor,
    p.calibration_db
from beacon._calibrated_points p
join beacon._businesses b using (tenant_id, business_id);

create or replace view beacon.service_points with (security_barrier) as
select
    v.tenant,
    p.business_id,
    p.business_name,
    p.service_point_id,
    p.name,
    p.shard_uuid,
    p.major,
    p.minor,
    p.calibration_db
from beacon._service_points p
join core._visible_tenants v using (tenant_id);
comment on view beacon.service_points is
'Tables, counters and the like, with their address and the dB that the lock adds to their RSSI.';

create or replace function beacon._service_point(
    tenant_id integer, business_id bigint, service_point_id bigint
) returns beacon._service_points language plpgsql stable as $$
declare
    point beacon._service_points;
begin
    select * into point from beacon._service_points p
    where (p.tenant_id, p.business_id, p.service_point_id)
        = (_service_point.tenant_id, _service_point.business_id, _service_point.service_point_id);
    if not found then
        perform beacon._business(tenant_id, business_id);
        raise exception 'business % has no service point %', business_id, service_point_id
        using errcode = 'WP404', hint = 'Check both ids, or add the service point first.';
    end if;
    return point;
end
$$;

create or replace function beacon._add_service_points(
    tenant_id integer, business_id bigint, ids bigint[], names text[]
) returns void language plpgsql as $$
begin
    perform beacon._business(tenant_id, business_id);
    perform beacon._check_named_ids('service point', ids, names);
    insert into beacon.service_point as p (tenant_id, business_id, service_point_id, name)
    select tenant_id, business_id, r.id, r.name from unnest(ids, names) r (id, name)
    on conflict on constraint service_point_pkey do update
    set name = excluded.name, removed_at = null
    where p.name <> excluded.name or p.removed_at is not null;
end
$$;

create or replace function beacon.add_service_point(
    tenant text, business_id bigint, service_point_id bigint, name text
) returns bigint language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := beacon._lock_tenant(tenant);
    point_id bigint := coalesce(
        service_point_id,
        (select min(p.service_point_id) from beacon.service_point p
            where p.tenant_id = id and p.business_id = add_service_point.business_id
                and p.name = add_service_point.name),
        (select max(p.service_point_id) + 1 from beacon.service_point p
            where p.tenant_id = id and p.business_id = add_service_point.business_id),
        1
    );
begin
    perform beacon._add_service_points(id, business_id, array[point_id], array[name]);
    return point_id;
end
$$;
comment on function beacon.add_service_point(text, bigint, bigint, text) is
'Adds, renames or restores a service point, and returns its id. A null id means the one with '
'this name, or else the business''s next id.';

-- Gives minors to those of the service points that lack one. The caller holds the tenant's lock.
create or replace function beacon._allocate_minors(
    tenant_id integer, business_id bigint, ids bigint[]
) returns void language plpgsql set plan_cache_mode = force_custom_plan as $$
declare
    business beacon.business := beacon._addressed_business(tenant_id, business_id);
    waiting bigint[] := array(
        select p.service_point_id from beacon.service_point p
        where p.tenant_id = _allocate_minors.tenant_id
            and p.business_id = _allocate_minors.business_id and p.service_point_id = any(ids)
            and p.minor is null
        order by 1
    );
    minors integer[] := beacon._take_minors(business, cardinality(waiting));
begin
    -- An upsert always finds its row by the key, whatever the statistics say of a new business.
    insert into beacon.service_point (tenant_id, business_id, service_point_id, name, minor)
    select tenant_id, business_id, r.id, '', r.minor from unnest(waiting, minors) r (id, minor)
    on conflict on constraint service_point_pkey do update set minor = excluded.minor;
end
$$;

create or replace function beacon.allocate_service_point_minor(
    tenant text, business_id bigint, service_point_id bigint
) returns integer language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
begin
    if (beacon._service_point(id, business_id, service_point_id)).minor is null then
        perform beacon._allocate_minors(
            beacon._lock_tenant(tenant), business_id, array[service_point_id]
        );
    end if;
    return (beacon._service_point(id, business_id, service_point_id)).minor;
end
$$;
comment on function beacon.allocate_service_point_minor(text, bigint, bigint) is
'Returns a service point''s minor, allocating it (and the business''s address) on the first call.';

create or replace function beacon.onboard_service_points(
    tenant text, business_id bigint, service_point_ids bigint[], names text[]
) returns table (service_point_id bigint, minor integer)
language plpgsql security definer set search_path = pg_catalog, pg_temp
set plan_cache_mode = force_custom_plan as $$
declare
    id integer := beacon._lock_tenant(tenant);
begin
    perform beacon._add_service_points(id, business_id, service_point_ids, names);
    perform beacon._allocate_minors(id, business_id, service_point_ids);
    return query
    select p.service_point_id, p.minor from beacon.service_point p
    where p.tenant_id = id and p.business_id = onboard_service_points.business_id
        and p.service_point_id = any(service_point_ids)
    order by 1;
end
$$;
comment on function beacon.onboard_service_points(text, bigint, bigint[], text[]) is
'Adds a business''s service points and allocates their minors, all or none. Safe to repeat.';

create or replace function beacon.calibrate(
    tenant text, business_id bigint, service_point_id bigint, calibration_db double precision
) returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := beacon._lock_tenant(tenant);
begin
    perform beacon._service_point(id, business_id, service_point_id);
    update beacon.service_point p
    set calibration_db = beacon._within('calibration', calibrate.calibration_db, -60, 60)
    where (p.tenant_id, p.business_id, p.service_point_id)
        = (id, calibrate.business_id, calibrate.service_point_id);
end
$$;
comment on function beacon.calibrate(text, bigint, bigint, double precision) is
'Sets the dB that the lock adds to the RSSI of a service point''s beacon. Null derives it from '
'the beacon''s measured power again, as does replacing the beacon or moving another in.';
