-- What the adaptive lock learns from a scan: each beacon's level, how long the receiver's gaps
-- are, and whether the guest is at rest. clients/waypost-lock.mjs is the same, step for step.

create or replace function beacon._round(value float8)
returns float8 language sql immutable as $$
    select round(value::numeric, 6)::float8
$$;

-- The share of a weight that is left after a time.
create or replace function beacon._decay(ms bigint, time_constant float8)
returns float8 language sql immutable as $$
    select exp(-least(ms / greatest(time_constant, 1), 50))
$$;

-- What the lock assumes of the guest and the receiver until it has learnt better.
create or replace function beacon._no_habits()
returns jsonb language sql immutable as $$
    select '{
        "steadiness": 0, "settled": 0, "jitter": 0, "gap_ms": 2000, "gap_weight": 1000,
        "since_ms": null
    }'::jsonb
$$;

create or replace function beacon._levels(state jsonb)
returns setof beacon.level language sql immutable as $$
    select * from jsonb_populate_recordset(null::beacon.level, state -> 'levels')
$$;

-- A level after a reading. Weights fade with time, so it does not matter how packets are grouped
-- into scans. A jump of more than 10 dB is believed only when the next reading confirms it.
create or replace function beacon._next_level(
    previous beacon.level, reading beacon.level, profile beacon.lock_profile
) returns beacon.level language plpgsql immutable as $$
declare
    level beacon.level := reading;
    gap bigint := reading.at_ms - previous.at_ms;
    kept float8 := previous.weight * beacon._decay(gap, profile.window_ms);
    kept_slow float8 := previous.slow_weight * beacon._decay(gap, 10.0 * profile.window_ms);
    believed float8 := least(reading.rssi, greatest(previous.rssi, previous.last) + 10);
begin
    level.rssi := beacon._to_dbm(profile.averaging, (
        beacon._to_scale(profile.averaging, previous.rssi) * kept
        + beacon._to_scale(profile.averaging, believed) * reading.weight
    ) / (kept + reading.weight));
    level.slow := beacon._round(
        (previous.slow * kept_slow + level.rssi * reading.weight) / (kept_slow + reading.weight)
    );
    level.weight := beacon._round(kept + reading.weight);
    level.slow_weight := beacon._round(kept_slow + reading.weight);
    level.scans := previous.scans + 1;
    return level;
end
$$;

-- Takes the readings into their beacons' levels, and into the receiver's usual gap and jitter. A
-- gap counts by its length, so that a few long ones are not lost among many short ones.
create or replace function beacon._hear(state jsonb, readings jsonb, profile beacon.lock_profile)
returns jsonb language plpgsql immutable as $$
declare
    now_ms bigint := (state ->> 'at_ms')::bigint;
    elapsed bigint := coalesce(now_ms - (state ->> 'heard_at_ms')::bigint, 0);
    jitter float8 := (state ->> 'jitter')::float8;
    kept float8 := greatest((state ->> 'gap_weight')::float8 * beacon._decay(elapsed, 60000), 1);
begin
    return state || (
        with heard as (
            select
                r.uuid, r.major, r.minor, r.is_service_point, r.rssi, r.rssi as last,
                r.rssi as slow, r.packets as weight, r.packets as slow_weight, 1 as scans,
                now_ms as at_ms
            from jsonb_to_recordset(readings) r (
                uuid uuid, major integer, minor integer, is_service_point boolean, rssi float8,
                packets float8
            )
        ), merged as materialized (
            select
                (h.at_ms - l.at_ms)::float8 as gap, l.rssi as was,
                case
                    when h.at_ms is null then l
                    when l.at_ms is null then row(h.*)::beacon.level
                    else beacon._next_level(l, row(h.*)::beacon.level, profile)
                end as level
            from beacon._levels(state) l
            full join heard h on (h.uuid, h.major, h.minor) = (l.uuid, l.major, l.minor)
        )
        select jsonb_build_object(
            'levels', to_jsonb((array_agg(m.level order by (m.level).rssi desc, m.level))[:100]),
            'gap_ms', beacon._round(
                ((state ->> 'gap_ms')::float8 * kept + coalesce(sum(m.gap * m.gap), 0))
                / (kept + coalesce(sum(m.gap), 0))
            ),
            'gap_weight', beacon._round(kept + coalesce(sum(m.gap), 0)),
            'jitter', beacon._round(jitter + (1 - beacon._decay(elapsed, 20000)) * coalesce(
                avg(least(abs((m.level).rssi - m.was), 4)) filter (where m.gap is not null)
                - jitter, 0
            ))
        )
        from merged m
    );
end
$$;

-- The guest is at rest while the levels stay close to their slow means; strong and fresh ones have
-- the most say. Noise alone makes a level drift by about as much as it jitters, and the longer
-- the rest has lasted, the more is put down to people passing by.
create or replace function beacon._sense_motion(state jsonb, profile beacon.lock_profile)
returns jsonb language plpgsql immutable as $$
declare
    now_ms bigint := (state ->> 'at_ms')::bigint;
    elapsed bigint := coalesce(now_ms - (state ->> 'heard_at_ms')::bigint, 0);
    steadiness float8 := (state ->> 'steadiness')::float8;
    settled float8 := (state ->> 'settled')::float8;
    allowed float8 := greatest(2, 3 * (state ->> 'jitter')::float8) + 3 * settled ^ 2;
    drift float8;
    target float8;
begin
    select sum(w.say * abs(l.rssi - l.slow)) / sum(w.say) into drift
    from beacon._levels(state) l, lateral (
        select 10 ^ (greatest(l.rssi, l.slow) / 20) * l.weight
            * beacon._decay(now_ms - l.at_ms, profile.window_ms) as say
    ) w;
    target := least(greatest((allowed - drift) / 0.5, 0), 1);
    steadiness := beacon._round(target + (steadiness - target)
        * beacon._decay(elapsed, case when target > steadiness then 8000 else 2000 end));
    settled := beacon._round(steadiness + (settled - steadiness) * beacon._decay(elapsed, 60000));
    return state
        || jsonb_build_object('steadiness', steadiness, 'settled', settled, 'heard_at_ms', now_ms);
end
$$;

-- How long a beacon may go unheard and still count.
create or replace function beacon._patience(state jsonb, profile beacon.lock_profile)
returns float8 language sql immutable as $$
    select least(10000 + 8 * (state ->> 'gap_ms')::float8, profile.lost_timeout_ms)
$$;

-- The beacons that count, strongest first. Silence weakens one only while the guest moves.
create or replace function beacon._standings(state jsonb, profile beacon.lock_profile)
returns beacon.level[] language plpgsql immutable as $$
declare
    now_ms bigint := (state ->> 'at_ms')::bigint;
    motion float8 := 1 - (state ->> 'steadiness')::float8;
    patience float8 := beacon._patience(state, profile);
begin
    return array(
        select row(
            l.uuid, l.major, l.minor, l.is_service_point, f.rssi, l.last, l.slow, l.weight,
            l.slow_weight, l.scans, l.at_ms
        )::beacon.level
        from beacon._levels(state) l,
            beacon._round(l.rssi - motion * greatest(now_ms - l.at_ms - 1000, 0) / 4000) f (rssi)
        where now_ms - l.at_ms <= patience
        order by f.rssi desc, l.uuid, l.major, l.minor
    );
end
$$;
