-- The two stages of the method "scans", as functions of their arguments alone. A reading is
-- {uuid, major, minor, rssi, packets, is_service_point}: one per beacon, calibrated.

create or replace function beacon._to_scale(averaging text, dbm float8)
returns float8 language sql immutable as $$
    select case averaging when 'power' then 10 ^ (dbm / 10) else dbm end
$$;

-- Rounding keeps a comparison with a margin from hanging on a logarithm's last bit.
create or replace function beacon._to_dbm(averaging text, value float8)
returns numeric language sql immutable as $$
    select round((case averaging when 'power' then 10 * log(value) else value end)::numeric, 6)
$$;

-- The business whose strongest beacon leads every other business's by the margin, or null.
create or replace function beacon._dominant_business(readings jsonb, profile beacon.lock_profile)
returns jsonb language plpgsql immutable as $$
begin
    return (
        with strongest as (
            select r.uuid, r.major, max(r.rssi) as rssi
            from jsonb_to_recordset(readings) r (uuid uuid, major integer, rssi numeric)
            group by 1, 2
        ), leader as (
            select s.*, s.rssi - lead(s.rssi) over (order by s.rssi desc, s.uuid, s.major) as margin
            from strongest s
            order by s.rssi desc, s.uuid, s.major limit 1
        )
        select jsonb_build_object('uuid', l.uuid, 'major', l.major)
        from leader l where l.margin is null or l.margin >= profile.business_margin_db
    );
end
$$;

-- Stage A: count the consecutive scans that one business has dominated, and lock at enough.
create or replace function beacon._choose_business(
    state jsonb, readings jsonb, profile beacon.lock_profile
) returns jsonb language plpgsql immutable as $$
declare
    leader jsonb := beacon._dominant_business(readings, profile);
    scans integer := 1;
begin
    if state -> 'candidate' @> leader then
        scans := (state #>> '{candidate, scans}')::integer + 1;
    else
        state := state || '{"levels": []}';
    end if;
    if leader is not null and scans >= profile.business_scans then
        return state || leader
            || jsonb_build_object('candidate', null, 'region', leader, 'reason', 'business_locked');
    end if;
    return state || jsonb_build_object('candidate', leader || jsonb_build_object('scans', scans));
end
$$;

-- Each service point's smoothed level, strongest first, without those unheard for the window.
create or replace function beacon._smooth(
    levels jsonb, readings jsonb, now_ms bigint, profile beacon.lock_profile
) returns jsonb language plpgsql immutable as $$
begin
    return (
        with smoothed as (
            select
                minor,
                coalesce(beacon._to_dbm(
                    profile.averaging,
                    profile.alpha * beacon._to_scale(profile.averaging, r.rssi)
                    + (1 - profile.alpha) * beacon._to_scale(profile.averaging, l.rssi)
                ), r.rssi, l.rssi) as rssi,
                case when r.rssi is null then l.at_ms else now_ms end as at_ms
            from jsonb_to_recordset(levels) l (minor integer, rssi numeric, at_ms bigint)
            full join (
                select * from jsonb_to_recordset(readings)
                    a (minor integer, rssi numeric, is_service_point boolean)
                where a.is_service_point
            ) r using (minor)
        )
        select coalesce(jsonb_agg(s order by s.rssi desc, s.minor), '[]')
        from (
            select * from smoothed where at_ms >= now_ms - profile.window_ms
            order by rssi desc, minor limit 1000
        ) s
    );
end
$$;

create or replace function beacon._switch_to(state jsonb, minor integer, held_is_heard boolean)
returns jsonb language sql immutable as $$
    select state || jsonb_build_object('minor', minor, 'challenger', null, 'reason', case
        when state ->> 'minor' is null then coalesce(state ->> 'reason', 'service_point_locked')
        when held_is_heard then 'stronger'
        else 'vanished'
    end)
$$;

-- Stage B: the strongest takes the lock once it has led by the margin for the hold time.
create or replace function beacon._choose_service_point(
    state jsonb, now_ms bigint, profile beacon.lock_profile
) returns jsonb language plpgsql immutable as $$
declare
    held integer := (state ->> 'minor')::integer;
    best integer := (state #>> '{levels, 0, minor}')::integer;
    -- Null when the held beacon is no longer heard, which makes it the weakest of all.
    margin numeric := (state #>> '{levels, 0, rssi}')::numeric - (jsonb_path_query_first(
        state, '$.levels[*] ? (@.minor == $.minor).rssi'
    ))::numeric;
    since bigint := case
        when (state #>> '{challenger, minor}')::integer = best
        then (state #>> '{challenger, since_ms}')::bigint else now_ms
    end;
begin
    state := state || '{"challenger": null}';
    if best is not distinct from held or margin < profile.switch_margin_db then
        return state;
    elsif held is not null and best is not null and now_ms - since < profile.switch_hold_ms then
        return state || jsonb_build_object(
            'challenger', jsonb_build_object('minor', best, 'since_ms', since)
        );
    end if;
    return beacon._switch_to(state, best, margin is not null);
end
$$;

-- The region outlasts the lock: iOS goes on watching for the business that was last used.
create or replace function beacon._unlocked(state jsonb, reason text)
returns jsonb language sql immutable as $$
    select jsonb_build_object(
        'uuid', null, 'major', null, 'minor', null, 'region', state -> 'region',
        'reason', case when state ->> 'uuid' is not null then reason end,
        'candidate', null, 'challenger', null, 'levels', '[]'::jsonb,
        'at_ms', state -> 'at_ms', 'heard_at_ms', null
    )
$$;

create or replace function beacon._readings_of(readings jsonb, business jsonb)
returns jsonb language sql immutable as $$
    select jsonb_path_query_array(
        readings, '$[*] ? (@.uuid == $b.uuid && @.major == $b.major)',
        jsonb_build_object('b', business)
    )
$$;

create or replace function beacon._advance_in_scans(
    state jsonb, readings jsonb, now_ms bigint, profile beacon.lock_profile
) returns jsonb language plpgsql immutable as $$
declare
    step_ms bigint := now_ms - (state ->> 'at_ms')::bigint;
    is_stale boolean := now_ms - (state ->> 'heard_at_ms')::bigint > profile.lost_timeout_ms;
    own jsonb;
begin
    if step_ms < -profile.lost_timeout_ms then
        state := beacon._unlocked(state, 'clock_reset');
    elsif step_ms < 0 then
        return state;
    elsif is_stale and beacon._readings_of(readings, state) = '[]' then
        state := beacon._unlocked(state, 'lost');
    elsif is_stale then
        state := state || '{"levels": [], "challenger": null}';
    end if;
    state := state || jsonb_build_object('at_ms', now_ms);

    if state ->> 'uuid' is null then
        state := beacon._choose_business(state, readings, profile);
    end if;
    own := beacon._readings_of(readings, coalesce(nullif(state -> 'candidate', 'null'), state));
    if own = '[]' then
        return state;
    end if;
    state := state || jsonb_build_object(
        'heard_at_ms', now_ms, 'levels', beacon._smooth(state -> 'levels', own, now_ms, profile)
    );
    if state ->> 'uuid' is null then
        return state;
    end if;
    return beacon._choose_service_point(state, now_ms, profile);
end
$$;
