-- What to make of one step of a register that is not plainly good. In each function, `f` is the
-- footing, `i` the index of the reading after it, and `last` that of the last one to look at.

create or replace function metering._seconds(since timestamptz, until timestamptz)
returns double precision language sql immutable as $$
    select date_part('epoch', until - since)
$$;

-- The power that gives so many billionths of a kWh between two times.
create or replace function metering._pace(
    rise double precision, since timestamptz, until timestamptz
) returns double precision language sql immutable as $$
    select abs(rise) * 3.6e-6 / metering._seconds(since, until)
$$;

create or replace function metering._rise(from_kwh double precision, to_kwh double precision)
returns double precision language sql immutable as $$
    select round(to_kwh * 1e9) - round(from_kwh * 1e9)
$$;

-- A step from, to or through next to nothing is more likely a gateway with no value than real use.
create or replace function metering._touches_zero(a double precision, b double precision)
returns boolean language sql immutable as $$
    select 1000 * least(abs(a), abs(b)) < abs(b - a) or a < 0 and b > 0
$$;

-- The highest possible power of a step. One that is suspect in itself is believed far less.
create or replace function metering._step_ceiling(
    max_power_kw double precision, usual_kw double precision, is_suspect boolean
) returns double precision language sql immutable as $$
    select coalesce(max_power_kw, metering._ceiling(
        case when is_suspect then 50 else metering._large_kw() end, usual_kw
    ))
$$;

-- The index of the last reading that can take back a glitch which starts at reading i: the one
-- that follows a day of it, or a dozen readings if those are more.
create or replace function metering._reach(times timestamptz[], i integer)
returns integer language sql stable as $$
    select greatest(width_bucket(times[i] + metering._glitch_span(), times), i + 11) + 1
$$;

-- The index of the last of the readings, from i on, that are equal.
create or replace function metering._end_of_flat(vals double precision[], i integer)
returns integer language plpgsql immutable as $$
begin
    while vals[i + 1] = vals[i] loop
        i := i + 1;
    end loop;
    return i;
end
$$;

-- Whether the register can have risen so much from the footing to reading i. A large step is held
-- against the step before it and the one after. `looked` is the index of the last reading used.
create or replace function metering._weigh(
    rules metering._meter_rules, f metering.footing, c metering.curve, i integer,
    rise double precision, is_suspect boolean, out possible boolean, out looked integer
) language plpgsql immutable as $$
declare
    kw double precision := metering._pace(rise, f.changed_at, c.times[i]);
    flat integer;
    next_rise double precision;
    next_kw double precision;
begin
    possible := kw <= metering._step_ceiling(rules.max_power_kw, f.pace, is_suspect);
    looked := i;
    if possible or rules.max_power_kw is not null then
        return;
    end if;
    flat := metering._end_of_flat(c.vals, i);
    looked := flat + case when c.vals[flat + 1] = 0 and rules.register <> 'net' then 2 else 1 end;
    next_rise := metering._rise(c.vals[i], c.vals[looked]);
    next_kw := metering._pace(next_rise, c.times[flat], c.times[looked]);
    -- The way back from a glitch, or another impossible step, shows nothing.
    if next_rise * sign(rise) <= (case when rules.register = 'net' then -abs(rise) / 2 else 0 end)
        or next_kw > metering._ceiling(0, kw)
    then
        next_kw := null;
    end if;
    possible := kw <= metering._step_ceiling(
        null, next_kw, is_suspect and coalesce(f.pace, next_kw) is not null
    );
end
$$;

-- Where readings from i on come back to the footing's level, by reading `last`; else null. One
-- step must make up over half of the fall, since a register that climbs back little by little was
-- reset. `climbed` is the largest step so far.
create or replace function metering._way_back(
    rules metering._meter_rules, f metering.footing, c metering.curve, i integer, last integer,
    fall double precision, climbed double precision
) returns integer language plpgsql immutable as $$
declare
    vals double precision[] := c.vals[i:last];
    low double precision := vals[1];
begin
    if not f.kwh <= any(vals) then
        return null;
    end if;
    for k in 2..cardinality(vals) loop
        if vals[k] < f.kwh then
            climbed := greatest(climbed, vals[k] - low);
            low := vals[k];
        elsif metering._pace(metering._rise(f.kwh, vals[k]), f.changed_at, c.times[i + k - 1])
            <= metering._step_ceiling(rules.max_power_kw, f.pace, false)
            or rules.max_power_kw is null and f.pace is null
                and 2 * (vals[k] - f.kwh) < f.kwh - low
        then
            return case when 2 * greatest(climbed, vals[k] - low) > fall then i + k - 1 end;
        end if;
    end loop;
    return null;
end
$$;

-- A drop is a dip if it is taken back. Else it is a wrap or a daily register's new start, if the
-- meter has those and the step is possible, or a reset.
create or replace function metering._rule_on_drop(
    rules metering._meter_rules, f metering.footing, c metering.curve, i integer, last integer
) returns metering.ruling language plpgsql stable as $$
declare
    kwh double precision := c.vals[i];
    wraps_at double precision := rules.wraps_at_kwh * rules.multiplier;
    reach integer := least(metering._reach(c.times, metering._end_of_flat(c.vals, i)), last);
    back integer := metering._way_back(rules, f, c, i, reach, f.kwh - kwh, 0);
    rise double precision := case
        when rules.register = 'daily' and 2 * kwh < f.kwh and kwh >= 0 then metering._rise(0, kwh)
        when f.kwh - kwh > wraps_at / 2 and f.kwh <= wraps_at
            then metering._rise(f.kwh, wraps_at) + metering._rise(0, kwh)
    end;
    weighed record;
begin
    if back is not null then
        return ('dip'::text, back, null, null, false, back, null)::metering.ruling;
    elsif rise >= 0 then
        weighed := metering._weigh(rules, f, c, i, rise, f.pace is not null);
        return (
            case when weighed.possible then 'counted' else 'reset' end, i + 1,
            case when weighed.possible then rise end, null, false, greatest(reach, weighed.looked),
            case when weighed.looked > cardinality(c.vals) then kwh else f.kwh - 1e-6 end
        )::metering.ruling;
    end if;
    return ('reset'::text, i + 1, null, null, false, reach, f.kwh - 1e-6)::metering.ruling;
end
$$;

-- A step that is not taken back counts if it is possible.
create or replace function metering._rule_on_size(
    rules metering._meter_rules, f metering.footing, c metering.curve, i integer,
    rise double precision, is_suspect boolean, looked integer
) returns metering.ruling language plpgsql immutable as $$
declare
    weighed record := metering._weigh(rules, f, c, i, rise, is_suspect);
begin
    return (
        case when weighed.possible then 'counted' else 'jump' end, i + 1,
        case when weighed.possible then rise end, null, not weighed.possible,
        greatest(looked, weighed.looked),
        case
            when weighed.looked > cardinality(c.vals) then c.vals[i] else 'infinity'
        end
    )::metering.ruling;
end
$$;

-- A rise is a spike if the register falls back to between the footing and it, but not to zero, and
-- the rise was abrupt or over half of that fall. `fell` is the index of the first lower reading.
create or replace function metering._rule_on_rise(
    rules metering._meter_rules, f metering.footing, c metering.curve, i integer, last integer,
    fell integer
) returns metering.ruling language plpgsql stable as $$
declare
    kwh double precision := c.vals[i];
    rise double precision := metering._rise(f.kwh, kwh);
    kw double precision := metering._pace(rise, f.changed_at, c.times[i]);
    is_suspect boolean := metering._touches_zero(f.kwh, kwh);
    is_abrupt boolean := kw > metering._step_ceiling(rules.max_power_kw, f.pace, is_suspect);
    reach integer := least(last, metering._reach(
        c.times, case when is_abrupt then metering._end_of_flat(c.vals, i) else i end
    ));
    back integer;
    searched boolean;
    ruling metering.ruling;
begin
    if fell <= reach and (
        is_abrupt and f.pace is not null
        or 2 * (kwh - f.kwh) > c.vals[fell - 1] - greatest(c.vals[fell], f.kwh)
    ) then
        searched := c.vals[fell] < f.kwh;
        back := case when not searched then fell else metering._way_back(
            rules, f, c, fell, reach, c.vals[fell - 1] - c.vals[fell], kwh - f.kwh
        ) end;
    end if;
    if c.vals[back] < kwh and c.vals[back] <> 0 then
        return (
            'spike'::text, back, null, null,
            kw > metering._step_ceiling(rules.max_power_kw, f.pace, false), back, null
        )::metering.ruling;
    elsif is_abrupt or searched then
        ruling := metering._rule_on_size(rules, f, c, i, rise, is_suspect, reach);
        ruling.watch_kwh := least(ruling.watch_kwh, case when searched then f.kwh - 1e-6 end);
        ruling.kind := case when is_abrupt then ruling.kind else 'plain' end;
        return ruling;
    end if;
    return (null, i + 1, rise, null, null, null, null)::metering.ruling;
end
$$;

-- A net register may go either way, so only an impossible step can start a glitch.
create or replace function metering._rule_on_net(
    rules metering._meter_rules, f metering.footing, c metering.curve, i integer, last integer
) returns metering.ruling language plpgsql stable as $$
declare
    rise double precision := metering._rise(f.kwh, c.vals[i]);
    reach integer := least(metering._reach(c.times, metering._end_of_flat(c.vals, i)), last);
    ruling metering.ruling := metering._rule_on_size(
        rules, f, c, i, rise, metering._touches_zero(f.kwh, c.vals[i]), reach
    );
    back integer;
begin
    ruling.watch_kwh := '-infinity';
    select u.n + i into back
    from unnest(c.vals[i + 1:reach], c.times[i + 1:reach]) with ordinality u (kwh, time, n)
    cross join metering._rise(f.kwh, u.kwh) r (step)
    where (ruling.impossible or f.pace is null and u.n + i = metering._end_of_flat(c.vals, i) + 1)
        and 2 * abs(r.step) < abs(rise) and metering._pace(r.step, f.changed_at, u.time)
            <= metering._step_ceiling(rules.max_power_kw, f.pace, false)
    limit 1;
    if back is null then
        return ruling;
    end if;
    return (
        case when rise < 0 then 'dip' else 'spike' end, back, null, null, ruling.impossible,
        greatest(back, ruling.looked), '-infinity'
    )::metering.ruling;
end
$$;

-- The first reading of a new day shows a new start if it is lower. If it comes hours after
-- midnight, it does so in any case.
create or replace function metering._rule_on_new_day(
    rules metering._meter_rules, f metering.footing, c metering.curve, i integer
) returns metering.ruling language plpgsql stable as $$
declare
    midnight timestamptz := (
        select d.starts from metering._days(rules.time_zone, c.times[i], c.times[i]) d
    );
    ruling metering.ruling;
begin
    if f.time < midnight and c.vals[i] >= 0
        and (c.vals[i] < f.kwh or c.times[i] >= midnight + interval '3 hours')
    then
        ruling := metering._rule_on_size(rules, f, c, i, metering._rise(0, c.vals[i]), false, i);
        ruling.starts := nullif(midnight, c.times[i]);
    end if;
    return ruling;
end
$$;

-- The next time after a moment at which a register may start afresh. No glitch reaches across it.
create or replace function metering._next_start(
    rules metering._meter_rules, seams metering.curve, moment timestamptz
) returns timestamptz language plpgsql stable as $$
begin
    return least(
        seams.times[width_bucket(moment, seams.times) + 1],
        (select d.ends from metering._days(rules.time_zone, moment, moment) d
            where rules.register = 'daily'),
        'infinity'
    );
end
$$;

-- The step into a replaced meter counts nothing. Where a scale starts or ends, either the unit has
-- changed, and the scaled readings join, or the ratio has, and the readings join as they were sent.
-- The smaller step tells which.
create or replace function metering._rule_on_seam(
    rules metering._meter_rules, ratios double precision[], f metering.footing, c metering.curve,
    i integer
) returns metering.ruling language plpgsql immutable as $$
declare
    rescaled double precision := f.kwh;
    ratio double precision;
    rise double precision;
begin
    if 0 = any(ratios) then
        return ('replaced'::text, i + 1, null, null, false, i, null)::metering.ruling;
    end if;
    foreach ratio in array ratios loop
        rescaled := metering._scaled(rescaled, ratio);
    end loop;
    rise := metering._rise(rescaled, c.vals[i]);
    if abs(rise) < abs(metering._rise(f.kwh, c.vals[i]))
        and (rise >= 0 or rules.register = 'net')
    then
        return metering._rule_on_size(rules, f, c, i, rise, false, i);
    end if;
    return null;
end
$$;

create or replace function metering._rule_on_step(
    rules metering._meter_rules, seams metering.curve, f metering.footing, c metering.curve,
    i integer, fell integer
) returns metering.ruling language plpgsql stable as $$
declare
    rise double precision := metering._rise(f.kwh, c.vals[i]);
    crossed double precision[] :=
        seams.vals[width_bucket(f.time, seams.times) + 1:width_bucket(c.times[i], seams.times)];
    stop timestamptz;
    last integer;
    ruling metering.ruling;
begin
    if cardinality(crossed) > 0 then
        ruling := metering._rule_on_seam(rules, crossed, f, c, i);
    end if;
    if ruling.kind is null and rules.register = 'daily' then
        ruling := metering._rule_on_new_day(rules, f, c, i);
    end if;
    if ruling.kind is not null then
        return ruling;
    end if;
    stop := metering._next_start(rules, seams, c.times[i]);
    if stop <= metering._last(c.times) then
        last := metering._count_before(stop, c.times);
    end if;
    return case
        when rules.register = 'net' and metering._pace(rise, f.changed_at, c.times[i])
            > metering._step_ceiling(
                rules.max_power_kw, f.pace, metering._touches_zero(f.kwh, c.vals[i])
            ) then metering._rule_on_net(rules, f, c, i, last)
        when rules.register = 'net' or rise = 0
            then (null, i + 1, rise, null, null, null, null)::metering.ruling
        when rise < 0 then metering._rule_on_drop(rules, f, c, i, last)
        else metering._rule_on_rise(rules, f, c, i, last, fell)
    end;
end
$$;
