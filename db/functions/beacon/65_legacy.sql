create or replace view beacon.legacy_beacons with (security_barrier) as
select
    v.tenant,
    l.uuid,
    l.major,
    l.minor,
    l.business_id,
    l.service_point_id,
    l.hardware_id,
    l.migrated_at
from beacon.legacy_beacon l
join core._visible_tenants v using (tenant_id);
comment on view beacon.legacy_beacons is
'Beacons with an address from outside the pool. They resolve until migrated_at is set.';

create or replace function beacon._add_legacy_beacon(legacy beacon.legacy_beacon)
returns void language plpgsql as $$
begin
    perform beacon._check_address(
        legacy.uuid, coalesce(legacy.major, 0), coalesce(legacy.minor, 0)
    );
    perform beacon._business(legacy.tenant_id, legacy.business_id);
    if legacy.service_point_id is not null then
        perform beacon._service_point(
            legacy.tenant_id, legacy.business_id, legacy.service_point_id
        );
    end if;
    if legacy.hardware_id is not null then
        legacy.hardware_id := beacon._hardware_id(legacy.hardware_id);
    end if;
    if exists (
        select from beacon.shard s where s.tenant_id = legacy.tenant_id and s.uuid = legacy.uuid
    ) then
        raise exception '% is a UUID from the pool, so it cannot be used for a legacy beacon',
            legacy.uuid
        using errcode = 'WP409', hint = 'Import its business, service point and hardware instead.';
    end if;
    insert into beacon.legacy_beacon as l (
        tenant_id, uuid, major, minor, business_id, service_point_id, hardware_id, migrated_at
    ) values (legacy.*)
    on conflict on constraint legacy_beacon_address do update
    set hardware_id = coalesce(excluded.hardware_id, l.hardware_id)
    where (l.business_id, l.service_point_id)
        is not distinct from (excluded.business_id, excluded.service_point_id);
    if not found then
        raise exception 'a legacy beacon at another place has the address %',
            concat_ws(' ', legacy.uuid, legacy.major, legacy.minor)
        using errcode = 'WP409',
            hint = 'Tell them apart by major and minor, or remove the other one first.';
    end if;
end
$$;

create or replace function beacon.add_legacy_beacon(
    tenant text, uuid uuid, business_id bigint, service_point_id bigint default null,
    major integer default null, minor integer default null, hardware_id text default null
) returns void language sql security definer set search_path = pg_catalog, pg_temp as $$
    select beacon._add_legacy_beacon((
        beacon._lock_tenant(tenant), uuid, major, minor, business_id, service_point_id,
        hardware_id, null
    )::beacon.legacy_beacon)
$$;
comment on function beacon.add_legacy_beacon(text, uuid, bigint, bigint, integer, integer, text) is
'Records a beacon with an address from outside the pool. A null major or minor matches any. With '
'a hardware_id it counts as migrated once that beacon is verified with a pool address.';

create or replace function beacon.remove_legacy_beacon(
    tenant text, uuid uuid, major integer default null, minor integer default null
) returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := beacon._lock_tenant(tenant);
begin
    delete from beacon.legacy_beacon l
    where l.tenant_id = id and l.uuid = remove_legacy_beacon.uuid
        and (l.major, l.minor)
            is not distinct from (remove_legacy_beacon.major, remove_legacy_beacon.minor);
    if not found then
        raise exception 'there is no legacy beacon %', concat_ws(' ', uuid, major, minor)
        using errcode = 'WP404', hint = 'Give its address as beacon.legacy_beacons shows it.';
    end if;
end
$$;
comment on function beacon.remove_legacy_beacon(text, uuid, integer, integer) is
'Forgets a legacy beacon, such as one that was migrated by taking it away.';

create or replace function beacon.resolve_legacy(
    tenant text, uuid uuid, major integer default null, minor integer default null
) returns table (
    business_id bigint, service_point_id bigint, business_name text, service_point_name text
) language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
begin
    return query
    with closest as (
        select l.* from beacon.legacy_beacon l
        where l.tenant_id = id and l.uuid = resolve_legacy.uuid
            and (l.major = resolve_legacy.major or l.major is null)
            and (l.minor = resolve_legacy.minor or l.minor is null)
        order by l.major nulls last, l.minor nulls last
        limit 1
    )
    select l.business_id, l.service_point_id, b.name, p.name
    from closest l
    join beacon.business b using (tenant_id, business_id)
    left join beacon.service_point p using (tenant_id, business_id, service_point_id)
    where l.migrated_at is null and b.removed_at is null and p.removed_at is null;
end
$$;
comment on function beacon.resolve_legacy(text, uuid, integer, integer) is
'The place of a legacy beacon that is not yet migrated, by the closest match, or no row.';
