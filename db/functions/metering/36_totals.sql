-- Totals are written in the transaction that stores the readings. Readings that continue a
-- meter's history are added to its hours. Any others have the hours within their reach totalled
-- again from storage. Both go through _add_hours, and so give the same sums.

-- A stretch that holds a series alone, and covers its own times.
create or replace function metering._stretch(
    rules metering._meter_rules, longest_interval interval, s metering.series
) returns metering.stretch language plpgsql stable as $$
declare
    stretch metering.stretch;
begin
    stretch := (
        rules.meter_id, rules.time_zone, rules.max_gap, longest_interval,
        s.times[1], metering._last(s.times), s.times, null, null, null,
        metering._curve(s.times, s.active_power_kw), 0,
        metering._curve(s.times, s.energy_imported_kwh),
        metering._curve(s.times, s.energy_exported_kwh), null, null
    );
    if cardinality(array_remove(s.interval_imported_kwh || s.interval_exported_kwh, null)) > 0 then
        stretch.interval_in := s.interval_imported_kwh;
        stretch.interval_out := s.interval_exported_kwh;
        stretch.interval_seconds := s.interval_seconds;
        stretch.until := stretch.until + longest_interval;
    end if;
    return stretch;
end
$$;

-- The stretch joined on to the readings before it.
create or replace function metering._continued(st metering.meter_state, s metering.stretch)
returns metering.stretch language plpgsql stable as $$
begin
    s.climb_in := metering._continued_climb(st.imported, s.raw_in);
    s.climb_out := metering._continued_climb(st.exported, s.raw_out);
    if (s.power).times[1] - st.power_at <= s.max_gap then
        s.power := (st.power_at || (s.power).times, st.power_kw || (s.power).vals)::metering.curve;
        s.carried := 1;
    end if;
    s.since := least(s.since, (s.climb_in).times[1], (s.climb_out).times[1], (s.power).times[1]);
    return s;
end
$$;

create or replace function metering._longest_interval(st metering.meter_state, s metering.series)
returns interval language plpgsql immutable as $$
begin
    if date_part('epoch', st.longest_interval) < any(s.interval_seconds) then
        return (select max(seconds) from unnest(s.interval_seconds) seconds) * interval '1 second';
    end if;
    return st.longest_interval;
end
$$;

create or replace function metering._advance(
    st metering.meter_state, s metering.series, stretch metering.stretch
) returns metering.meter_state language plpgsql immutable as $$
declare
    n integer := cardinality(s.times);
begin
    st.first_at := least(st.first_at, s.times[1]);
    st.hot_since := least(st.hot_since, s.times[1]);
    st.longest_interval := stretch.longest_interval;
    st.imported := metering._advance_register(st.imported, stretch.raw_in);
    st.exported := metering._advance_register(st.exported, stretch.raw_out);
    if s.times[n] >= coalesce(st.last_at, '-infinity') then
        st.last_at := s.times[n];
        st.last_values := array[
            s.active_power_kw[n], s.reactive_power_kvar[n], s.apparent_power_kva[n],
            s.power_factor[n], s.voltage_v[n], s.frequency_hz[n], s.energy_imported_kwh[n],
            s.energy_exported_kwh[n], s.interval_imported_kwh[n], s.interval_exported_kwh[n],
            s.interval_seconds[n]
        ];
    end if;
    if metering._last((stretch.power).times) >= coalesce(st.power_at, '-infinity') then
        st.power_at := metering._last((stretch.power).times);
        st.power_kw := metering._last((stretch.power).vals);
    end if;
    return st;
end
$$;

-- The times whose register energy may change through new readings from `since` to `until`: as
-- far as the next good reading, or further where a drop is near. Where that is far and all the
-- new times are known, the verdicts without them show how far the change really goes.
create or replace function metering._register_reach(
    st metering.meter_state, exported boolean, since timestamptz, until timestamptz,
    new_times timestamptz[], out reach tstzrange, out unsettled boolean
) language plpgsql as $$
declare
    judged record := metering._judge_register(st, exported, since, until);
    good timestamptz[] := (judged.good).times;
    good_before timestamptz[];
begin
    unsettled := judged.unsettled;
    reach := metering._widened(
        since, until, good, case when judged.has_drop then metering._glitch_reach() else 1 end,
        judged.first_at
    );
    if judged.has_drop and new_times is not null
        and upper(reach) - lower(reach) > until - since + interval '24 hours'
    then
        judged := metering._judge_register(st, exported, since, until, new_times);
        good_before := (judged.good).times;
        select reach * metering._widened(least(min(c.t), since), greatest(max(c.t), until), good, 1)
        into reach
        from (select t from unnest(good || good_before) t group by t having count(*) = 1) c
        where c.t <@ reach;
    end if;
end
$$;

-- A range, widened by so many of the sorted times on each side. Where too few come before it, it
-- starts at `fallback`.
create or replace function metering._widened(
    since timestamptz, until timestamptz, times timestamptz[], by_count integer,
    fallback timestamptz default null
) returns tstzrange language sql stable as $$
    select tstzrange(
        least(
            since, coalesce(times[metering._count_before(since, times) - by_count + 1], fallback)
        ),
        greatest(until, times[least(width_bucket(until, times) + by_count, cardinality(times))]),
        '[]'
    )
$$;

-- Totals the hours from the one holding `since` to the one holding `until` again, from storage.
create or replace function metering._retotal(
    rules metering._meter_rules, st metering.meter_state, since timestamptz, until timestamptz
) returns void language plpgsql as $$
declare
    s metering.stretch;
begin
    select h.starts into since from metering._hours(rules.time_zone, since, since) h;
    select h.ends - interval '1 microsecond' into until
    from metering._hours(rules.time_zone, until, until) h;
    s := metering._stretch(rules, st.longest_interval, metering._read_series(
        st.tenant_id, st.meter_id, since - greatest(rules.max_gap, st.longest_interval),
        least(until + rules.max_gap, st.last_at) + interval '1 microsecond'
    ));
    s.since := since;
    s.until := until;
    s.climb_in := metering._climb(
        (metering._judge_register(st, false, since, until)).good, rules.wraps_at_kwh
    );
    s.climb_out := metering._climb(
        (metering._judge_register(st, true, since, until)).good, rules.wraps_at_kwh
    );

    delete from metering.hour h
    where h.tenant_id = st.tenant_id and h.meter_id = st.meter_id
        and h.hour between since and until;
    delete from metering.day d
    where d.tenant_id = st.tenant_id and d.meter_id = st.meter_id and d.day = any(array(
        select c.day from metering._days(rules.time_zone, since, until) c
    ));
    perform metering._add_hours(st.tenant_id, array[s]);
    perform metering._sum_days(st.tenant_id, array[s]);
end
$$;

-- Totals again all that new readings can have changed, and returns the meter's state. Readings
-- more than a day apart are taken separately, so that one old row does not cost all history.
create or replace function metering._retotal_around(
    rules metering._meter_rules, st metering.meter_state, s metering.stretch, all_new boolean
) returns metering.meter_state language plpgsql as $$
declare
    island tstzrange;
    changed record;
    stale tstzmultirange := tstzmultirange();
    exported boolean;
    register metering.register;
    raw metering.curve;
    padding interval := case when (s.power).times is null then '0' else rules.max_gap end;
begin
    for island in
        select tstzrange(lower(i), upper(i) - interval '24 hours', '[]')
        from unnest(
            (select range_agg(tstzrange(t, t + interval '24 hours', '[]')) from unnest(s.times) t)
        ) i
    loop
        stale := stale + multirange(tstzrange(
            lower(island) - padding, upper(island) + greatest(padding, st.longest_interval), '[]'
        ));
        foreach exported in array array[false, true] loop
            register := case when exported then st.exported else st.imported end;
            raw := case when exported then s.raw_out else s.raw_in end;
            -- Zeros after the last other reading change nothing yet.
            continue when (lower(island) <= register.last_at) is not true or raw.times is null
                or width_bucket(upper(island), raw.times)
                    = metering._count_before(lower(island), raw.times);
            changed := metering._register_reach(
                st, exported, lower(island), upper(island), case when all_new then s.times end
            );
            stale := stale + multirange(changed.reach);
            register.unsettled := coalesce(changed.unsettled, register.unsettled);
            st.imported := case when exported then st.imported else register end;
            st.exported := case when exported then register else st.exported end;
        end loop;
    end loop;
    perform metering._retotal(rules, st, lower(span), upper(span)) from unnest(stale) span;
    return st;
end
$$;

-- Brings totals, gaps and state up to date with series that have just been stored. Each is in
-- time order, and its meter is locked. all_new says that none of the readings was there in part.
create or replace function metering._total(
    tenant_id integer, batch metering.series[], all_new boolean default true
) returns void language plpgsql as $$
#variable_conflict use_variable
declare
    work record;
    st metering.meter_state;
    stretch metering.stretch;
    states metering.meter_state[];
    continued metering.stretch[];
begin
    for work in
        select s as series, r as rules, m as state
        from unnest(batch) s
        join metering._meter_rules r on r.tenant_id = tenant_id and r.meter_id = s.meter_id
        join metering.meter_state m on m.tenant_id = tenant_id and m.meter_id = s.meter_id
    loop
        st := work.state;
        stretch := metering._stretch(
            work.rules, metering._longest_interval(st, work.series), work.series
        );
        if metering._may_change_gaps(st.last_at, stretch.times, stretch.max_gap) then
            perform metering._note_gaps(st, work.series, stretch.max_gap);
        end if;
        if stretch.times[1] > coalesce(st.last_at, '-infinity')
            and metering._continues(st.imported, stretch.raw_in)
            and metering._continues(st.exported, stretch.raw_out)
        then
            continued := array_append(continued, metering._continued(st, stretch));
            st := metering._advance(st, work.series, stretch);
        else
            st := metering._retotal_around(
                work.rules, metering._advance(st, work.series, stretch), stretch, all_new
            );
        end if;
        states := array_append(states, st);
    end loop;

    perform metering._add_hours(tenant_id, continued);
    perform metering._sum_days(tenant_id, continued);
    update metering.meter_state m set
        first_at = n.first_at, last_at = n.last_at, last_values = n.last_values,
        power_at = n.power_at, power_kw = n.power_kw, longest_interval = n.longest_interval,
        imported = n.imported, exported = n.exported, hot_since = n.hot_since
    from unnest(states) n
    where m.tenant_id = tenant_id and m.meter_id = n.meter_id;
end
$$;

-- Totals the whole history of meters afresh, a week of readings at a time.
create or replace function metering._replay(tenant_id integer, meter_ids integer[])
returns void language plpgsql set jit = off set plan_cache_mode = force_generic_plan as $$
#variable_conflict use_variable
declare
    st metering.meter_state;
    since timestamptz;
    s metering.series;
begin
    perform metering._lock_meters(tenant_id, meter_ids);
    delete from metering.hour t where t.tenant_id = tenant_id and t.meter_id = any(meter_ids);
    delete from metering.day t where t.tenant_id = tenant_id and t.meter_id = any(meter_ids);
    delete from metering.gap t where t.tenant_id = tenant_id and t.meter_id = any(meter_ids);
    for st in
        select m.* from metering.meter_state m
        where m.tenant_id = tenant_id and m.meter_id = any(meter_ids)
    loop
        update metering.meter_state m set
            first_at = null, last_at = null, last_values = null, power_at = null, power_kw = null,
            longest_interval = '0', imported = null, exported = null
        where m.tenant_id = tenant_id and m.meter_id = st.meter_id;
        for since in select generate_series(st.first_at, st.last_at, interval '168 hours') loop
            s := metering._read_series(tenant_id, st.meter_id, since, since + interval '168 hours');
            continue when s.times is null;
            perform metering._total(tenant_id, array[s]);
        end loop;
    end loop;
end
$$;
