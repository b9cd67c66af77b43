create or replace function beacon._stands_at(unit beacon.unit, point beacon._service_points)
returns boolean language sql immutable as $$
    select coalesce(
        (unit.business_id, unit.service_point_id) = (point.business_id, point.service_point_id),
        false
    )
$$;

create or replace function beacon._check_placement(
    unit beacon.unit, point beacon._service_points, move boolean
) returns void language plpgsql immutable as $$
begin
    if unit.status = 'retired' then
        raise exception 'beacon % is retired', unit.hardware_id
        using errcode = 'WP409',
            hint = 'Use another beacon, or unassign this one to put it back in stock.';
    elsif unit.business_id is not null and not beacon._stands_at(unit, point)
        and move is not true then
        raise exception 'beacon % is already assigned to service point % of business %',
            unit.hardware_id, unit.service_point_id, unit.business_id
        using errcode = 'WP409',
            hint = 'Move it with --move or beacon.move_hardware, or use another beacon.';
    end if;
end
$$;

-- A replacement that has already happened passes, so that it can be repeated.
create or replace function beacon._check_replacement(
    outgoing beacon.unit, successor text, point beacon._service_points
) returns void language plpgsql immutable as $$
begin
    if outgoing.hardware_id = successor then
        raise exception 'beacon % cannot replace itself', successor
        using errcode = 'WP400', hint = 'Name the old beacon and the new one.';
    elsif not beacon._stands_at(outgoing, point)
        and outgoing.replaced_by is distinct from successor then
        raise exception 'beacon % is not assigned to this service point: it is %',
            outgoing.hardware_id, coalesce('at service point ' || outgoing.service_point_id
                || ' of business ' || outgoing.business_id, outgoing.status)
        using errcode = 'WP409', hint = 'Name the beacon that is being replaced.';
    end if;
end
$$;

create or replace function beacon.check_placement(
    tenant text, hardware_id text, business_id bigint, service_point_id bigint,
    move boolean default false, replaces text default null
) returns text language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    key text := beacon._hardware_id(hardware_id);
    point beacon._service_points := beacon._service_point(id, business_id, service_point_id);
    unit beacon.unit;
begin
    select * into unit from beacon.unit u where u.tenant_id = id and u.hardware_id = key;
    perform beacon._check_placement(unit, point, move);
    if replaces is not null then
        perform beacon._check_replacement(beacon._unit(id, replaces), key, point);
    end if;
    return coalesce(unit.status, 'unassigned');
end
$$;
comment on function beacon.check_placement(text, text, bigint, bigint, boolean, text) is
'Raises what registering the beacon there would, and returns its present status. Call it before '
'writing to the beacon.';

-- Whether a UUID is another with its bytes in reverse: all 16, or those of its first three groups,
-- as in a Windows GUID.
create or replace function beacon._is_backwards(given text, wanted text)
returns boolean language sql immutable as $$
    select given <> wanted and replace(given, '-', '') in (
        regexp_replace(reverse(replace(wanted, '-', '')), '(.)(.)', '\2\1', 'g'),
        regexp_replace(
            replace(wanted, '-', ''), '^(..)(..)(..)(..)(..)(..)(..)(..)', '\4\3\2\1\6\5\8\7'
        )
    )
$$;

-- Says which fields differ, as "major is 7, not 5". A field unknown to either side is skipped.
create or replace function beacon._differences(fields text[], wanted text[], given text[])
returns text language sql immutable as $$
    select string_agg(format('%s is %s, not %s%s', d.field, d.given, d.wanted, case
        when d.field = 'UUID' and beacon._is_backwards(d.given, d.wanted)
        then ': it is sent backwards, so write its bytes in the reverse order'
    end), '; ' order by d.n)
    from unnest(fields, wanted, given) with ordinality d (field, wanted, given, n)
    where d.wanted <> d.given
$$;

create or replace function beacon._check_own_address(
    point beacon._service_points, uuid uuid, major integer, minor integer
) returns void language plpgsql stable as $$
declare
    differences text := beacon._differences(
        '{UUID, major, minor}',
        array[point.shard_uuid::text, point.major::text, point.minor::text],
        array[uuid::text, major::text, minor::text]
    );
begin
    perform beacon._check_address(uuid, major, minor);
    if point.minor is null or differences is not null then
        raise exception 'that is not the address of service point %: %',
            point.service_point_id, coalesce(differences, 'it has none yet')
        using errcode = 'WP409', hint = 'Allocate its address, and write that to the beacon.';
    end if;
end
$$;

create or replace function beacon._tx_power_problem(tx_power integer)
returns text language sql immutable as $$
    select case when not beacon._is_measured_power(tx_power) then
        'TxPower ' || tx_power::text || ' cannot be the signal at one metre'
        || case when tx_power > -31 then ' and is probably the radio power' else '' end
        || ', so the lock does not calibrate by it: give one such as -59, or calibrate the '
        'service point'
    end
$$;

-- Assigns a beacon. Repeating that changes nothing, so a verified beacon stays verified.
create or replace function beacon._place(
    unit beacon.unit, point beacon._service_points, tx_power integer, interval_ms integer
) returns text language plpgsql as $$
declare
    power integer := coalesce(beacon._within('TxPower', tx_power, -127, 20), unit.tx_power);
    period integer
        := coalesce(beacon._within('interval', interval_ms, 20, 60000), unit.interval_ms);
    stays boolean := beacon._stands_at(unit, point);
begin
    if stays and (power, period) is not distinct from (unit.tx_power, unit.interval_ms) then
        return unit.status;
    end if;
    update beacon.unit u
    set status = 'assigned', verified_at = null, business_id = point.business_id,
        service_point_id = point.service_point_id, uuid = point.shard_uuid, major = point.major,
        minor = point.minor, tx_power = power, interval_ms = period
    where u.tenant_id = unit.tenant_id and u.hardware_id = unit.hardware_id;
    perform beacon._hold(unit, point.shard_uuid, point.major, point.minor);
    if unit.business_id is null or stays then
        perform beacon._log(unit, case when stays then 'reconfigured' else 'assigned' end);
    else
        perform beacon._forget_calibration(point);
        perform beacon._log(unit, 'moved', format(
            'from service point %s of business %s', unit.service_point_id, unit.business_id
        ));
    end if;
    return 'assigned';
end
$$;

-- A calibration was measured for one beacon, and does not pass to its successor.
create or replace function beacon._forget_calibration(point beacon._service_points)
returns void language sql as $$
    update beacon.service_point p set calibration_db = null
    where (p.tenant_id, p.business_id, p.service_point_id)
        = (point.tenant_id, point.business_id, point.service_point_id)
$$;

create or replace function beacon._supersede(
    outgoing beacon.unit, successor text, point beacon._service_points
) returns void language plpgsql as $$
begin
    perform beacon._check_replacement(outgoing, successor, point);
    if outgoing.status <> 'retired' then
        perform beacon._withdraw(outgoing, 'retired', 'replaced by ' || successor);
        update beacon.unit u set replaced_by = successor
        where u.tenant_id = outgoing.tenant_id and u.hardware_id = outgoing.hardware_id;
        perform beacon._forget_calibration(point);
    end if;
end
$$;

create or replace function beacon.register_hardware(
    tenant text, hardware_id text, business_id bigint, service_point_id bigint,
    uuid uuid, major integer, minor integer,
    tx_power integer default null, interval_ms integer default null,
    model text default null, firmware text default null,
    move boolean default false, replaces text default null
) returns text language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := beacon._lock_tenant(tenant);
    point beacon._service_points := beacon._service_point(id, business_id, service_point_id);
    unit beacon.unit := beacon._stock(id, hardware_id, model, firmware);
begin
    perform beacon._check_own_address(point, uuid, major, minor);
    perform beacon._check_placement(unit, point, move);
    if replaces is not null then
        perform beacon._supersede(beacon._unit(id, replaces), unit.hardware_id, point);
    end if;
    if not beacon._is_measured_power(tx_power) then
        raise warning '%', beacon._tx_power_problem(tx_power);
    end if;
    return beacon._place(unit, point, tx_power, interval_ms);
end
$$;
comment on function beacon.register_hardware(
    text, text, bigint, bigint, uuid, integer, integer, integer, integer, text, text, boolean, text
) is
'Records that a beacon was given a service point''s address, and returns its status. Any other '
'address is refused. tx_power is the measured power at one metre, such as -59; one above -31 is '
'the radio''s power, and calibrates nothing. Safe to repeat.';

create or replace function beacon.move_hardware(
    tenant text, hardware_id text, business_id bigint, service_point_id bigint
) returns table (status text, uuid uuid, major integer, minor integer)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    unit beacon.unit := beacon._unit(beacon._lock_tenant(tenant), hardware_id);
    point beacon._service_points;
begin
    perform beacon.allocate_service_point_minor(tenant, business_id, service_point_id);
    point := beacon._service_point(unit.tenant_id, business_id, service_point_id);
    perform beacon._check_placement(unit, point, move => true);
    return query
    select beacon._place(unit, point, null, null), point.shard_uuid, point.major, point.minor;
end
$$;
comment on function beacon.move_hardware(text, text, bigint, bigint) is
'Assigns a beacon to another service point, and returns the address to write to it.';

create or replace function beacon.replace_hardware(tenant text, hardware_id text, replaces text)
returns table (status text, uuid uuid, major integer, minor integer)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := beacon._lock_tenant(tenant);
    outgoing beacon.unit := beacon._unit(id, replaces);
    incoming beacon.unit := beacon._stock(id, hardware_id);
    point beacon._service_points;
begin
    if outgoing.replaced_by is distinct from incoming.hardware_id then
        if outgoing.business_id is null then
            raise exception 'beacon % is %, so it has no service point to hand over',
                outgoing.hardware_id, outgoing.status
            using errcode = 'WP409', hint = 'Register the new beacon at its service point instead.';
        end if;
        point := beacon._service_point(id, outgoing.business_id, outgoing.service_point_id);
        perform beacon._check_placement(incoming, point, move => false);
        perform beacon._supersede(outgoing, incoming.hardware_id, point);
        perform beacon._place(incoming, point, outgoing.tx_power, outgoing.interval_ms);
    end if;
    return query
    select u.status, u.uuid, u.major, u.minor from beacon._unit(id, hardware_id) u;
end
$$;
comment on function beacon.replace_hardware(text, text, text) is
'Puts a beacon in the place of one that it retires, and returns the address to write to it.';
