-- What the adaptive lock makes of the levels. "present" is the result of beacon._standings.

-- The levels of the business that a state or a candidate names, in their order.
create or replace function beacon._levels_of(present beacon.level[], business jsonb)
returns beacon.level[] language plpgsql immutable as $$
begin
    return array(
        select l from unnest(present) l
        where (l.uuid, l.major) = ((business ->> 'uuid')::uuid, (business ->> 'major')::integer)
    );
end
$$;

-- A business is locked, or takes over, once it has led for long enough and is heard to lead still.
create or replace function beacon._weigh_businesses(
    state jsonb, present beacon.level[], profile beacon.lock_profile
) returns jsonb language plpgsql immutable as $$
declare
    now_ms bigint := (state ->> 'at_ms')::bigint;
    is_locked boolean := state ->> 'uuid' is not null;
    margin float8 := profile.business_margin_db;
    leader jsonb := jsonb_build_object('uuid', present[1].uuid, 'major', present[1].major);
    candidate jsonb := case when state -> 'candidate' @> leader then state -> 'candidate' end;
    since bigint := coalesce((candidate ->> 'since_ms')::bigint, now_ms);
    scans integer := coalesce((candidate ->> 'scans')::integer, 0) + 1;
    rival float8;
    latest float8;
    lead float8;
begin
    if cardinality(present) = 0 then
        return state;
    elsif state @> leader then
        return state || '{"candidate": null}';
    end if;
    select
        max(l.rssi) filter (where case when is_locked then state @> b else b <> leader end),
        max(l.last) filter (where b = leader and l.at_ms = now_ms)
    into rival, latest
    from unnest(present) l, jsonb_build_object('uuid', l.uuid, 'major', l.major) b;
    if beacon._round(present[1].rssi - rival) < margin / (case when is_locked then 1 else 2 end)
    then
        return state || '{"candidate": null}';
    elsif latest is null then
        return state || jsonb_build_object('candidate', candidate);
    end if;

    lead := coalesce(beacon._round(latest - rival), 'infinity');
    if lead < margin / 2 or scans < profile.business_scans or now_ms - since
        < (case when not is_locked and lead >= margin then 1000 else profile.switch_hold_ms end)
    then
        candidate := leader || jsonb_build_object('scans', scans, 'since_ms', since);
        return state || jsonb_build_object('candidate', candidate);
    end if;
    return state || leader || jsonb_build_object(
        'minor', null, 'region', leader, 'candidate', null, 'challenger', null, 'since_ms', since,
        'reason', case when is_locked then 'business_changed' else 'business_locked' end
    );
end
$$;

-- A challenger gathers evidence, in dB seconds of lead beyond the margin. A walker needs none. At
-- rest the margin is wider, unless the slow means agree, and the evidence must add up.
create or replace function beacon._challenge(
    state jsonb, best beacon.level, held beacon.level, profile beacon.lock_profile
) returns jsonb language plpgsql immutable as $$
declare
    now_ms bigint := (state ->> 'at_ms')::bigint;
    steadiness float8 := (state ->> 'steadiness')::float8;
    challenger jsonb := case
        when (state #>> '{challenger, minor}')::integer = best.minor then state -> 'challenger'
    end;
    margin float8 := profile.switch_margin_db;
    ms float8 := least(
        coalesce(now_ms - (challenger ->> 'at_ms')::bigint, 1000), (state ->> 'gap_ms')::float8
    );
    evidence float8 := coalesce((challenger ->> 'evidence')::float8, 0);
    needed float8 := steadiness * (1 + (state ->> 'settled')::float8)
        * profile.steady_margin_db * profile.switch_hold_ms / 1000;
begin
    if best.at_ms < now_ms or best.scans = 1 then
        return state || jsonb_build_object('challenger', challenger);
    end if;
    if beacon._round(best.slow - held.slow) < profile.steady_margin_db / 2 then
        margin := margin + steadiness * (profile.steady_margin_db - margin);
    end if;
    evidence := beacon._round(greatest(evidence + (best.rssi - held.rssi - margin) * ms / 1000, 0));
    if evidence > beacon._round(needed) then
        return beacon._switch_to(state, best.minor, true);
    end if;
    return state || jsonb_build_object(
        'challenger', jsonb_build_object('minor', best.minor, 'evidence', evidence, 'at_ms', now_ms)
    );
end
$$;

create or replace function beacon._weigh_service_points(
    state jsonb, present beacon.level[], profile beacon.lock_profile
) returns jsonb language plpgsql immutable as $$
declare
    now_ms bigint := (state ->> 'at_ms')::bigint;
    -- A locked one that was removed stays in, for beacon._named_lock to give that as the reason.
    own beacon.level[] := array(
        select l from unnest(beacon._levels_of(present, state)) l
        where l.is_service_point or l.minor = (state ->> 'minor')::integer
    );
    best beacon.level := own[1];
    held beacon.level := (select l from unnest(own) l where l.minor = (state ->> 'minor')::integer);
begin
    if state ->> 'minor' is null then
        -- A receiver that misses beacons may not have heard the nearest yet.
        if best.minor is null or (
            best.rssi < -60 and now_ms - (state ->> 'since_ms')::bigint < 8000
            and (select sum(l.scans) * 100 < 85 * count(*) * max(l.scans) from unnest(own) l)
        ) then
            return state;
        end if;
    elsif held.minor = best.minor then
        return state || '{"challenger": null}';
    elsif held.minor is not null then
        return beacon._challenge(state, best, held, profile);
    elsif best.at_ms < now_ms then
        -- When all fall silent, the lock is not to pass to whichever was heard last.
        return state;
    end if;
    return beacon._switch_to(state, best.minor, false);
end
$$;

create or replace function beacon._advance_in_time(
    state jsonb, readings jsonb, now_ms bigint, profile beacon.lock_profile
) returns jsonb language plpgsql immutable as $$
declare
    step_ms bigint := now_ms - (state ->> 'at_ms')::bigint;
    remembered beacon.level[];
    present beacon.level[];
begin
    if step_ms < -profile.window_ms then
        state := beacon._unlocked(state, 'clock_reset') || beacon._no_habits();
    elsif step_ms < 0 then
        return state;
    end if;
    remembered := array(
        select l from beacon._levels(state) l where now_ms - l.at_ms <= profile.lost_timeout_ms
    );
    state := state || jsonb_build_object('levels', remembered, 'at_ms', now_ms);
    if cardinality(beacon._levels_of(remembered, state -> 'candidate')) = 0 then
        state := state || '{"candidate": null}';
    end if;
    if readings <> '[]' then
        state := beacon._sense_motion(beacon._hear(state, readings, profile), profile);
    end if;

    present := beacon._standings(state, profile);
    if state ->> 'uuid' is not null and cardinality(beacon._levels_of(present, state)) = 0 then
        state := state
            || '{"uuid": null, "major": null, "minor": null, "challenger": null, "reason": "lost"}';
    end if;
    state := beacon._weigh_businesses(state, present, profile);
    return beacon._weigh_service_points(state, present, profile);
end
$$;

-- The locked service point's share of the evidence, in which each 2 dB count by a factor of e. It
-- falls to 0 as its beacon stays unheard.
create or replace function beacon._confidence(state jsonb, profile beacon.lock_profile)
returns numeric language plpgsql immutable as $$
declare
    present beacon.level[] := beacon._standings(state, profile);
begin
    return coalesce((
        select round((
            (1 - ((state ->> 'at_ms')::bigint - held.at_ms) / beacon._patience(state, profile)) / (
                select sum(exp((l.rssi - held.rssi) / 2))
                from unnest(present) l where l.is_service_point
            )
        )::numeric, 3)
        from unnest(beacon._levels_of(present, state)) held
        where held.is_service_point and held.minor = (state ->> 'minor')::integer
    ), 0);
end
$$;
