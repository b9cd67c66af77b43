-- What a stretch of readings adds to each hour. The functions that take (starts, ends) are
-- inlined into one query, and find their readings by binary search.

-- A step between readings that is longer than this is called interpolated. It leaves an hourly
-- meter some slack.
create or replace function metering._interpolation_limit()
returns interval language sql immutable as $$
    select interval '65 minutes'
$$;

create or replace function metering._seconds(since timestamptz, until timestamptz)
returns double precision language sql immutable as $$
    select date_part('epoch', until - since)
$$;

-- Null for a value past 1e15, like _curve.
create or replace function metering._billionths(value double precision)
returns double precision language sql immutable as $$
    select case when abs(value) < 1e15 then round(value * 1e9) end
$$;

-- How much of the step after point i has been climbed at a moment within it.
create or replace function metering._climbed(c metering.climb, i integer, moment timestamptz)
returns double precision language sql immutable as $$
    select coalesce(round(
        (round(c.levels[i + 1] * c.scale) - round(c.levels[i] * c.scale))
        * (metering._seconds(c.times[i], moment) / metering._seconds(c.times[i], c.times[i + 1]))
    ), 0)
$$;

create or replace function metering._register_in_hour(
    raw metering.curve, c metering.climb, starts timestamptz, ends timestamptz
) returns table (energy double precision, readings integer, interpolated boolean, has_reset boolean)
language sql stable as $$
    select
        case
            when starts <= metering._last(c.times) and ends > c.times[1] then
                round(c.levels[greatest(k.j, 1)] * c.scale)
                - round(c.levels[greatest(k.i, 1)] * c.scale)
                + (metering._climbed(c, k.j, ends) - metering._climbed(c, k.i, starts))
            when k.raw_j > k.raw_i then 0
        end,
        case when k.raw_j > k.raw_i
            then cardinality(array_remove(raw.vals[k.raw_i + 1:k.raw_j], 0::double precision))
        end,
        c.times[k.i + 1] - c.times[k.i] > metering._interpolation_limit() or (
            c.times[k.j] < ends
                and c.times[k.j + 1] - c.times[k.j] > metering._interpolation_limit()
        ),
        metering._count_before(ends, c.resets) > metering._count_before(starts, c.resets)
    from (
        select
            width_bucket(starts, c.times), width_bucket(ends, c.times),
            metering._count_before(starts, raw.times), metering._count_before(ends, raw.times)
        offset 0
    ) k (i, j, raw_i, raw_j)
$$;

-- An interval's energy is spread evenly over it. Without a length, it falls at its time.
create or replace function metering._intervals_in_hour(
    s metering.stretch, starts timestamptz, ends timestamptz
) returns table (energy_in double precision, energy_out double precision, interpolated boolean)
language sql stable as $$
    select
        sum(round(p.energy_in * p.upper) - round(p.energy_in * p.lower)),
        sum(round(p.energy_out * p.upper) - round(p.energy_out * p.lower)),
        bool_or(p.seconds > date_part('epoch', metering._interpolation_limit()))
    from (
        select
            metering._billionths(s.interval_in[i]) as energy_in,
            metering._billionths(s.interval_out[i]) as energy_out,
            s.interval_seconds[i] as seconds,
            greatest(
                metering._seconds(s.times[i], starts) / coalesce(s.interval_seconds[i], 1e-7), 0
            ) as lower,
            least(
                metering._seconds(s.times[i], ends) / coalesce(s.interval_seconds[i], 1e-7), 1
            ) as upper
        from generate_series(
            metering._count_before(starts - s.longest_interval, s.times) + 1,
            metering._count_before(ends, s.times)
        ) i
        where s.interval_in is not null
        offset 0
    ) p
    where p.lower < 1 and coalesce(p.energy_in, p.energy_out) is not null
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

-- Energy from power alone: the mean of two neighbouring samples holds between them, unless they
-- are more than max_gap apart.
create or replace function metering._power_energy_in_hour(
    power metering.curve, max_gap interval, needed boolean, starts timestamptz, ends timestamptz
) returns table (energy_in double precision, energy_out double precision) language sql stable as $$
    select
        sum(round((greatest(p.a, 0) + greatest(p.b, 0)) / 2 * p.seconds / 3600)),
        sum(round((greatest(-p.a, 0) + greatest(-p.b, 0)) / 2 * p.seconds / 3600))
    from (
        select
            round(power.vals[i] * 1e9), round(power.vals[i + 1] * 1e9),
            metering._seconds(greatest(power.times[i], starts), least(power.times[i + 1], ends))
        from generate_series(
            width_bucket(starts, power.times), metering._count_before(ends, power.times)
        ) i
        where needed and power.times[i + 1] - power.times[i] <= max_gap
        offset 0
    ) p (a, b, seconds)
$$;

create or replace function metering._plus(a anyelement, b anyelement)
returns anyelement language sql immutable as $$
    select coalesce(a + b, a, b)
$$;

create or replace function metering._add_hours(tenant_id integer, stretches metering.stretch[])
returns void language plpgsql as $$
begin
    insert into metering.hour as t
    select
        _add_hours.tenant_id, s.meter_id, h.starts, n.samples,
        p.samples, p.total, p.lowest, p.highest,
        r_in.energy, r_out.energy, v.energy_in, v.energy_out, e.energy_in, e.energy_out,
        r_in.readings, r_out.readings,
        (r_in.interpolated or r_out.interpolated or v.interpolated) is true,
        (r_in.has_reset or r_out.has_reset) is true
    from unnest(stretches) s
    cross join metering._hours(s.time_zone, s.since, s.until) h
    cross join lateral (
        select coalesce(
            metering._count_before(h.ends, s.times) - metering._count_before(h.starts, s.times), 0
        ) as samples
    ) n
    cross join metering._register_in_hour(s.raw_in, s.climb_in, h.starts, h.ends) r_in
    cross join metering._register_in_hour(s.raw_out, s.climb_out, h.starts, h.ends) r_out
    cross join metering._intervals_in_hour(s, h.starts, h.ends) v
    cross join metering._power_in_hour(s.power, s.carried, h.starts, h.ends) p
    cross join metering._power_energy_in_hour(
        s.power, s.max_gap, r_in.energy is null or r_out.energy is null, h.starts, h.ends
    ) e
    where n.samples > 0
        or coalesce(e.energy_in, v.energy_in, v.energy_out, r_in.energy, r_out.energy) is not null
    on conflict on constraint hour_pkey do update set
        samples = t.samples + excluded.samples,
        power_samples = t.power_samples + excluded.power_samples,
        power_sum = metering._plus(t.power_sum, excluded.power_sum),
        power_min = least(t.power_min, excluded.power_min),
        power_max = greatest(t.power_max, excluded.power_max),
        register_in = metering._plus(t.register_in, excluded.register_in),
        register_out = metering._plus(t.register_out, excluded.register_out),
        interval_in = metering._plus(t.interval_in, excluded.interval_in),
        interval_out = metering._plus(t.interval_out, excluded.interval_out),
        power_in = metering._plus(t.power_in, excluded.power_in),
        power_out = metering._plus(t.power_out, excluded.power_out),
        readings_in = metering._plus(t.readings_in, excluded.readings_in),
        readings_out = metering._plus(t.readings_out, excluded.readings_out),
        interpolated = t.interpolated or excluded.interpolated,
        has_reset = t.has_reset or excluded.has_reset;
end
$$;

-- Each hour takes the best that the meter gave for it: register, interval, power.
create or replace view metering._hour_totals as
select
    h.tenant_id,
    h.meter_id,
    h.hour,
    h.samples,
    h.power_samples,
    case
        when h.register_in is not null then 1
        when h.interval_in is not null then 2
        when h.power_in is not null then 3
        when h.register_out is not null then 1
        when h.interval_out is not null then 2
    end as basis,
    h.power_sum,
    h.power_min,
    h.power_max,
    coalesce(h.register_in, h.interval_in, h.power_in, 0) as energy_in,
    coalesce(h.register_out, h.interval_out, h.power_out, 0) as energy_out,
    h.interpolated or h.samples = 0 as interpolated,
    h.has_reset
from metering.hour h;

-- Sums the days that the stretches touch, from their hours.
create or replace function metering._sum_days(tenant_id integer, stretches metering.stretch[])
returns void language plpgsql as $$
begin
    insert into metering.day
    select _sum_days.tenant_id, s.meter_id, d.day, t.*
    from unnest(stretches) s
    cross join metering._days(s.time_zone, s.since, s.until) d
    cross join lateral (
        select
            sum(h.samples), sum(h.power_samples), max(h.basis), sum(h.power_sum), min(h.power_min),
            max(h.power_max), sum(h.energy_in), sum(h.energy_out), bool_or(h.interpolated),
            bool_or(h.has_reset)
        from metering._hour_totals h
        where h.tenant_id = _sum_days.tenant_id and h.meter_id = s.meter_id
            and h.hour >= d.starts and h.hour < d.ends
        having count(*) > 0
    ) t
    on conflict on constraint day_pkey do update set
        samples = excluded.samples, power_samples = excluded.power_samples, basis = excluded.basis,
        power_sum = excluded.power_sum, power_min = excluded.power_min,
        power_max = excluded.power_max, energy_in = excluded.energy_in,
        energy_out = excluded.energy_out, interpolated = excluded.interpolated,
        has_reset = excluded.has_reset;
end
$$;
