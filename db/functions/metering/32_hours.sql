-- What a stretch of readings adds to each hour. The functions that take (starts, ends) are
-- inlined into one query, and find their readings by binary search.

-- A step between readings that is longer than this is called interpolated. It leaves an hourly
-- meter some slack.
create or replace function metering._interpolation_limit()
returns interval language sql immutable as $$
    select interval '65 minutes'
$$;

-- A bucket has the highest basis of its parts: 1 to 3 for import, and below that for export alone.
create or replace function metering._basis_name(basis integer)
returns text language sql immutable parallel safe as $$
    select ('[-1:3]={register,interval,register,interval,power}'::text[])[basis]
$$;
grant execute on function metering._basis_name to waypost_app, waypost_analyst;

-- The level at a moment, given how many of the climb's times are not later.
create or replace function metering._level(c metering.climb, i integer, moment timestamptz)
returns double precision language sql immutable as $$
    select c.levels[greatest(i, 1)] + coalesce(round(
        (c.levels[i + 1] - c.levels[i])
        * (metering._seconds(c.times[i], moment) / metering._seconds(c.times[i], c.times[i + 1]))
    ), 0)
$$;

create or replace function metering._register_in_hour(
    c metering.climb, starts timestamptz, ends timestamptz
) returns table (energy double precision, interpolated boolean, marks double precision[])
language sql stable as $$
    select
        case when k.touches then metering._level(c, k.j, ends) - k.level end,
        c.times[k.i + 1] - c.times[k.i] > metering._interpolation_limit() or (
            c.times[k.j] < ends
                and c.times[k.j + 1] - c.times[k.j] > metering._interpolation_limit()
        ),
        case when k.touches then array(
            select metering._level(c, width_bucket(q.ends, c.times), q.ends) - k.level
            from unnest('{15 minutes,30 minutes,45 minutes}'::interval[]) past
            cross join least(starts + past, ends) q (ends)
        ) end
    from (
        select
            width_bucket(starts, c.times), width_bucket(ends, c.times),
            metering._level(c, width_bucket(starts, c.times), starts),
            starts <= metering._last(c.times) and ends > c.times[1]
        offset 0
    ) k (i, j, level, touches)
$$;

create or replace function metering._power_in_hour(
    power metering.curve, carried integer, starts timestamptz, ends timestamptz
) returns table (
    samples bigint, total double precision, lowest double precision, highest double precision
) language sql stable as $$
    select count(*), sum(round(u.kw * 1e9)), min(u.kw), max(u.kw)
    from (
        select unnest(power.vals[
            greatest(metering._count_before(starts, power.times), carried) + 1
            :metering._count_before(ends, power.times)
        ])
    ) u (kw)
$$;

-- The energy between two samples of power: import for a direction of 1, and export for -1.
create or replace function metering._trapezoid(
    direction double precision, a double precision, b double precision, seconds double precision
) returns double precision language sql immutable as $$
    select round(
        (greatest(direction * round(a * 1e9), 0) + greatest(direction * round(b * 1e9), 0))
        / 2 * seconds / 3600
    )
$$;

-- The time that a register accounts for.
create or replace function metering._cover(c metering.climb)
returns tstzmultirange language sql immutable as $$
    select coalesce(multirange(tstzrange(c.times[1], metering._last(c.times))) - c.holes, '{}')
$$;

-- Whether intervals or power may have something to add to what the registers say.
create or replace function metering._needs_filling(s metering.stretch)
returns boolean language sql immutable as $$
    select s.interval_seconds is not null or cardinality((s.power).times) > 1 and (
        not metering._cover(s.climb_in) + multirange(s.spoken_in)
            @> (tstzrange((s.power).times[1], metering._last((s.power).times))
                * tstzrange(s.since, s.until, '[]'))
        or 0 > any((s.power).vals)
    )
$$;

-- The energy of each hour, in one direction, for the time that no register covers. An interval's
-- is spread evenly over it, or without a length falls at its time. Where no interval covers it
-- either, the mean of two neighbouring samples of power holds, unless they are over max_gap apart.
create or replace function metering._filling(s metering.stretch, exported boolean)
returns table (
    hour timestamptz, basis integer, energy double precision, interpolated boolean,
    marks double precision[]
) language plpgsql stable as $$
declare
    bounds timestamptz[] := array(
        select h.starts from metering._hours(s.time_zone, s.since, s.until) h
    ) || upper(metering._whole_hours(s.time_zone, s.until, s.until));
    uncovered tstzmultirange := multirange(tstzrange(bounds[1], metering._last(bounds)))
        - metering._cover(case when exported then s.climb_out else s.climb_in end);
    spoken tstzrange := case when exported then s.spoken_out else s.spoken_in end;
    direction double precision := case when exported then -1 else 1 end;
begin
    return query
    with intervals as (
        select
            tstzrange(u.t, u.t + coalesce(u.seconds, 1e-6) * interval '1 second') as span,
            metering._billionths(u.kwh) as amount, u.seconds
        from unnest(
            s.times, case when exported then s.interval_out else s.interval_in end,
            s.interval_seconds
        ) u (t, kwh, seconds)
        where s.interval_seconds is not null and u.kwh is not null
    ), left_to_power as materialized (
        -- An amount without a length is taken to speak for its whole hour.
        select uncovered - multirange(spoken) - coalesce(range_agg(
            case when i.seconds is null then tstzrange(h.t, h.t + interval '1 hour') else i.span end
        ), '{}') as spans
        from intervals i
        cross join metering._utc_hour(lower(i.span)) h (t)
    ), pieces as (
        select
            i.span, i.amount, uncovered * multirange(i.span) as parts,
            case when exported then 0 else 2 end as basis,
            i.seconds > date_part('epoch', metering._interpolation_limit()) as is_long
        from intervals i
        union all
        select
            tstzrange(p.t, p.next_t),
            metering._trapezoid(direction, p.kw, p.next_kw, metering._seconds(p.t, p.next_t)),
            l.spans * multirange(tstzrange(p.t, p.next_t)),
            case when not exported then 3 end, false
        from unnest((s.power).times, (s.power).times[2:], (s.power).vals, (s.power).vals[2:])
            p (t, next_t, kw, next_kw)
        cross join left_to_power l
        where p.next_t - p.t <= s.max_gap and (not exported or least(p.kw, p.next_kw) < 0)
            and l.spans && tstzrange(p.t, p.next_t)
    )
    select
        bounds[n], max(p.basis), sum(metering._share_by(p.amount, p.span, k.part, bounds[n + 1])),
        bool_or(p.is_long),
        array[
            sum(metering._share_by(p.amount, p.span, k.part, bounds[n] + '15 minutes')),
            sum(metering._share_by(p.amount, p.span, k.part, bounds[n] + '30 minutes')),
            sum(metering._share_by(p.amount, p.span, k.part, bounds[n] + '45 minutes'))
        ]
    from pieces p
    cross join lateral (select unnest(p.parts)) parts (whole)
    cross join lateral (
        select generate_series(
            width_bucket(lower(whole), bounds), metering._count_before(upper(whole), bounds)
        )
    ) hours (n)
    cross join lateral (select whole * tstzrange(bounds[n], bounds[n + 1]) offset 0) k (part)
    group by n;
end
$$;

-- How much of an amount that is spread evenly over a span has gone by at a moment.
create or replace function metering._share(
    amount double precision, span tstzrange, moment timestamptz
) returns double precision language sql immutable as $$
    select round(amount * (
        metering._seconds(lower(span), moment) / metering._seconds(lower(span), upper(span))
    ))
$$;

-- How much of it has gone by within a part of the span. Most parts are whole, and wholly before or
-- after the moment.
create or replace function metering._share_by(
    amount double precision, span tstzrange, part tstzrange, moment timestamptz
) returns double precision language sql immutable as $$
    select case
        when moment <= lower(part) then 0
        when moment >= upper(part) and part = span then amount
        else metering._share(amount, span, least(moment, upper(part)))
            - metering._share(amount, span, lower(part))
    end
$$;

create or replace function metering._plus(a anyelement, b anyelement)
returns anyelement language sql immutable as $$
    select coalesce(a + b, a, b)
$$;

create or replace function metering._add_hours(tenant_id integer, stretches metering.stretch[])
returns void language plpgsql as $$
declare
    no_marks constant double precision[] := '{NULL,NULL,NULL}'::double precision[];
begin
    with parts as (
        select
            s.meter_id, h.starts as hour, n.samples, p.samples as power_samples, p.total, p.lowest,
            p.highest, r_in.energy as energy_in, r_out.energy as energy_out,
            case when r_in.energy is not null then 1 when r_out.energy is not null then -1 end
                as basis,
            r_in.interpolated or r_out.interpolated as interpolated, r_in.marks as marks_in,
            r_out.marks as marks_out
        from unnest(stretches) s
        cross join metering._hours(s.time_zone, s.since, s.until) h
        cross join lateral (
            select
                metering._count_before(h.ends, s.times) - metering._count_before(h.starts, s.times)
        ) n (samples)
        cross join metering._register_in_hour(s.climb_in, h.starts, h.ends) r_in
        cross join metering._register_in_hour(s.climb_out, h.starts, h.ends) r_out
        cross join metering._power_in_hour(s.power, s.carried, h.starts, h.ends) p
        where n.samples > 0 or coalesce(r_in.energy, r_out.energy) is not null
        union all
        select
            s.meter_id, f.hour, 0, 0, null, null, null, case when not d.exported then f.energy end,
            case when d.exported then f.energy end, f.basis, f.interpolated,
            case when not d.exported then f.marks end, case when d.exported then f.marks end
        from unnest(stretches) s
        cross join (values (false), (true)) d (exported)
        cross join metering._filling(s, d.exported) f
        where metering._needs_filling(s)
    )
    insert into metering.hour as t (
        tenant_id, meter_id, hour, samples, power_samples, power_sum, power_min, power_max,
        energy_in, energy_out, basis, interpolated, has_reset, marks_in, marks_out
    )
    select
        _add_hours.tenant_id, p.meter_id, p.hour, coalesce(sum(p.samples), 0), sum(p.power_samples),
        sum(p.total), min(p.lowest), max(p.highest), sum(p.energy_in), sum(p.energy_out),
        max(p.basis), bool_or(p.interpolated) is true, false,
        nullif(array[sum(p.marks_in[1]), sum(p.marks_in[2]), sum(p.marks_in[3])], no_marks),
        nullif(array[sum(p.marks_out[1]), sum(p.marks_out[2]), sum(p.marks_out[3])], no_marks)
    from parts p
    group by p.meter_id, p.hour
    on conflict on constraint hour_pkey do update set
        samples = t.samples + excluded.samples,
        power_samples = t.power_samples + excluded.power_samples,
        power_sum = metering._plus(t.power_sum, excluded.power_sum),
        power_min = least(t.power_min, excluded.power_min),
        power_max = greatest(t.power_max, excluded.power_max),
        energy_in = metering._plus(t.energy_in, excluded.energy_in),
        energy_out = metering._plus(t.energy_out, excluded.energy_out),
        marks_in = metering._plus_marks(t.marks_in, excluded.marks_in),
        marks_out = metering._plus_marks(t.marks_out, excluded.marks_out),
        basis = greatest(t.basis, excluded.basis),
        interpolated = t.interpolated or excluded.interpolated;
end
$$;

-- Flags the hours of stretches that hold a reset or a doubted reading.
create or replace function metering._flag_hours(tenant_id integer, stretches metering.stretch[])
returns void language plpgsql as $$
begin
    with flags as materialized (
        select
            f.tenant_id, s.meter_id, h.starts,
            bool_or(f.kind in ('reset', 'replaced')) as has_reset,
            bool_or(f.kind not in ('reset', 'replaced')) as has_anomaly
        from unnest(stretches) s
        join metering.finding f on f.tenant_id = _flag_hours.tenant_id and f.meter_id = s.meter_id
            and f.field = any(metering._counted_fields()) and f.looked_until >= s.since
        cross join metering._hours(
            s.time_zone, greatest(f.time, s.since), least(f.last_at, s.until)
        ) h
        where f.time <= s.until and f.last_at >= s.since and f.kind not in ('plain', 'counted')
        group by f.tenant_id, s.meter_id, h.starts
    )
    update metering.hour t set has_reset = k.has_reset, has_anomaly = k.has_anomaly
    from flags k
    where t.tenant_id = k.tenant_id and t.meter_id = k.meter_id and t.hour = k.starts;
end
$$;

-- Sums the days that the stretches touch, from their hours. The meters have no tails.
create or replace function metering._sum_days(tenant_id integer, stretches metering.stretch[])
returns void language plpgsql as $$
begin
    insert into metering.day (
        tenant_id, meter_id, day, samples, power_samples, basis, power_sum, power_min, power_max,
        energy_in, energy_out, interpolated, has_reset, has_anomaly, peak
    )
    select _sum_days.tenant_id, s.meter_id, d.day, t.*
    from unnest(stretches) s
    cross join metering._days(s.time_zone, s.since, s.until) d
    cross join lateral (
        select
            sum(h.samples), sum(h.power_samples), max(h.basis), sum(h.power_sum), min(h.power_min),
            max(h.power_max), coalesce(sum(h.energy_in), 0), coalesce(sum(h.energy_out), 0),
            bool_or(h.interpolated or h.samples = 0), bool_or(h.has_reset), bool_or(h.has_anomaly),
            max(metering._peak_in_hour(metering._quartered(h.energy_in, h.marks_in), h.hour))
        from metering.hour h
        where h.tenant_id = _sum_days.tenant_id and h.meter_id = s.meter_id
            and h.hour >= d.starts and h.hour < d.ends
        having count(*) > 0
    ) t
    on conflict on constraint day_pkey do update set
        samples = excluded.samples, power_samples = excluded.power_samples, basis = excluded.basis,
        power_sum = excluded.power_sum, power_min = excluded.power_min,
        power_max = excluded.power_max, energy_in = excluded.energy_in,
        energy_out = excluded.energy_out, interpolated = excluded.interpolated,
        has_reset = excluded.has_reset, has_anomaly = excluded.has_anomaly, peak = excluded.peak;
end
$$;
