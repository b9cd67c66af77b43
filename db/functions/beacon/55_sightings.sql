create or replace function beacon._observe(
    unit beacon.unit, uuid uuid, major integer, minor integer, rssi integer, tx_power integer,
    company_id integer, battery_percent integer, battery_mv integer
) returns void language plpgsql as $$
begin
    perform beacon._check_address(uuid, major, minor);
    update beacon.unit u
    set observed_uuid = _observe.uuid, observed_major = _observe.major,
        observed_minor = _observe.minor,
        observed_tx_power = beacon._within('TxPower', _observe.tx_power, -128, 127),
        observed_company_id = beacon._within('company id', company_id, 0, 65535),
        last_rssi = case when rssi between -126 and -1 then rssi end,
        last_seen_at = now(),
        battery_percent = coalesce(
            beacon._within('battery', _observe.battery_percent, 0, 100), u.battery_percent
        ),
        battery_mv = coalesce(
            beacon._within('battery mV', _observe.battery_mv, 0, 65535), u.battery_mv
        )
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
    -- A verification settles what the beacon sends now.
    delete from beacon.sighting s
    where s.tenant_id = unit.tenant_id and s.hardware_id = unit.hardware_id;
    perform beacon._observe(
        unit, uuid, major, minor, rssi, tx_power, company_id, battery_percent, battery_mv
    );
    select u.mismatches, cardinality(u.mismatches) = 0, u.differences
    into mismatches, verified, problem
    from beacon._units u where u.tenant_id = unit.tenant_id and u.hardware_id = unit.hardware_id;
    status := case when verified then 'verified' else 'assigned' end;
    if verified then
        perform beacon._mark_verified(unit);
        return;
    end if;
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

-- A device's frames of the last ten minutes count together, in whichever order they came.
create or replace function beacon._keep_frames(tenant_id integer, hardware_id text, frames jsonb)
returns void language sql as $$
    delete from beacon.sighting s
    where s.tenant_id = _keep_frames.tenant_id and s.hardware_id = _keep_frames.hardware_id
        and s.seen_at < now() - interval '10 minutes';

    insert into beacon.sighting (
        tenant_id, hardware_id, uuid, major, minor, tx_power, company_id, seen_at
    )
    select distinct
        tenant_id, hardware_id, f.uuid, f.major, f.minor, coalesce(f.tx_power, -999),
        coalesce(f.company_id, -1), now()
    from jsonb_to_recordset(frames)
        f (uuid uuid, major integer, minor integer, tx_power integer, company_id integer)
    on conflict on constraint sighting_pkey do update set seen_at = excluded.seen_at;
$$;

-- The frame to judge a beacon by. A wrong one that phones would act on comes first. Failing that,
-- the nearest to right: a second slot that sends a factory's UUID does no harm.
create or replace function beacon._telling_frame(unit beacon.unit)
returns table (uuid uuid, major integer, minor integer, tx_power integer, company_id integer)
language sql stable as $$
    select f.*
    from (
        select s.uuid, s.major, s.minor, nullif(s.tx_power, -999), nullif(s.company_id, -1)
        from beacon.sighting s
        where s.tenant_id = unit.tenant_id and s.hardware_id = unit.hardware_id
    ) f (uuid, major, minor, tx_power, company_id),
        cardinality(beacon._mismatches(unit, f.uuid, f.major, f.minor, f.tx_power, f.company_id))
        wrong
    order by
        wrong > 0 and coalesce(f.company_id, 76) = 76 and exists (
            select from beacon.shard s where s.tenant_id = unit.tenant_id and s.uuid = f.uuid
        ) desc,
        wrong, beacon._is_backwards(f.uuid::text, unit.uuid::text) desc, f
    limit 1
$$;

create or replace function beacon._report_unit(unit beacon.unit, frames jsonb)
returns void language plpgsql as $$
declare
    heard record;
begin
    -- Observing each frame checks it, and holds its address.
    select
        count(beacon._observe(
            unit, f.uuid, f.major, f.minor, f.rssi, f.tx_power, f.company_id, f.battery_percent,
            f.battery_mv
        )),
        max(f.rssi) filter (where f.rssi < 0) as rssi, min(f.battery_percent) as battery_percent,
        min(f.battery_mv) as battery_mv
    into heard
    from jsonb_to_recordset(frames) f (
        uuid uuid, major integer, minor integer, rssi integer, tx_power integer,
        company_id integer, battery_percent integer, battery_mv integer
    );
    perform beacon._keep_frames(unit.tenant_id, unit.hardware_id, frames);
    perform beacon._observe(
        unit, f.uuid, f.major, f.minor, heard.rssi, f.tx_power, f.company_id,
        heard.battery_percent, heard.battery_mv
    )
    from beacon._telling_frame(unit) f;
end
$$;

-- Of a device that is not ours, only frames with a service point's address are kept.
create or replace function beacon._report_stranger(
    tenant_id integer, hardware_id text, frames jsonb
) returns void language plpgsql as $$
begin
    perform beacon._keep_frames(tenant_id, hardware_id, to_jsonb(array(
        with sound as materialized (
            select
                (f ->> 'uuid')::uuid as uuid, (f ->> 'major')::integer as major,
                (f ->> 'minor')::integer as minor,
                substring(f ->> 'company_id' from '^[0-9]{1,5}$') as company_id
            from jsonb_array_elements(frames) f where beacon._has_address(f)
        )
        select s from sound s, beacon._business_at(tenant_id, s.uuid, s.major) b,
            beacon._service_point_at(tenant_id, b.business_id, s.minor)
    )));
end
$$;

create or replace function beacon.report_sightings(tenant text, sightings jsonb)
returns integer language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := beacon._lock_tenant(tenant);
    device record;
    unit beacon.unit;
    known integer := 0;
begin
    perform beacon._check_batch('sightings', beacon._length(sightings), 1000);
    for device in
        select beacon._hardware_id(s ->> 'hardware_id') as hardware_id, jsonb_agg(s) as frames
        from jsonb_array_elements(sightings) s
        where beacon._is_hardware_id(s ->> 'hardware_id')
        group by 1
    loop
        select * into unit from beacon.unit u
        where u.tenant_id = id and u.hardware_id = device.hardware_id;
        if found then
            perform beacon._report_unit(unit, device.frames);
            known := known + jsonb_array_length(device.frames);
        else
            perform beacon._report_stranger(id, device.hardware_id, device.frames);
        end if;
    end loop;
    return known;
exception when data_exception then
    raise exception 'a sighting is malformed: %', left(sqlerrm, 200)
    using errcode = 'WP400', hint = 'Give objects with hardware_id, uuid, major and minor.';
end
$$;
comment on function beacon.report_sightings(text, jsonb) is
'Feeds the health view from a scan, and returns how many sightings were of known beacons. Each '
'is an object with the arguments of verify_broadcast. No status changes. An unknown device is '
'passed over, unless it sends a service point''s address: see beacon.impostors.';

create or replace function beacon._forget_sightings()
returns bigint language sql as $$
    with gone as (
        delete from beacon.sighting s using beacon._health_limits l
        where l.tenant_id = s.tenant_id
            and s.seen_at < now() - greatest(l.silent_after, '10 minutes')
        returning 1
    )
    select count(*) from gone
$$;
call core._register_job('beacon.forget_sightings', 'beacon._forget_sightings', '1 day');
