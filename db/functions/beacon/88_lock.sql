-- A scan without what cannot be read as an address and an RSSI. Strangers' beacons are in it too.
create or replace function beacon._well_formed(scan jsonb)
returns jsonb language plpgsql immutable as $$
begin
    perform beacon._check_batch('readings of a scan', beacon._length(scan), 1000);
    return to_jsonb(array(
        select r from jsonb_array_elements(scan) r
        where beacon._has_address(r)
            and coalesce(r ->> 'rssi', '0') ~ '^\s*[-+]?[0-9]{1,9}(\.[0-9]{0,60})?\s*$'
    ));
end
$$;

-- A scan's usable readings: an RSSI that was really measured, from one of the tenant's businesses.
create or replace function beacon._readings(tenant_id integer, scan jsonb, averaging text)
returns jsonb language plpgsql stable set plan_cache_mode = force_generic_plan as $$
begin
    return (
        with heard as (
            select
                s.uuid, s.major, s.minor, count(*) as packets,
                beacon._to_dbm(averaging, avg(beacon._to_scale(averaging, s.rssi))) as rssi
            from jsonb_to_recordset(scan) s (uuid uuid, major integer, minor integer, rssi float8)
            where s.rssi > -127 and s.rssi < 0 and s.minor between 0 and 65535
            group by 1, 2, 3
        )
        select coalesce(jsonb_agg(jsonb_build_object(
            'uuid', h.uuid, 'major', h.major, 'minor', h.minor, 'packets', h.packets,
            'rssi', round(h.rssi + coalesce(p.calibration_db, 0)::numeric, 6),
            'is_service_point', p.service_point_id is not null
        )), '[]')
        from heard h
        cross join beacon._business_at(tenant_id, h.uuid, h.major) b
        left join beacon._service_point_at(tenant_id, b.business_id, h.minor) p on true
    );
end
$$;

-- The state comes back from a phone, so only the known keys are kept, and no id is believed.
create or replace function beacon._lock_state(state jsonb, is_adaptive boolean)
returns jsonb language plpgsql immutable as $$
declare
    blank jsonb := beacon._unlocked(null, null)
        || case when is_adaptive then beacon._no_habits() else '{}' end;
begin
    if state is null or state in ('null', '{}') then
        return blank;
    end if;
    if beacon._length(state -> 'levels') between 0 and 1000 is not true then
        raise exception 'the state is not one that lock_step returned'
        using errcode = 'WP400', hint = 'Pass null at first, and then the last result unchanged.';
    end if;
    -- One method cannot read the other's levels.
    if is_adaptive <> (state ? 'steadiness') then
        state := state - '{levels, candidate, challenger}'::text[];
    end if;
    return blank || (
        select jsonb_object_agg(k, coalesce(nullif(state -> k, 'null'), blank -> k))
        from jsonb_object_keys(blank - 'reason') k
    );
end
$$;

-- Adds ids and names, and lets go of what was removed meanwhile.
create or replace function beacon._named_lock(tenant_id integer, state jsonb)
returns jsonb language plpgsql stable as $$
declare
    place record;
begin
    select
        b.business_id, b.name as business_name, p.service_point_id, p.name as service_point_name
    into place
    from beacon._business_at(tenant_id, (state ->> 'uuid')::uuid, (state ->> 'major')::integer) b
    left join beacon._service_point_at(tenant_id, b.business_id, (state ->> 'minor')::integer) p
        on true;
    if state ->> 'uuid' is not null and place.business_id is null then
        state := state || beacon._unlocked(state - 'region', 'removed');
    elsif state ->> 'minor' is not null and place.service_point_id is null then
        state := state || '{"minor": null, "challenger": null, "levels": [], "reason": "removed"}';
    end if;
    return state || to_jsonb(place);
end
$$;

create or replace function beacon.lock_step(
    tenant text, state jsonb, scan jsonb, at_ms bigint, profile text default null
) returns jsonb language plpgsql stable security definer
set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    constants beacon.lock_profile
        := beacon._lock_profile(id, coalesce(profile, state ->> 'profile', 'default'));
    is_adaptive boolean := constants.method = 'adaptive';
    sound jsonb := beacon._well_formed(scan);
    malformed integer := jsonb_array_length(scan) - jsonb_array_length(sound);
    readings jsonb;
begin
    -- Programs that use the method "scans" are promised this error.
    if malformed > 0 and sound = '[]' and not is_adaptive then
        raise exception 'no reading of the scan has a uuid, a major, a minor and an rssi'
        using errcode = 'WP400', hint = 'Give the scan as [{uuid, major, minor, rssi}].';
    end if;
    perform beacon._required('time', at_ms);
    readings := beacon._readings(id, sound, constants.averaging);
    state := beacon._lock_state(state, is_adaptive);
    state := beacon._named_lock(id, case
        when is_adaptive then beacon._advance_in_time(state, readings, at_ms, constants)
        else beacon._advance_in_scans(state, readings, at_ms, constants)
    end);
    return state || jsonb_strip_nulls(jsonb_build_object(
        'profile', constants.name, 'malformed_readings', nullif(malformed, 0),
        'confidence', case when is_adaptive then beacon._confidence(state, constants) end
    ));
exception when data_exception or cardinality_violation then
    raise exception 'the scan or the state is malformed: %', left(sqlerrm, 200)
    using errcode = 'WP400',
        hint = 'Give the scan as [{uuid, major, minor, rssi}], and the last result unchanged.';
end
$$;
comment on function beacon.lock_step(text, jsonb, jsonb, bigint, text) is
'Advances the lock by one scan of [{uuid, major, minor, rssi}], storing nothing. Pass null as the '
'state, then each result. It has business_id and service_point_id (null while unlocked), the '
'reason for a change, and the region for iOS to monitor. Use the profile adaptive, which '
'also gives a confidence; the profile carries over in the state.';
