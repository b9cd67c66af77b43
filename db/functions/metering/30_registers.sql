-- Which readings of a register are good, and what each step counts. The readings are taken in time
-- order, and a verdict depends only on the footing before it and the readings after it, never on
-- the order of arrival. docs/reference/metering.md tells the rule.

-- A gateway that cannot reach its meter may send zeros for weeks, so a zero is a reading only when
-- the next one is not a zero.
create or replace function metering._without_idle_zeros(c metering.curve)
returns metering.curve language plpgsql immutable as $$
begin
    if 0 <> all(c.vals) then
        return c;
    end if;
    return (
        select (array_agg(u.t), array_agg(u.v))::metering.curve
        from unnest(c.times, c.vals, c.vals[2:]) u (t, v, following)
        where u.v <> 0 or u.following <> 0
    );
end
$$;

-- For each reading that may start a spike, the index of the first later one that is lower.
create or replace function metering._first_lower(vals double precision[])
returns integer[] language plpgsql immutable as $$
declare
    found_at integer[] := array_fill(null::integer, array[cardinality(vals)]);
    j integer;
begin
    for i in reverse cardinality(vals) - 1..1 loop
        j := i + 1;
        while metering._rise(vals[i], vals[j]) >= 0 loop
            j := found_at[j];
        end loop;
        found_at[i] := j;
    end loop;
    return found_at;
end
$$;

-- Judges the readings that follow a footing, which is null at the start of a register. The loop
-- itself takes the steps that are plainly good. It runs for every reading of a backfill, so it
-- holds the footing in plain variables.
create or replace function metering._judge_register(
    rules metering._meter_rules, st metering.meter_state, exported boolean, start metering.footing,
    c metering.curve
) returns metering.verdict language plpgsql stable as $$
declare
    field constant text := metering._register_field(exported);
    seams constant metering.curve := case when st.is_corrected then metering._seams(st, field) end;
    is_net constant boolean := rules.register = 'net';
    limit_kw constant double precision := rules.max_power_kw;
    surely_kw constant double precision := metering._step_ceiling(limit_kw, null, true);
    readings constant metering.curve :=
        case when is_net then c else metering._without_idle_zeros(c) end;
    times constant timestamptz[] := readings.times;
    vals constant double precision[] := readings.vals;
    n constant integer := coalesce(cardinality(times), 0);
    fell constant integer[] :=
        case when not is_net and metering._has_drop(vals) then metering._first_lower(vals) end;
    i integer := case when start.time is null then 2 else 1 end;
    good_at timestamptz := coalesce(start.time, times[1]);
    good_kwh double precision := coalesce(start.kwh, vals[1]);
    changed_at timestamptz := coalesce(start.changed_at, times[1]);
    pace double precision := start.pace;
    next_hour timestamptz := metering._utc_hour(good_at) + interval '1 hour';
    stop timestamptz := timestamptz 'infinity';
    moment timestamptz;
    kwh double precision;
    rise double precision;
    kw double precision;
    ruling metering.ruling;
    level double precision := 0;
    fallen double precision := 0;
    good timestamptz[] := array[good_at];
    levels double precision[] := array[level];
    falls double precision[] := case when is_net then levels end;
    holes tstzmultirange := tstzmultirange();
    checkpoints metering.footing[];
    doubts metering.doubt[];
    watch_kwh double precision;
    sure_until timestamptz := least(
        coalesce(times[n - 12], '-infinity'),
        times[n] - metering._glitch_span() - interval '1 microsecond'
    );
begin
    if good_at is null then
        return null;
    elsif seams.times is not null or rules.register = 'daily' then
        stop := metering._next_start(rules, seams, good_at);
    end if;

    while i <= n loop
        moment := times[i];
        kwh := vals[i];
        rise := metering._rise(good_kwh, kwh);
        kw := metering._pace(rise, changed_at, moment);
        if rise < 0 and not is_net or moment >= stop
            or kw > surely_kw and kw > metering._step_ceiling(
                limit_kw, pace, metering._touches_zero(good_kwh, kwh)
            )
            or fell is not null and rise > 0
                and 2 * (kwh - good_kwh) > vals[fell[i] - 1] - greatest(vals[fell[i]], good_kwh)
        then
            ruling := metering._rule_on_step(
                rules, seams, (good_at, good_kwh, changed_at, pace), readings, i, fell[i]
            );
            if ruling.kind is not null then
                doubts := doubts || (
                    moment, times[ruling.next - 1], field, ruling.kind, kwh, ruling.impossible,
                    coalesce(times[ruling.looked], 'infinity')
                )::metering.doubt;
            end if;
            if ruling.looked > n then
                watch_kwh := least(watch_kwh, ruling.watch_kwh);
                sure_until := least(sure_until, good_at);
            end if;
            if ruling.kind in ('dip', 'spike') then
                i := ruling.next;
                continue;
            elsif ruling.rise is null then
                holes := holes + tstzmultirange(tstzrange(good_at, moment));
            elsif ruling.starts is not null then
                good := good || ruling.starts;
                levels := levels || level;
            end if;
            rise := ruling.rise;
            kw := metering._pace(rise, changed_at, moment);
            if moment >= stop then
                stop := metering._next_start(rules, seams, moment);
            end if;
        end if;

        if moment >= next_hour then
            next_hour := metering._utc_hour(moment) + interval '1 hour';
            -- Whether a zero is a reading depends on the next one.
            if good_kwh <> 0 then
                checkpoints := checkpoints
                    || (good_at, good_kwh, changed_at, pace)::metering.footing;
            end if;
        end if;
        if rise > 0 then
            level := level + rise;
            changed_at := moment;
            pace := kw;
        elsif rise < 0 then
            fallen := fallen - rise;
            changed_at := moment;
            pace := kw;
        elsif rise is null or metering._rise(good_kwh, kwh) <> 0 then
            changed_at := moment;
        end if;
        good_at := moment;
        good_kwh := kwh;
        good := array_append(good, moment);
        levels := array_append(levels, level);
        if is_net then
            falls := array_append(falls, fallen);
        end if;
        i := i + 1;
    end loop;
    return (
        (good, levels, holes)::metering.climb, falls, checkpoints,
        (good_at, good_kwh, changed_at, pace)::metering.footing, doubts, watch_kwh, sure_until
    )::metering.verdict;
end
$$;
