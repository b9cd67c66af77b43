create or replace function beacon._observe(
    unit beacon.unit, uuid uuid, major integer, minor integer, rssi integer, tx_power integer,
    company_id integer, battery_percent integer, battery_mv integer
) returns void language plpgsql as $$
#variable_conflict use_variable
begin
    perform beacon._check_address(uuid, major, minor);
    update beacon.unit u
    set observed_uuid = uuid, observed_major = major, observed_minor = minor,
        observed_tx_power = beacon._within('TxPower', tx_power, -128, 127),
        observed_company_id = beacon._within('company id', company_id, 0, 65535),
        last_rssi = case when rssi between -126 and -1 then rssi end,
        last_seen_at = now(),
        battery_percent
            = coalesce(beacon._within('battery', battery_percent, 0, 100), u.battery_percent),
        battery_mv = coalesce(beacon._within('battery mV', battery_mv, 0, 65535), u.battery_mv)
    where u.tenant_id = unit.tenant_id and u.hardware_id = unit.hardware_id;
    perform beacon._hold(unit, uuid, major, minor);
end
$$;

create or replace function beacon._mark_verified(unit beacon.unit)
returns void language plpgsql as $$
begin
    update beacon.unit u set status = 'verified', verified_at = now()
    where u.tenant_id = unit.tenant_id and u.hardware_id = unit.hardware_id;
    perform beacon._drop_other_holds(unit);
    update beacon.legacy_beacon l set migrated_at = now()
    where l.tenant_id = unit.tenant_id and l.hardware_id = unit.hardware_id
        and l.migrated_at is null;
    if unit.status <> 'verified' then
        perform beacon._log(unit, 'verified');
    end if;
end
$$;

create or replace function beacon.verify_broadcast(
    tenant text, hardware_id text, uuid uuid, major integer, minor integer,
    rssi integer default null, tx_power integer default null, company_id integer default null,
    battery_percent integer default null, battery_mv integer default null,
    out verified boolean, out status text, out mismatches text[], out problem text
) language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    unit beacon.unit := beacon._unit(beacon._lock_tenant(tenant), hardware_id);
begin
    if unit.uuid is null then
        raise exception 'beacon % is %, so it has no address to verify',
            unit.hardware_id, unit.status
        using errcode = 'WP409', hint = 'Register it at a service point first.';
    end if;
    perform beacon._observe(
        unit, uuid, major, minor, rssi, tx_power, company_id, battery_percent, battery_mv
    );
    select u.mismatches, cardinality(u.mismatches) = 0 into mismatches, verified
    from beacon._units u where u.tenant_id = unit.tenant_id and u.hardware_id = unit.hardware_id;
    status := case when verified then 'verified' else 'assigned' end;
    if verified then
        perform beacon._mark_verified(unit);
        return;
    end if;
    problem := beacon._differences(
        '{UUID, major, minor, TxPower, company id}',
        array[unit.uuid::text, unit.major::text, unit.minor::text, unit.tx_power::text, '0x004C'],
        array[
            uuid::text, major::text, minor::text, tx_power::text,
            '0x' || upper(lpad(to_hex(company_id), 4, '0'))
        ]
    );
    update beacon.unit u set status = 'assigned', verified_at = null
    where u.tenant_id = unit.tenant_id and u.hardware_id = unit.hardware_id;
    perform beacon._log(unit, 'verification_failed', problem);
end
$$;
comment on function beacon.verify_broadcast(
    text, text, uuid, integer, integer, integer, integer, integer, integer, integer
) is
'Compares what a beacon was heard to broadcast with what it should. A failure is recorded and '
'returned, not raised: it names the fields that differ and leaves the beacon assigned.';

create or replace function beacon.report_sightings(tenant text, sightings jsonb)
returns integer language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := beacon._lock_tenant(tenant);
    known integer;
begin
    perform beacon._check_batch('sightings', beacon._length(sightings), 1000);
    select count(beacon._observe(
        u, s.uuid, s.major, s.minor, s.rssi, s.tx_power, s.company_id,
        s.battery_percent, s.battery_mv
    )) into known
    from jsonb_to_recordset(sightings) s (
        hardware_id text, uuid uuid, major integer, minor integer, rssi integer, tx_power integer,
        company_id integer, battery_percent integer, battery_mv integer
    )
    join beacon.unit u on u.tenant_id = id and u.hardware_id = beacon._hardware_id(s.hardware_id);
    return known;
exception when data_exception then
    raise exception 'a sighting is malformed: %', left(sqlerrm, 200)
    using errcode = 'WP400', hint = 'Give objects with hardware_id, uuid, major and minor.';
end
$$;
comment on function beacon.report_sightings(text, jsonb) is
'Feeds the health view from a scan, and returns how many sightings were of known beacons. Each '
'is an object with the arguments of verify_broadcast. No status changes.';
