-- A scan's usable readings: an RSSI that was really measured, from one of the tenant's businesses.
create or replace function beacon._readings(tenant_id integer, scan jsonb, averaging text)
returns jsonb language plpgsql stable set plan_cache_mode = force_generic_plan as $$
begin
    perform beacon._check_batch('readings of a scan', beacon._length(scan), 1000);
    if exists (
        select from jsonb_to_recordset(scan) s (uuid text, major text, minor text)
        where num_nulls(s.uuid, s.major, s.minor) > 0
    ) then
        raise exception 'a reading lacks its uuid, major or minor'
        using errcode = 'WP400', hint = 'Give the scan as [{uuid, major, minor, rssi}].';
    end if;
    return (
        with heard as (
            select
                s.uuid, s.major, s.minor,
                beacon._to_dbm(averaging, avg(beacon._to_scale(averaging, s.rssi))) as rssi
            from jsonb_to_recordset(scan) s (uuid uuid, major integer, minor integer, rssi float8)
            where s.rssi > -127 and s.rssi < 0
            group by 1, 2, 3
        )
        select coalesce(jsonb_agg(jsonb_build_object(
            'uuid', h.uuid, 'major', h.major, 'minor', h.minor,
            'rssi', h.rssi + coalesce(p.calibration_db, 0)::numeric,
            'is_service_point', p.service_point_id is not null
        )), '[]')
        from heard h
        cross join beacon._business_at($1, h.uuid, h.major) b
        left join beacon._service_point_at($1, b.business_id, h.minor) p on true
    );
end
$$;

-- The state comes back from a phone, so only the known keys are kept, and no id is believed.
create or replace function beacon._lock_state(state jsonb)
returns jsonb language plpgsql immutable as $$
declare
    blank jsonb := beacon._unlocked(null, null);
begin
    if state is null or state in ('null', '{}') then
        return blank;
    end if;
    if beacon._length(state -> 'levels') between 0 and 1000 is not true then
        raise exception 'the state is not a result of the lock'
        using errcode = 'WP400', hint = 'Pass null at first, and then the last result unchanged.';
    end if;
    return blank || (
        select jsonb_object_agg(k, state -> k) from jsonb_object_keys(blank - 'reason') k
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
    from beacon._business_at($1, (state ->> 'uuid')::uuid, (state ->> 'major')::integer) b
    left join beacon._service_point_at($1, b.business_id, (state ->> 'minor')::integer) p on true;
    if state ->> 'uuid' is not null and place.business_id is null then
        state := beacon._unlocked(state - 'region', 'removed');
    elsif state ->> 'minor' is not null and place.service_point_id is null then
        state := state || '{"minor": null, "challenger": null, "levels": [], "reason": "removed"}';
    end if;
    return state || to_jsonb(place);
end
$$;

create or replace function beacon.lock_step(
    tenant text, state jsonb, scan jsonb, at_ms bigint, profile text default null
) returns jsonb language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set jit = off as $$
declare
    id integer := core._tenant_id(tenant);
    constants beacon.lock_profile
        := beacon._lock_profile(id, coalesce(profile, state ->> 'profile', 'default'));
begin
    return beacon._named_lock(id, beacon._advance_lock(
        beacon._lock_state(state), beacon._readings(id, scan, constants.averaging),
        beacon._required('time', at_ms), constants
    )) || jsonb_build_object('profile', constants.name);
exception when data_exception then
    raise exception 'the scan or the state is malformed: %', left(sqlerrm, 200)
    using errcode = 'WP400',
        hint = 'Give the scan as [{uuid, major, minor, rssi}], and the last result unchanged.';
end
$$;
comment on function beacon.lock_step(text, jsonb, jsonb, bigint, text) is
'Advances the lock by one scan of [{uuid, major, minor, rssi}], storing nothing. Pass null as the '
'state, then each result. It has business_id and service_point_id (null while unlocked), the '
'reason for a change, and the region for iOS to monitor. The profile carries over in the state.';
