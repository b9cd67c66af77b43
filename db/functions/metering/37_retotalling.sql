-- Totalling hours again from storage.

-- A stretch of all the stored readings that bear on some hours, but for the registers' verdicts.
create or replace function metering._read_stretch(
    rules metering._meter_rules, st metering.meter_state, hours tstzrange
) returns metering.stretch language plpgsql as $$
declare
    margin interval := metering._sample_reach(st)
        + case when st.power_at is null then '0' else rules.max_gap end;
    since timestamptz := lower(hours) - margin - st.longest_interval;
    r metering.series := metering._read_series(
        st.tenant_id, st.meter_id, since,
        least(upper(hours) + margin, st.last_at) + interval '1 microsecond'
    );
    long metering.reading[];
    s metering.stretch;
begin
    if st.interval_until is not null then
        select array_agg(k::metering.reading order by k.time) into long
        from metering.long_interval i
        cross join metering._read_at(st.tenant_id, st.meter_id, array[i.time]) k
        where i.tenant_id = st.tenant_id and i.meter_id = st.meter_id
            and i.ends_at > lower(hours) and i.time < since;
    end if;
    if long is not null then
        r := metering._series(
            long || array(select k::metering.reading from metering._rows(st.tenant_id, array[r]) k)
        );
    end if;
    s := metering._stretch(rules, st, r);
    s.since := lower(hours);
    s.until := upper(hours) - interval '1 microsecond';
    return s;
end
$$;

-- How far a large sample can sway the verdict on another, or an amount the use of power.
create or replace function metering._sample_reach(st metering.meter_state)
returns interval language sql immutable as $$
    select case
        when st.large_at is not null then metering._glitch_span()
        when st.power_at is not null and st.interval_until is not null then '1 hour'
        else '0'
    end
$$;

-- A range, widened to the samples of power on either side of it that are near enough to count.
create or replace function metering._to_next_samples(s metering.stretch, span tstzrange)
returns tstzrange language sql stable as $$
    select tstzrange(
        greatest(lower(span) - s.max_gap, coalesce(
            (s.power).times[metering._count_before(lower(span), (s.power).times)], lower(span)
        )),
        least(upper(span) + s.max_gap, coalesce(
            (s.power).times[width_bucket(upper(span), (s.power).times) + 1], upper(span)
        )),
        '[]'
    )
$$;

-- The state with its latest good sample of power, once a stretch has been judged.
create or replace function metering._with_last_power(
    rules metering._meter_rules, st metering.meter_state, s metering.stretch
) returns metering.meter_state language plpgsql as $$
declare
    i integer := width_bucket(s.until, (s.power).times);
    earlier timestamptz;
begin
    if st.power_at > s.until then
        return st;
    elsif (s.power).times[i] >= s.since then
        st.power_at := (s.power).times[i];
        st.power_kw := (s.power).vals[i];
    elsif st.power_at >= s.since then
        select max(h.hour) into earlier
        from metering.hour h
        where h.tenant_id = st.tenant_id and h.meter_id = st.meter_id and h.hour < s.since
            and h.power_samples > 0;
        st.power_at := earlier;
        st.power_kw := null;
        if earlier is not null then
            return metering._with_last_power(rules, st, metering._read_stretch(
                rules, st, metering._whole_hours(rules.time_zone, earlier, earlier)
            ));
        end if;
    end if;
    return st;
end
$$;

-- Puts stretches of whole hours, one for each meter, in place of those hours and their days.
create or replace function metering._replace_hours(tenant_id integer, stretches metering.stretch[])
returns void language plpgsql as $$
declare
    s metering.stretch;
begin
    foreach s in array stretches loop
        delete from metering.hour h
        where h.tenant_id = _replace_hours.tenant_id and h.meter_id = s.meter_id
            and h.hour between s.since and s.until;
        delete from metering.day d
        where d.tenant_id = _replace_hours.tenant_id and d.meter_id = s.meter_id
            and d.day = any(array(
                select c.day from metering._days(s.time_zone, s.since, s.until) c
            ));
    end loop;
    perform metering._add_hours(tenant_id, stretches);
    perform metering._flag_hours(tenant_id, stretches);
    perform metering._sum_days(tenant_id, stretches);
end
$$;

-- Judges again all that a change of the readings from `since` to `until` can have changed, and
-- gives the stretch for _replace_hours. The meter's state must already know of those readings.
-- `likely` is a guess at the span from the reading before them to the one after, which can save
-- reading and judging twice.
create or replace function metering._restretch(
    rules metering._meter_rules, inout st metering.meter_state, since timestamptz,
    until timestamptz, likely tstzrange, out s metering.stretch
) language plpgsql as $$
declare
    changed tstzrange := tstzrange(since, until, '[]');
    stale tstzrange := tstzrange(since - metering._sample_reach(st), greatest(
        until + st.longest_interval, (
            select max(i.ends_at) from metering.long_interval i
            where i.tenant_id = st.tenant_id and i.meter_id = st.meter_id and i.ends_at > since
                and i.time <@ changed
        )
    ) + metering._sample_reach(st), '[]');
    hours tstzrange := metering._whole_hours(
        rules.time_zone, least(lower(stale), lower(likely)), greatest(upper(stale), upper(likely))
    );
    imported record;
    exported record;
begin
    s := metering._read_stretch(rules, st, hours);
    stale := metering._to_next_samples(s, stale);
    loop
        imported := metering._rejudge(rules, st, false, changed, hours, s.raw_in);
        exported := metering._rejudge(rules, st, true, changed, hours, s.raw_out);
        st.imported := imported.register;
        st.exported := exported.register;
        stale := range_merge(stale, range_merge(imported.stale, exported.stale));
        exit when stale <@ hours;
        hours := range_merge(
            hours, metering._whole_hours(rules.time_zone, lower(stale), upper(stale))
        );
        s := metering._read_stretch(rules, st, hours);
        exit when hours <@ imported.judged and hours <@ exported.judged;
    end loop;
    s := metering._with_climbs(rules, st, s, imported.verdict, exported.verdict);
    perform metering._replace_findings(
        st, '{active_power_kw,interval_imported_kwh,interval_exported_kwh}', hours, s.doubts
    );
    st := metering._with_last_power(rules, st, s);
end
$$;

-- The same for new readings at some times. Those more than a day apart are taken separately, so
-- that one old row does not cost all history. It gives the last stretch, and writes the others.
create or replace function metering._restretch_around(
    rules metering._meter_rules, inout st metering.meter_state, times timestamptz[],
    out s metering.stretch
) language plpgsql as $$
declare
    spacing interval := least(greatest(times[2] - times[1], '0'), '15 minutes');
    island record;
    likely tstzrange;
    redone record;
begin
    for island in
        select lower(i) as since, upper(i) - interval '24 hours' as until
        from unnest(
            (select range_agg(tstzrange(t, t + interval '24 hours', '[]')) from unnest(times) t)
        ) i
    loop
        perform metering._replace_hours(st.tenant_id, array[s]) where s.meter_id is not null;
        -- A register's rise is spread over the gaps next to the readings.
        select tstzrange(
            least(island.since - spacing, min(g.started_at)),
            greatest(island.until + spacing, max(g.ended_at)), '[]'
        ) into likely
        from metering.gap g
        where g.tenant_id = st.tenant_id and g.meter_id = st.meter_id
            and g.ended_at between island.since and island.until + interval '24 hours'
            and g.started_at between island.since - interval '24 hours' and island.until
            and g.started_at >= (st.imported).first_at and g.ended_at <= (st.imported).last_at;
        redone := metering._restretch(rules, st, island.since, island.until, likely);
        st := redone.st;
        s := redone.s;
    end loop;
end
$$;

-- Deletes all that follows from the readings of meters.
create or replace function metering._delete_totals(tenant_id integer, meter_ids integer[])
returns void language plpgsql as $$
begin
    delete from metering.hour t
    where t.tenant_id = _delete_totals.tenant_id and t.meter_id = any(meter_ids);
    delete from metering.day t
    where t.tenant_id = _delete_totals.tenant_id and t.meter_id = any(meter_ids);
    delete from metering.gap t
    where t.tenant_id = _delete_totals.tenant_id and t.meter_id = any(meter_ids);
    delete from metering.finding t
    where t.tenant_id = _delete_totals.tenant_id and t.meter_id = any(meter_ids);
    delete from metering.checkpoint t
    where t.tenant_id = _delete_totals.tenant_id and t.meter_id = any(meter_ids);
    delete from metering.long_interval t
    where t.tenant_id = _delete_totals.tenant_id and t.meter_id = any(meter_ids);
end
$$;

-- Totals the whole history of meters afresh, a week of readings at a time.
create or replace function metering._replay(tenant_id integer, meter_ids integer[])
returns void language plpgsql set plan_cache_mode = force_generic_plan as $$
declare
    st metering.meter_state;
    blank metering.meter_state;
    since timestamptz;
    s metering.series;
    known metering.finding[];
begin
    perform metering._lock_meters(tenant_id, meter_ids);
    known := array(
        select row(f.*)::metering.finding from metering.finding f
        where f.tenant_id = _replay.tenant_id and f.meter_id = any(meter_ids)
    );
    perform metering._delete_totals(tenant_id, meter_ids);
    for st in
        select m.* from metering.meter_state m
        where m.tenant_id = _replay.tenant_id and m.meter_id = any(meter_ids)
    loop
        blank.tenant_id := tenant_id;
        blank.meter_id := st.meter_id;
        blank.longest_interval := '0';
        blank.hot_since := st.hot_since;
        perform metering._save_states(array[blank]);
        for since in select generate_series(st.first_at, st.last_at, interval '168 hours') loop
            s := metering._read_series(tenant_id, st.meter_id, since, since + interval '168 hours');
            continue when s.times is null;
            perform metering._total(tenant_id, array[s]);
        end loop;
    end loop;
    update metering.finding f set found_at = k.found_at
    from unnest(known) k
    where (f.tenant_id, f.meter_id, f.field, f.time, f.kind)
        = (k.tenant_id, k.meter_id, k.field, k.time, k.kind);
end
$$;

-- Locks a meter and gives its state.
create or replace function metering._locked_state(tenant_id integer, meter_id integer)
returns metering.meter_state language plpgsql as $$
declare
    st metering.meter_state;
begin
    select m.* into st from metering.meter_state m
    where m.tenant_id = _locked_state.tenant_id and m.meter_id = _locked_state.meter_id
    for no key update;
    return st;
end
$$;

-- Totals a span of a locked meter again, after what its readings mean has changed.
create or replace function metering._retotal_span(
    rules metering._meter_rules, st metering.meter_state, since timestamptz, until timestamptz
) returns metering.meter_state language plpgsql as $$
declare
    r metering.series := metering._read_series(
        st.tenant_id, st.meter_id, since, least(until, st.last_at) + interval '1 microsecond'
    );
    hot_since timestamptz := st.hot_since;
    redone record;
    former metering.day[];
begin
    if r.times is not null then
        st := metering._advance(st, r, metering._stretch(rules, st, r));
        st.hot_since := hot_since;
    end if;
    redone := metering._restretch(rules, st, since, until, null);
    former := case when st.stale_from is not null then metering._days_of(st, redone.s) end;
    perform metering._replace_hours(st.tenant_id, array[redone.s]);
    if former is not null then
        perform metering._note_revisions(st, former, metering._days_of(st, redone.s));
    end if;
    return redone.st;
end
$$;
