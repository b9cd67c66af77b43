-- Totals are written in the transaction that stores the readings. Readings that plainly continue a
-- meter's history are added to its hours. Any others have the hours within their reach totalled
-- again from storage. Both make a stretch for _add_hours, and so give the same sums.

-- A stretch of a series alone, with its values corrected and its samples judged.
create or replace function metering._stretch(
    rules metering._meter_rules, st metering.meter_state, r metering.series
) returns metering.stretch language plpgsql stable as $$
declare
    s metering.stretch;
    corrections metering.correction[];
    most double precision := coalesce(rules.max_power_kw, metering._large_kw());
    judged record;
begin
    s.meter_id := rules.meter_id;
    s.time_zone := rules.time_zone;
    s.max_gap := rules.max_gap;
    s.times := r.times;
    s.since := r.times[1];
    s.until := metering._last(r.times);
    s.carried := 0;
    if st.is_corrected then
        corrections := metering._corrections(st, s.since, s.until);
    end if;
    if corrections is not null or rules.multiplier <> 1 then
        r := metering._corrected_series(r, rules.multiplier, corrections);
    end if;
    s.raw_in := metering._curve(r.times, r.energy_imported_kwh);
    s.raw_out := metering._curve(r.times, r.energy_exported_kwh);

    if most < any(r.active_power_kw) or -most > any(r.active_power_kw) then
        judged := metering._judge_samples(
            rules.max_power_kw, 'active_power_kw', r.times, r.active_power_kw, null
        );
        r.active_power_kw := judged.good;
        s.doubts := judged.doubts;
        s.large_at := judged.large_at;
    end if;
    s.power := metering._curve(r.times, r.active_power_kw);

    if cardinality(array_remove(r.interval_imported_kwh || r.interval_exported_kwh, null)) > 0 then
        s.interval_seconds := r.interval_seconds;
        select max(u.t + coalesce(u.seconds - 1e-6, 0) * interval '1 second') into s.until
        from unnest(r.times, r.interval_seconds) u (t, seconds);
        select
            i.good, e.good, s.doubts || i.doubts || e.doubts,
            greatest(s.large_at, i.large_at, e.large_at)
        into s.interval_in, s.interval_out, s.doubts, s.large_at
        from
            metering._judge_samples(
                rules.max_power_kw, 'interval_imported_kwh', r.times, r.interval_imported_kwh,
                r.interval_seconds
            ) i,
            metering._judge_samples(
                rules.max_power_kw, 'interval_exported_kwh', r.times, r.interval_exported_kwh,
                r.interval_seconds
            ) e;
    end if;
    return s;
end
$$;

-- The time, up to the meter's last reading, that a register has counted or is awaited for.
create or replace function metering._spoken_for(register metering.register, last_at timestamptz)
returns tstzrange language sql immutable as $$
    select case when register.good_at is null then 'empty' else tstzrange(
        register.covered_since,
        case when metering._is_awaited(register, last_at) then last_at else register.good_at end
    ) end
$$;

-- Completes a stretch with the verdicts on its registers, and the state that they have led to. A
-- net register's falls are the meter's export.
create or replace function metering._with_climbs(
    rules metering._meter_rules, st metering.meter_state, s metering.stretch,
    imported metering.verdict, exported metering.verdict
) returns metering.stretch language plpgsql immutable as $$
declare
    last_at timestamptz := greatest(st.last_at, metering._last(s.times));
begin
    s.climb_in := imported.climb;
    s.spoken_in := metering._spoken_for(st.imported, last_at);
    if rules.register = 'net' then
        s.climb_out := ((s.climb_in).times, imported.falls, (s.climb_in).holes)::metering.climb;
        s.spoken_out := s.spoken_in;
    else
        s.climb_out := exported.climb;
        s.spoken_out := metering._spoken_for(st.exported, last_at);
    end if;
    return s;
end
$$;

-- Whether a stretch that is later than the stored readings leaves every verdict on a register
-- standing, and changes nothing of which basis counts for an earlier time. `c` is its part of it.
create or replace function metering._follows_on(
    st metering.meter_state, register metering.register, s metering.stretch, c metering.curve,
    is_net boolean
) returns boolean language sql immutable as $$
    select (
        (s.power).times is not null and st.power_at < register.covered_since
        or case
            when c.times is null or not is_net and 0 = all(c.vals) then
                st.power_at > register.good_at and metering._is_awaited(register, st.last_at)
                and not metering._is_awaited(register, metering._last(s.times))
            else
                register.watch_kwh < any(c.vals) or register.watch_until < metering._last(c.times)
                or not is_net and register.zero_at > coalesce(register.good_at, '-infinity')
                or st.power_at > register.good_at and not metering._is_awaited(register, st.last_at)
                or st.interval_until >= coalesce(register.good_at, c.times[1])
        end
    ) is not true
$$;

-- Adds a stretch's own part to the meter's state: all but what judging its registers gives.
create or replace function metering._advance(
    st metering.meter_state, r metering.series, s metering.stretch
) returns metering.meter_state language plpgsql as $$
begin
    st.first_at := least(st.first_at, r.times[1]);
    st.hot_since := least(st.hot_since, r.times[1]);
    st.large_at := greatest(st.large_at, s.large_at);
    st.imported := metering._extended(st.imported, s.raw_in);
    st.exported := metering._extended(st.exported, s.raw_out);
    if metering._last(r.times) >= coalesce(st.last_at, '-infinity') then
        st.last_at := metering._last(r.times);
        st.last_values := metering._last_values(r);
    end if;
    if s.interval_seconds is not null or 0 < any(r.interval_seconds) then
        st := metering._note_intervals(st, r);
    end if;
    return st;
end
$$;

create or replace function metering._note_intervals(st metering.meter_state, s metering.series)
returns metering.meter_state language plpgsql as $$
begin
    with intervals as (
        select u.t, k.length, u.t + k.length as ends_at
        from unnest(s.times, s.interval_seconds) u (t, seconds)
        cross join lateral (select coalesce(u.seconds, 0) * interval '1 second') k (length)
    ), long as (
        insert into metering.long_interval (tenant_id, meter_id, ends_at, time)
        select st.tenant_id, st.meter_id, i.ends_at, i.t
        from intervals i
        where i.length > '24 hours'
        on conflict do nothing
    )
    select
        greatest(st.longest_interval, max(i.length) filter (where i.length <= '24 hours')),
        greatest(st.interval_until, max(i.ends_at))
    into st.longest_interval, st.interval_until
    from intervals i;
    return st;
end
$$;

-- Joins a stretch on to the readings before it, if all that it adds can simply be added to the
-- hours. Else the result's stretch is null. `st` is the meter's state before it.
create or replace function metering._continued(
    rules metering._meter_rules, inout st metering.meter_state, inout s metering.stretch
) language plpgsql as $$
declare
    is_net constant boolean := rules.register = 'net';
    imported metering.verdict;
    exported metering.verdict;
begin
    if s.since <= st.last_at or s.doubts is not null or s.large_at is not null
        or s.since <= st.large_at + metering._glitch_span()
        or not metering._follows_on(st, st.imported, s, s.raw_in, is_net)
        or not (is_net or metering._follows_on(st, st.exported, s, s.raw_out, false))
        or s.interval_seconds is not null and st.power_at is not null
            and array_position(s.interval_seconds, null) is not null
        or (s.power).times is not null
            and st.interval_until + interval '1 hour' > coalesce(st.power_at, s.since)
    then
        s := null;
        return;
    end if;

    if is_net or 0 <> any((s.raw_in).vals) then
        imported := metering._judge_register(
            rules, st, false, metering._footing(st.imported), s.raw_in
        );
    end if;
    if not is_net and 0 <> any((s.raw_out).vals) then
        exported := metering._judge_register(
            rules, st, true, metering._footing(st.exported), s.raw_out
        );
    end if;
    if coalesce(imported.doubts, exported.doubts) is not null then
        s := null;
        return;
    end if;

    if (imported.last).time is not null then
        st.imported := metering._standing_on(st.imported, imported);
    end if;
    if (exported.last).time is not null then
        st.exported := metering._standing_on(st.exported, exported);
    end if;
    if imported.checkpoints is not null then
        perform metering._add_checkpoints(st, false, imported.checkpoints);
    end if;
    if exported.checkpoints is not null then
        perform metering._add_checkpoints(st, true, exported.checkpoints);
    end if;
    s := metering._with_climbs(rules, st, s, imported, exported);
    if (s.power).times[1] - st.power_at <= s.max_gap then
        s.power := (st.power_at || (s.power).times, st.power_kw || (s.power).vals)::metering.curve;
        s.carried := 1;
    end if;
    st.power_at := coalesce(metering._last((s.power).times), st.power_at);
    st.power_kw := coalesce(metering._last((s.power).vals), st.power_kw);
    s.since := least(s.since, (s.climb_in).times[1], (s.climb_out).times[1], (s.power).times[1]);
end
$$;

-- The last readings of the registers for which power may have to stand in, by a later moment.
create or replace function metering._awaited_since(st metering.meter_state, moment timestamptz)
returns timestamptz[] language sql immutable as $$
    select array(
        select r.good_at
        from unnest(array[st.imported, st.exported]) r
        where moment > st.last_at and st.power_at > r.good_at
            and metering._is_awaited(r, st.last_at)
    )
$$;

-- Their tails must have been folded.
create or replace function metering._save_states(states metering.meter_state[])
returns void language plpgsql as $$
begin
    update metering.meter_state m set
        first_at = n.first_at, last_at = n.last_at, last_values = n.last_values,
        power_at = n.power_at, power_kw = n.power_kw, longest_interval = n.longest_interval,
        imported = n.imported, exported = n.exported, hot_since = n.hot_since,
        interval_until = n.interval_until, large_at = n.large_at, stale_from = n.stale_from,
        open_hour = n.open_hour, tail = null
    from unnest(states) n
    where m.tenant_id = n.tenant_id and m.meter_id = n.meter_id;
end
$$;

-- Brings totals, gaps and state up to date with series that have just been stored. Each is in
-- time order, and its meter is locked.
create or replace function metering._total(tenant_id integer, batch metering.series[])
returns void language plpgsql as $$
declare
    work record;
    st metering.meter_state;
    stretch metering.stretch;
    joined record;
    states metering.meter_state[];
    redone record;
    continued metering.stretch[];
    replaced metering.stretch[];
begin
    perform metering._fold_tails(tenant_id, array(select s.meter_id from unnest(batch) s));
    for work in
        select s as series, row(r.*)::metering._meter_rules as rules,
            row(m.*)::metering.meter_state as state
        from unnest(batch) s
        cross join metering._state(tenant_id, s.meter_id) m
        join metering._meter_rules r on r.tenant_id = m.tenant_id and r.meter_id = m.meter_id
    loop
        st := work.state;
        stretch := metering._stretch(work.rules, st, work.series);
        if metering._may_change_gaps(st.last_at, stretch.times, stretch.max_gap) then
            perform metering._note_gaps(st, work.series, stretch.max_gap);
        end if;
        joined := metering._continued(work.rules, st, stretch);
        if (joined.s).meter_id is not null then
            continued := array_append(continued, joined.s);
            st := metering._advance(joined.st, work.series, stretch);
        else
            if st.stale_from is not null then
                st := metering._catch_up(tenant_id, st.meter_id);
            end if;
            redone := metering._restretch_around(
                work.rules, metering._advance(st, work.series, stretch),
                stretch.times || metering._awaited_since(st, metering._last(stretch.times))
            );
            st := redone.st;
            replaced := array_append(replaced, redone.s);
        end if;
        st.open_hour := metering._open_hour(work.rules, st);
        states := array_append(states, st);
        if cardinality(replaced) = 100 then
            perform metering._replace_hours(tenant_id, replaced);
            replaced := null;
        end if;
    end loop;

    if replaced is not null then
        perform metering._replace_hours(tenant_id, replaced);
    end if;
    if continued is not null then
        perform metering._add_hours(tenant_id, continued);
        perform metering._sum_days(tenant_id, continued);
    end if;
    perform metering._save_states(states);
end
$$;
