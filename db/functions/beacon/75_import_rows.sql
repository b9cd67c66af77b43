-- One imported row of each kind. Its keys are in lower case without separators, and its values
-- are text. The caller holds the tenant's lock and keeps the rows that raise.

-- The first of the named columns that has a value. Database dumps write a null as \N or NULL.
create or replace function beacon._cell(cells jsonb, names text[])
returns text language sql immutable as $$
    select cells ->> c.name from unnest(names) with ordinality c (name, n)
    where cells ->> c.name not in ('', '\N', 'NULL')
    order by c.n limit 1
$$;

-- Apps in the field hold a version of the former pool, at most its highest id or its size. So the
-- whole pool takes a version above both, and their next refresh brings every UUID.
create or replace function beacon._restamp_pool(tenant_id integer)
returns void language sql as $$
    update beacon.shard s set version = (
        select greatest(max(p.version), max(p.source_id), count(*)) + 1
        from beacon.shard p where p.tenant_id = _restamp_pool.tenant_id
    )
    where s.tenant_id = _restamp_pool.tenant_id
$$;

create or replace function beacon._import_shard(id integer, cells jsonb)
returns boolean language plpgsql as $$
declare
    shard_uuid uuid := beacon._cell(cells, '{uuid, sharduuid}')::uuid;
    source integer := beacon._cell(cells, '{id, shardid}')::int;
    most integer := beacon._within('limit', beacon._cell(cells, '{maxbusinesses}')::int, 0, 65536);
begin
    perform beacon._required('UUID', shard_uuid), beacon._within('id', source, 0, 1000000000);
    if exists (select from beacon.shard s where s.tenant_id = id and s.uuid = shard_uuid) then
        return false;
    elsif exists (select from beacon.shard s where s.tenant_id = id and s.source_id = source) then
        raise exception 'another shard was imported with the id %', source
        using errcode = 'WP409', hint = 'Leave the id out, and name the shard by its UUID.';
    elsif exists (
        select from beacon.legacy_beacon l where l.tenant_id = id and l.uuid = shard_uuid
    ) then
        raise exception 'a legacy beacon has the UUID %', shard_uuid
        using errcode = 'WP409', hint = 'Remove that legacy beacon first.';
    end if;
    insert into beacon.shard
        (tenant_id, shard_id, uuid, version, imported, source_id, is_active, max_businesses)
    select
        id, coalesce(max(s.shard_id), 0) + 1, shard_uuid, 0, true, source,
        coalesce(beacon._cell(cells, '{isactive, active}')::boolean, true), coalesce(most, 65536)
    from beacon.shard s where s.tenant_id = id;
    return true;
end
$$;

create or replace function beacon._imported_shard_id(id integer, cells jsonb)
returns integer language plpgsql stable as $$
declare
    shard_uuid uuid := beacon._cell(cells, '{beaconsharduuid, sharduuid}')::uuid;
    source integer := beacon._cell(cells, '{beaconshardid, shardid}')::int;
    shard integer;
begin
    if shard_uuid is not null then
        return (beacon._shard(id, shard_uuid)).shard_id;
    end if;
    select s.shard_id into shard from beacon.shard s
    where s.tenant_id = id and s.source_id = source;
    if source is not null and not found then
        raise exception 'no shard was imported with the id %', source
        using errcode = 'WP404', hint = 'Import the shards first.';
    end if;
    return shard;
end
$$;

create or replace function beacon._claim_major(
    business beacon.business, shard integer, wanted integer
) returns void language plpgsql as $$
declare
    rival bigint := (
        select b.business_id from beacon.business b
        where (b.tenant_id, b.shard_id, b.major) = (business.tenant_id, shard, wanted)
    );
begin
    if rival = business.business_id then
        return;
    elsif rival is not null then
        raise exception 'major % of that shard belongs to business %', wanted, rival
        using errcode = 'WP409', hint = 'Import one of them without an address, and allocate it.';
    elsif business.major is not null then
        raise exception 'business % already has another address', business.business_id
        using errcode = 'WP409', hint = 'An address never changes; see beacon.businesses.';
    end if;
    update beacon.business b set shard_id = shard, major = wanted
    where b.tenant_id = business.tenant_id and b.business_id = business.business_id;
    update beacon.shard s set business_count = s.business_count + 1
    where s.tenant_id = business.tenant_id and s.shard_id = shard;
end
$$;

create or replace function beacon._import_business(id integer, cells jsonb, allocate boolean)
returns boolean language plpgsql as $$
declare
    business bigint := beacon._cell(cells, '{businessid, id}')::bigint;
    shard integer := beacon._imported_shard_id(id, cells);
    major integer
        := beacon._within('major', beacon._cell(cells, '{beaconmajor, major}')::int, 0, 65535);
    before beacon.business;
begin
    select * into before from beacon.business b where b.tenant_id = id and b.business_id = business;
    perform beacon._add_business(id, business, coalesce(
        beacon._cell(cells, '{name, businessname}'), before.name, 'Business ' || business
    ));
    if shard is not null or major is not null then
        perform beacon._claim_major(
            beacon._business(id, business),
            beacon._required('shard', shard), beacon._required('major', major)
        );
    elsif allocate then
        perform beacon._addressed_business(id, business);
    end if;
    return beacon._business(id, business) is distinct from before;
end
$$;

create or replace function beacon._claim_minor(point beacon._service_points, wanted integer)
returns void language plpgsql as $$
declare
    rival bigint := (
        select p.service_point_id from beacon.service_point p
        where (p.tenant_id, p.business_id, p.minor) = (point.tenant_id, point.business_id, wanted)
    );
begin
    if rival = point.service_point_id then
        return;
    elsif rival is not null then
        raise exception 'minor % belongs to service point %', wanted, rival
        using errcode = 'WP409', hint = 'Import one of them without a minor, and allocate it.';
    elsif point.minor is not null then
        raise exception 'service point % already has minor %', point.service_point_id, point.minor
        using errcode = 'WP409', hint = 'An address never changes; see beacon.service_points.';
    elsif point.major is null then
        raise exception 'business % has no address for a minor to belong to', point.business_id
        using errcode = 'WP409', hint = 'Import or allocate the business''s address first.';
    end if;
    update beacon.service_point p set minor = wanted
    where (p.tenant_id, p.business_id, p.service_point_id)
        = (point.tenant_id, point.business_id, point.service_point_id);
end
$$;

create or replace function beacon._import_service_point(id integer, cells jsonb, allocate boolean)
returns boolean language plpgsql as $$
declare
    business bigint := beacon._required('BusinessID', beacon._cell(cells, '{businessid}')::bigint);
    point bigint := beacon._cell(cells, '{servicepointid, id}')::bigint;
    minor integer
        := beacon._within('minor', beacon._cell(cells, '{beaconminor, minor}')::int, 0, 65535);
    before beacon._service_points;
begin
    select * into before from beacon._service_points p
    where (p.tenant_id, p.business_id, p.service_point_id) = (id, business, point);
    perform beacon._add_service_points(id, business, array[point], array[coalesce(
        beacon._cell(cells, '{name, servicepointname}'),
        before.name, 'Service point ' || point
    )]);
    if minor is not null then
        perform beacon._claim_minor(beacon._service_point(id, business, point), minor);
    elsif allocate then
        perform beacon._allocate_minors(id, business, array[point]);
    end if;
    return beacon._service_point(id, business, point) is distinct from before;
end
$$;

-- A beacon that is already known is left alone: what is known here is newer than the export.
create or replace function beacon._import_hardware(id integer, cells jsonb)
returns boolean language plpgsql as $$
declare
    key text := beacon._hardware_id(beacon._cell(cells, '{hardwareid, mac}'));
    uuid uuid := beacon._cell(cells, '{sharduuid, uuid}')::uuid;
    major integer := beacon._cell(cells, '{major}')::int;
    minor integer := beacon._cell(cells, '{minor}')::int;
    point_id bigint := beacon._cell(cells, '{servicepointid}')::bigint;
    status text := coalesce(
        lower(beacon._cell(cells, '{status}')),
        case when point_id is null then 'unassigned' else 'assigned' end
    );
    unit beacon.unit;
    point beacon._service_points;
begin
    if exists (select from beacon.unit u where u.tenant_id = id and u.hardware_id = key) then
        return false;
    end if;
    unit := beacon._stock(id, key, cells ->> 'model', cells ->> 'firmware');
    if num_nonnulls(uuid, major, minor) > 0 then
        perform beacon._check_address(uuid, major, minor), beacon._hold(unit, uuid, major, minor);
    end if;
    if status in ('assigned', 'verified') then
        point := beacon._service_point(id, beacon._cell(cells, '{businessid}')::bigint, point_id);
        perform beacon._check_own_address(point, uuid, major, minor);
        perform beacon._place(
            unit, point, beacon._cell(cells, '{txpower}')::int,
            beacon._cell(cells, '{advertisinginterval, intervalms}')::int
        );
    elsif status in ('unassigned', 'retired') then
        perform beacon._withdraw(unit, status, 'imported');
    else
        raise exception 'there is no status "%"', left(status, 50)
        using errcode = 'WP400', hint = 'Use unassigned, assigned, verified or retired.';
    end if;
    if status = 'verified' then
        perform beacon._mark_verified(beacon._unit(id, key));
    end if;
    return true;
end
$$;

create or replace function beacon._import_legacy_beacon(id integer, cells jsonb)
returns boolean language plpgsql as $$
declare
    legacy beacon.legacy_beacon := (
        id, beacon._cell(cells, '{uuid}')::uuid,
        beacon._cell(cells, '{major}')::int, beacon._cell(cells, '{minor}')::int,
        beacon._cell(cells, '{businessid}')::bigint,
        beacon._cell(cells, '{servicepointid}')::bigint,
        beacon._cell(cells, '{hardwareid, mac}'), null::timestamptz
    );
    is_new boolean := not exists (
        select from beacon.legacy_beacon l
        where l.tenant_id = id and l.uuid = legacy.uuid
            and (l.major, l.minor) is not distinct from (legacy.major, legacy.minor)
    );
begin
    perform beacon._add_legacy_beacon(legacy);
    return is_new;
end
$$;
