-- Which readings of a cumulative register are good. The verdict on a reading depends only on the
-- readings near it, never on the order of arrival, so a late row changes only its surroundings.

-- The most readings in a row that can be one glitch.
create or replace function metering._longest_glitch()
returns integer language sql immutable as $$
    select 12
$$;

-- A reading can sway the verdict on no more than this many good readings to either side.
create or replace function metering._glitch_reach()
returns integer language sql immutable as $$
    select 2 * metering._longest_glitch() + 6
$$;

-- Leaves out each excursion: up to `longest` readings that all lie below the reading before them
-- or above the reading after them, while those two are in order. One step must make up more than
-- half of the drop, since a register that climbs back little by little was reset.
create or replace function metering._without_excursions(
    times timestamptz[], vals double precision[], longest integer, dips_only boolean
) returns metering.curve language plpgsql immutable as $$
begin
    return (
        with starts as (
            select distinct p
            from generate_series(2, cardinality(vals)) d
            cross join generate_series(
                case when dips_only then d - 1 else d - longest - 1 end, d - 1
            ) p
            where vals[d] < vals[d - 1] and p >= 1
        ), ignored as (
            select generate_series(s.p + 1, q - 1) as i
            from starts s
            cross join generate_series(s.p + 2, s.p + longest + 1) q
            where case when vals[q] >= vals[s.p] then (
                select bool_and(
                    i = q or vals[i] < vals[s.p] or (not dips_only and vals[i] > vals[q])
                )
                    and 2 * max(vals[i] - vals[i - 1]) > max(vals[i - 1] - vals[i])
                from generate_series(s.p + 1, q) i
            ) end
        )
        select (
            array_agg(times[k.i] order by k.i), array_agg(vals[k.i] order by k.i)
        )::metering.curve
        from (select generate_subscripts(vals, 1) except select g.i from ignored g) k (i)
    );
end
$$;

-- Single glitches go first, and dips before spikes, so that a good reading between two glitches
-- is not taken for one.
create or replace function metering._without_glitches(c metering.curve)
returns metering.curve language plpgsql immutable as $$
declare
    longest integer;
    dips_only boolean;
begin
    foreach longest in array array[1, metering._longest_glitch()] loop
        foreach dips_only in array array[true, false] loop
            if not metering._has_drop(c.vals) then
                return c;
            end if;
            c := metering._without_excursions(c.times, c.vals, longest, dips_only);
        end loop;
    end loop;
    return c;
end
$$;

-- A register's readings in a range. A gateway that cannot reach its meter may send zeros for days,
-- so a zero counts only when the next reading is not one.
create or replace function metering._read_register(
    st metering.meter_state, exported boolean, since timestamptz, until timestamptz,
    omitted timestamptz[], out curve metering.curve, out first_at timestamptz
) language plpgsql as $$
declare
    found_times timestamptz[];
    found_vals double precision[];
begin
    select
        array_agg(n.time) filter (where n.counts), array_agg(n.kwh) filter (where n.counts),
        min(n.time)
    into found_times, found_vals, first_at
    from (
        select k.time, k.kwh, k.kwh <> 0 or lead(k.kwh) over (order by k.time) <> 0 as counts
        from (
            select
                r.time, case when exported then r.energy_exported_kwh else r.energy_imported_kwh end
            from metering._read(st.tenant_id, st.meter_id, since, until) r
            offset 0
        ) k (time, kwh)
        where abs(k.kwh) < 1e15 and omitted[width_bucket(k.time, omitted)] is distinct from k.time
    ) n;
    curve := (found_times, found_vals);
end
$$;

-- The range that holds `wanted` readings of a register before `since` and after `until`, found
-- from the counts in the hours. A bound is null where the history holds fewer.
create or replace function metering._register_bounds(
    st metering.meter_state, exported boolean, since timestamptz, until timestamptz, wanted integer,
    out lower_at timestamptz, out upper_at timestamptz
) language plpgsql as $$
declare
    register metering.register := case when exported then st.exported else st.imported end;
begin
    select c.hour into lower_at
    from (
        select h.hour, sum(case when exported then h.readings_out else h.readings_in end)
            over (order by h.hour desc rows unbounded preceding) as readings
        from metering.hour h
        where h.tenant_id = st.tenant_id and h.meter_id = st.meter_id
            and h.hour > register.first_at - interval '1 hour'
            and h.hour <= least(since - interval '1 hour', register.last_at)
    ) c
    where c.readings >= wanted
    order by c.hour desc
    limit 1;

    select c.hour + interval '1 hour' into upper_at
    from (
        select h.hour, sum(case when exported then h.readings_out else h.readings_in end)
            over (order by h.hour rows unbounded preceding) as readings
        from metering.hour h
        where h.tenant_id = st.tenant_id and h.meter_id = st.meter_id
            and h.hour > greatest(until, register.first_at - interval '1 hour')
            and h.hour <= register.last_at - interval '1 hour'
    ) c
    where c.readings >= wanted
    order by c.hour
    limit 1;
end
$$;

-- Before this, a register has only zeros that other zeros follow.
create or replace function metering._register_start(st metering.meter_state, exported boolean)
returns timestamptz language plpgsql as $$
declare
    register metering.register := case when exported then st.exported else st.imported end;
begin
    return coalesce((
        select h.hour
        from metering.hour h
        where h.tenant_id = st.tenant_id and h.meter_id = st.meter_id
            and h.hour <= register.first_at - interval '1 hour'
            and case when exported then h.readings_out else h.readings_in end is not null
        order by h.hour desc
        limit 1
    ), st.first_at);
end
$$;

-- A register's good readings from `since` to `until`, with enough on either side that the cut
-- cannot sway the verdicts within reach of that range. `unsettled` is null unless they run to the
-- register's end. Readings at the sorted times in `omitted` are taken to be absent.
create or replace function metering._judge_register(
    st metering.meter_state, exported boolean, since timestamptz, until timestamptz,
    omitted timestamptz[] default null,
    out good metering.curve, out first_at timestamptz, out has_drop boolean, out unsettled boolean
) language plpgsql as $$
declare
    register metering.register := case when exported then st.exported else st.imported end;
    margin integer := 2 * metering._glitch_reach();
    wanted integer := margin + 4;
    bounds record;
    loaded record;
    raw metering.curve;
    lower_at timestamptz;
begin
    if register.last_at is null then
        return;
    end if;
    loop
        bounds := metering._register_bounds(st, exported, since, until, wanted);
        lower_at := coalesce(bounds.lower_at, metering._register_start(st, exported));
        if until < lower_at then
            return;
        end if;
        loaded := metering._read_register(
            st, exported, lower_at,
            coalesce(bounds.upper_at, register.last_at + interval '1 microsecond'), omitted
        );
        raw := loaded.curve;
        good := metering._without_glitches(raw);
        exit when (bounds.lower_at is null or metering._count_before(since, good.times) >= margin)
            and (bounds.upper_at is null
                or cardinality(good.times) - width_bucket(until, good.times) >= margin)
            or good.times is null;
        wanted := wanted * 4;
    end loop;
    first_at := loaded.first_at;
    has_drop := metering._has_drop(raw.vals);
    if bounds.upper_at is null then
        unsettled := metering._has_drop(
            raw.vals[cardinality(raw.vals) - metering._glitch_reach():]
        );
    end if;
end
$$;

-- Good readings as a level that never falls. A drop counts nothing and is a reset, unless the
-- register wraps and the drop is most of its range.
create or replace function metering._climb(good metering.curve, wraps_at double precision)
returns metering.climb language plpgsql immutable as $$
begin
    if not metering._has_drop(good.vals) then
        return (good.times, good.vals, 1e9, null)::metering.climb;
    end if;
    return (
        with steps as (
            select u.t, u.n, round(u.v * 1e9) - round(coalesce(u.previous, u.v) * 1e9) as rise,
                u.previous - u.v > wraps_at / 2 and u.previous <= wraps_at as wrapped
            from unnest(good.times, good.vals, array_prepend(null, good.vals))
                with ordinality u (t, v, previous, n)
            where u.t is not null
        ), levels as (
            select s.t, s.rise < 0 and s.wrapped is not true as is_reset, sum(greatest(
                s.rise + case when s.wrapped then round(wraps_at * 1e9) else 0 end, 0
            )) over (order by s.n rows unbounded preceding) as level
            from steps s
        )
        select (
            array_agg(l.t), array_agg(l.level), 1, array_agg(l.t) filter (where l.is_reset)
        )::metering.climb
        from levels l
    );
end
$$;

-- Whether new readings, all later than the stored ones, leave every earlier verdict standing
-- and are themselves good or plain zeros.
create or replace function metering._continues(register metering.register, c metering.curve)
returns boolean language plpgsql immutable as $$
begin
    if c.vals is null or 0 = all(c.vals) then
        return true;
    elsif 0 = any(c.vals) or register.unsettled or c.vals[1] < register.last_kwh
        or register.zero_at > coalesce(register.last_at, '-infinity')
    then
        return false;
    end if;
    return not metering._has_drop(c.vals);
end
$$;

-- The climb of such readings, from the last one stored.
create or replace function metering._continued_climb(register metering.register, c metering.curve)
returns metering.climb language sql immutable as $$
    select case when 0 <> all(c.vals) then (
        array_remove(register.last_at || c.times, null),
        array_remove(register.last_kwh || c.vals, null), 1e9, null
    )::metering.climb end
$$;

create or replace function metering._advance_register(register metering.register, c metering.curve)
returns metering.register language plpgsql immutable as $$
declare
    zeros integer[] := array_positions(c.vals, 0::double precision);
    others double precision[] := array_remove(c.vals, 0::double precision);
    last_at timestamptz;
begin
    register.zero_at := greatest(register.zero_at, c.times[metering._last(zeros)]);
    if cardinality(others) > 0 then
        register.first_at := least(register.first_at, c.times[array_position(c.vals, others[1])]);
        last_at := c.times[metering._last(array_positions(c.vals, metering._last(others)))];
        if last_at >= coalesce(register.last_at, last_at) then
            register.last_at := last_at;
            register.last_kwh := metering._last(others);
        end if;
    end if;
    return register;
end
$$;
