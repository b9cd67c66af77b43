-- Live traffic is a row or two for each of many meters, nearly always plain and in the same hour as
-- the last. What such rows add is kept in the meter's state, which an ingest writes anyway. The
-- views add this tail to its hour and day, and it is folded into them before anything else happens.

create or replace view metering._hour_totals as
select
    h.tenant_id,
    h.meter_id,
    h.hour,
    h.samples + coalesce(t.samples, 0) as samples,
    h.power_samples + coalesce(t.power_samples, 0) as power_samples,
    greatest(h.basis, t.basis) as basis,
    coalesce(h.power_sum + t.power_sum, h.power_sum, t.power_sum) as power_sum,
    least(h.power_min, t.power_min) as power_min,
    greatest(h.power_max, t.power_max) as power_max,
    coalesce(h.energy_in, 0) + coalesce(t.energy_in, 0) as energy_in,
    coalesce(h.energy_out, 0) + coalesce(t.energy_out, 0) as energy_out,
    h.interpolated or h.samples = 0 as interpolated,
    h.has_reset,
    h.has_anomaly,
    case when t.energy_in is null then h.marks_in else metering._plus_marks(
        h.marks_in, metering._tail_marks(t.energy_in, t.marks_in, st.last_at - h.hour)
    ) end as marks_in,
    case when t.energy_out is null then h.marks_out else metering._plus_marks(
        h.marks_out, metering._tail_marks(t.energy_out, t.marks_out, st.last_at - h.hour)
    ) end as marks_out,
    tstzrange(st.first_at, greatest(st.last_at, st.interval_until)) as measured
from metering.hour h
join metering.meter_state st using (tenant_id, meter_id)
cross join lateral (select (case when h.hour = (st.open_hour).hour then st.tail end).*) t;

create or replace view metering._day_totals as
select
    d.tenant_id,
    d.meter_id,
    d.day,
    d.samples + coalesce(t.samples, 0) as samples,
    d.power_samples + coalesce(t.power_samples, 0) as power_samples,
    greatest(d.basis, t.basis) as basis,
    coalesce(d.power_sum + t.power_sum, d.power_sum, t.power_sum) as power_sum,
    least(d.power_min, t.power_min) as power_min,
    greatest(d.power_max, t.power_max) as power_max,
    d.energy_in + coalesce(t.energy_in, 0) as energy_in,
    d.energy_out + coalesce(t.energy_out, 0) as energy_out,
    d.interpolated,
    d.has_reset,
    d.has_anomaly,
    -- A tail only adds, so it can only raise the peak.
    greatest(d.peak, case when t.energy_in is not null then (
        select metering._peak_in_hour(metering._quartered(h.energy_in, h.marks_in), h.hour)
        from metering._hour_totals h
        where h.tenant_id = d.tenant_id and h.meter_id = d.meter_id and h.hour = (st.open_hour).hour
    ) end) as peak
from metering.day d
join metering.meter_state st using (tenant_id, meter_id)
cross join lateral (select (case when d.day = (st.open_hour).day then st.tail end).*) t;

-- Moves the tails of locked meters into their hours and days. The caller saves their states anew.
create or replace function metering._fold_tails(tenant_id integer, meter_ids integer[])
returns void language plpgsql as $$
begin
    with tails as (
        select
            st.tenant_id, st.meter_id, (st.open_hour).hour, (st.open_hour).day, (st.tail).*,
            st.last_at - (st.open_hour).hour as elapsed
        from unnest(meter_ids) id
        cross join metering._state(tenant_id, id) st
        where (st.tail).samples > 0
    ), hours as (
        update metering.hour h set
            samples = h.samples + t.samples, power_samples = h.power_samples + t.power_samples,
            basis = greatest(h.basis, t.basis),
            power_sum = metering._plus(h.power_sum, t.power_sum),
            power_min = least(h.power_min, t.power_min),
            power_max = greatest(h.power_max, t.power_max),
            energy_in = metering._plus(h.energy_in, t.energy_in),
            energy_out = metering._plus(h.energy_out, t.energy_out),
            marks_in = metering._plus_marks(
                h.marks_in, metering._tail_marks(t.energy_in, t.marks_in, t.elapsed)
            ),
            marks_out = metering._plus_marks(
                h.marks_out, metering._tail_marks(t.energy_out, t.marks_out, t.elapsed)
            )
        from tails t
        where h.tenant_id = t.tenant_id and h.meter_id = t.meter_id and h.hour = t.hour
        returning
            t.*,
            metering._peak_in_hour(metering._quartered(h.energy_in, h.marks_in), h.hour) as peak
    )
    update metering.day d set
        samples = d.samples + t.samples, power_samples = d.power_samples + t.power_samples,
        basis = greatest(d.basis, t.basis), power_sum = metering._plus(d.power_sum, t.power_sum),
        power_min = least(d.power_min, t.power_min), power_max = greatest(d.power_max, t.power_max),
        energy_in = metering._plus(d.energy_in, t.energy_in),
        energy_out = metering._plus(d.energy_out, t.energy_out), peak = greatest(d.peak, t.peak)
    from hours t
    where d.tenant_id = t.tenant_id and d.meter_id = t.meter_id and d.day = t.day;
end
$$;

-- A register's value, if its last reading is the meter's, is good, and waits on no later one.
create or replace function metering._current_kwh(register metering.register, last_at timestamptz)
returns double precision language sql immutable as $$
    select case
        when register.good_at = last_at and register.watch_until is null then register.last_kwh
    end
$$;

-- The hour of a meter's last reading, if rows in it can go to the tail. It ends with the UTC hour
-- at the latest, which is when a checkpoint is due.
create or replace function metering._open_hour(rules metering._meter_rules, st metering.meter_state)
returns metering.open_hour language plpgsql stable as $$
declare
    day date := (st.last_at at time zone rules.time_zone)::date;
    hour timestamptz := date_bin('1 hour', st.last_at, metering._day_start(day, rules.time_zone));
begin
    if rules.register = 'net' or st.stale_from is not null
        or upper(st.journalled) > st.last_at + interval '1 microsecond'
        or st.interval_until + interval '1 hour' > st.last_at
        or metering._is_awaited(st.imported, st.last_at)
            and metering._current_kwh(st.imported, st.last_at) is null
        or metering._is_awaited(st.exported, st.last_at)
            and metering._current_kwh(st.exported, st.last_at) is null
        or st.large_at + metering._glitch_span() >= st.last_at
        or (st.last_at + interval '1 hour') at time zone rules.time_zone
            <> (st.last_at - interval '1 hour') at time zone rules.time_zone + interval '2 hours'
    then
        return null;
    elsif st.is_corrected then
        if metering._corrections(st, st.last_at, null) is not null
            or st.last_at < any((metering._seams(st, null)).times)
        then
            return null;
        end if;
    end if;
    return (
        hour, day, least(
            least(hour, metering._utc_hour(st.last_at)) + interval '1 hour',
            metering._day_start(day + 1, rules.time_zone)
        ),
        rules.max_gap, rules.max_power_kw, rules.multiplier
    )::metering.open_hour;
end
$$;

-- Whether a register plainly goes on: by a step that needs no judging if it is current, and else
-- with no value or a zero.
create or replace function metering._goes_on(
    is_current boolean, before double precision, kwh double precision, seconds double precision,
    most_kw double precision
) returns boolean language sql immutable as $$
    select case
        when not is_current then coalesce(kwh, 0) = 0
        when greatest(abs(before), abs(kwh)) >= 1e15 then false
        else kwh = before
            or kwh - before between 1e-6 and most_kw * seconds / 3601 and kwh < 999 * before
    end
$$;

-- The register after n readings that plainly go on, of which reading c is the first at the last
-- one's value.
create or replace function metering._gone_on(
    r metering.register, times timestamptz[], vals double precision[], n integer, c integer
) returns metering.register language sql immutable as $$
    select case
        when vals[n] is null then r
        when vals[n] = 0 then (
            coalesce(r.first_at, times[1]), r.last_at, r.last_kwh, times[n], r.good_at,
            r.changed_at, r.pace, r.watch_kwh, r.watch_until, r.covered_since
        )::metering.register
        when vals[n] = r.last_kwh then (
            r.first_at, times[n], r.last_kwh, r.zero_at, times[n], r.changed_at, r.pace, null, null,
            r.covered_since
        )::metering.register
        else (
            r.first_at, times[n], vals[n], r.zero_at, times[n], times[c],
            case when c = 1 or vals[c - 1] = r.last_kwh
                then metering._pace(metering._rise(r.last_kwh, vals[n]), r.changed_at, times[c])
                else metering._pace(
                    metering._rise(vals[c - 1], vals[n]), times[array_position(vals, vals[c - 1])],
                    times[c]
                )
            end,
            null, null, r.covered_since
        )::metering.register
    end
$$;

-- Adds the series that plainly go on within their meters' open hours to the tails, and returns
-- those meters' ids, in order. Every row must have the same fields as the others of its series.
create or replace function metering._extend_tails(tenant_id integer, batch metering.series[])
returns integer[] language plpgsql as $$
declare
    taken integer[];
begin
    with plain as materialized (
        select
            c.tenant_id, c.meter_id, c.n, c.times[1] as first_at, c.times[c.n] as last_at,
            metering._last_values(s) as last_values, c.kw[c.n] as power_kw, a.power_samples,
            a.power_sum, a.power_min, a.power_max,
            case when a.power_in is not null then 3 end as basis,
            coalesce(metering._rise(c.from_in, c.kwh_in[c.n]), a.power_in) as energy_in,
            coalesce(metering._rise(c.from_out, c.kwh_out[c.n]), a.power_out) as energy_out,
            metering._gone_on(
                c.imported, c.times, c.kwh_in, c.n, array_position(c.kwh_in, c.kwh_in[c.n])
            ) as imported,
            metering._gone_on(
                c.exported, c.times, c.kwh_out, c.n, array_position(c.kwh_out, c.kwh_out[c.n])
            ) as exported,
            case when c.in_one_quarter then (c.tail).marks_in else metering._marked(
                (c.tail).marks_in, (c.tail).energy_in, c.hour, c.last_at || c.times,
                case when c.from_in is not null then c.from_in || c.kwh_in end, c.from_kw || c.kw, 1
            ) end as marks_in,
            case when c.in_one_quarter then (c.tail).marks_out else metering._marked(
                (c.tail).marks_out, (c.tail).energy_out, c.hour, c.last_at || c.times,
                case when c.from_out is not null then c.from_out || c.kwh_out end,
                c.from_kw || c.kw, -1
            ) end as marks_out
        from unnest(batch) s
        -- The fences, and the slices, have each value worked out and unpacked once.
        cross join lateral (
            select
                st.tenant_id, st.meter_id, s.times[:] as times, cardinality(s.times) as n,
                metering._multiplied(s.active_power_kw[:], (st.open_hour).multiplier) as kw,
                metering._multiplied(s.energy_imported_kwh[:], (st.open_hour).multiplier) as kwh_in,
                metering._multiplied(s.energy_exported_kwh[:], (st.open_hour).multiplier)
                    as kwh_out,
                st.last_at, st.imported, st.exported, (st.open_hour).max_gap, (st.open_hour).hour,
                st.tail, st.last_at
                    >= date_bin('15 minutes', metering._last(s.times), (st.open_hour).hour)
                    as in_one_quarter,
                coalesce((st.open_hour).max_power_kw, metering._large_kw()) as most_kw,
                case when st.power_at = st.last_at then st.power_kw end as from_kw,
                metering._current_kwh(st.imported, st.last_at) as from_in,
                metering._current_kwh(st.exported, st.last_at) as from_out
            from metering.meter_state st
            where st.tenant_id = _extend_tails.tenant_id and st.meter_id = s.meter_id
                and metering._last(s.times) < (st.open_hour).ends and s.times[1] > st.last_at
            offset 0
        ) c
        cross join lateral (
            select
                count(r.kw), sum(round(r.kw * 1e9)), min(r.kw), max(r.kw),
                sum(metering._trapezoid(1, r.last_kw, r.kw, r.seconds))
                    filter (where c.from_in is null and r.kw is not null),
                sum(metering._trapezoid(-1, r.last_kw, r.kw, r.seconds))
                    filter (where r.kw < 0 or r.last_kw < 0 and r.kw is not null)
            from (
                select
                    metering._seconds(coalesce(c.times[i - 1], c.last_at), c.times[i]),
                    coalesce(metering._bounded(c.kw[i - 1]), c.from_kw), metering._bounded(c.kw[i]),
                    coalesce(c.kwh_in[i - 1], c.from_in), c.kwh_in[i],
                    coalesce(c.kwh_out[i - 1], c.from_out), c.kwh_out[i],
                    num_nonnulls(
                        s.interval_imported_kwh[i], s.interval_exported_kwh[i],
                        s.interval_seconds[i]
                    )
                from (select generate_series(1, c.n)) k (i)
                offset 0
            ) r (seconds, last_kw, kw, last_in, kwh_in, last_out, kwh_out, intervals)
            having bool_and((
                r.seconds > 0 and r.seconds <= date_part('epoch', c.max_gap) and r.intervals = 0
                and (r.kw is null or c.from_kw is not null and abs(r.kw) <= c.most_kw)
                and metering._goes_on(
                    c.from_in is not null, r.last_in, r.kwh_in, r.seconds, c.most_kw
                )
                and metering._goes_on(
                    c.from_out is not null, r.last_out, r.kwh_out, r.seconds, c.most_kw
                )
            ) is true)
                and count(r.kw) in (0, c.n) and count(r.kwh_in) in (0, c.n)
                and count(r.kwh_out) in (0, c.n)
        ) a (power_samples, power_sum, power_min, power_max, power_in, power_out)
    ), extended as (
        update metering.meter_state st set
            last_at = p.last_at, last_values = p.last_values,
            hot_since = least(st.hot_since, p.first_at),
            power_at = case when p.power_samples > 0 then p.last_at else st.power_at end,
            power_kw = coalesce(p.power_kw, st.power_kw),
            imported = p.imported, exported = p.exported,
            tail = (
                coalesce((st.tail).samples, 0) + p.n,
                coalesce((st.tail).power_samples, 0) + p.power_samples,
                coalesce(p.basis, (st.tail).basis),
                metering._plus((st.tail).power_sum, p.power_sum),
                least((st.tail).power_min, p.power_min), greatest((st.tail).power_max, p.power_max),
                metering._plus((st.tail).energy_in, p.energy_in),
                metering._plus((st.tail).energy_out, p.energy_out), p.marks_in, p.marks_out
            )::metering.tail
        from plain p
        where st.tenant_id = p.tenant_id and st.meter_id = p.meter_id
        returning st.meter_id
    )
    select array_agg(e.meter_id order by e.meter_id) into taken from extended e;
    return coalesce(taken, '{}');
end
$$;
