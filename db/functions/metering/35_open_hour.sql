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
    h.has_anomaly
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
    d.has_anomaly
from metering.day d
join metering.meter_state st using (tenant_id, meter_id)
cross join lateral (select (case when d.day = (st.open_hour).day then st.tail end).*) t;

-- Moves the tails of locked meters into their hours and days. The caller saves their states anew.
create or replace function metering._fold_tails(tenant_id integer, meter_ids integer[])
returns void language plpgsql as $$
#variable_conflict use_variable
begin
    with tails as (
        select st.meter_id, (st.open_hour).hour, (st.open_hour).day, (st.tail).*
        from unnest(meter_ids) id
        join metering.meter_state st on st.tenant_id = tenant_id and st.meter_id = id
        where (st.tail).samples > 0
    ), hours as (
        update metering.hour h set
            samples = h.samples + t.samples, power_samples = h.power_samples + t.power_samples,
            basis = greatest(h.basis, t.basis), power_sum = metering._plus(h.power_sum, t.power_sum),
            power_min = least(h.power_min, t.power_min),
            power_max = greatest(h.power_max, t.power_max),
            energy_in = metering._plus(h.energy_in, t.energy_in),
            energy_out = metering._plus(h.energy_out, t.energy_out)
        from tails t
        where h.tenant_id = tenant_id and h.meter_id = t.meter_id and h.hour = t.hour
    )
    update metering.day d set
        samples = d.samples + t.samples, power_samples = d.power_samples + t.power_samples,
        basis = greatest(d.basis, t.basis), power_sum = metering._plus(d.power_sum, t.power_sum),
        power_min = least(d.power_min, t.power_min), power_max = greatest(d.power_max, t.power_max),
        energy_in = d.energy_in + t.energy_in, energy_out = d.energy_out + t.energy_out
    from tails t
    where d.tenant_id = tenant_id and d.meter_id = t.meter_id and d.day = t.day;
end
$$;

-- Whether a register's last reading is the meter's, is good, and has nothing waiting on the next.
create or replace function metering._is_current(register metering.register, last_at timestamptz)
returns boolean language sql immutable as $$
    select register.good_at = last_at and register.watch_until is null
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
        or st.large_at + metering._glitch_span() >= st.last_at
        or (st.last_at + interval '1 hour') at time zone rules.time_zone
            <> (st.last_at - interval '1 hour') at time zone rules.time_zone + interval '2 hours'
    then
        return null;
    elsif st.is_corrected then
        if metering._corrections(st, st.last_at, null) is not null
            or st.last_at < any(metering._replacements(st))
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

-- Whether reading i of a register plainly goes on: with a possible step if the register is current,
-- and else with no value or a zero.
create or replace function metering._goes_on(
    register metering.register, is_current boolean, max_power_kw double precision,
    vals double precision[], i integer, since timestamptz, until timestamptz
) returns boolean language sql immutable as $$
    select case
        when is_current is not true then coalesce(vals[i], 0) = 0
        when vals[i] = coalesce(vals[i - 1], register.last_kwh) then true
        when vals[i] between coalesce(vals[i - 1], register.last_kwh) + 1e-6 and 1e9
            and coalesce(vals[i - 1], register.last_kwh) > 0 and vals[i] < 999 * register.last_kwh
        then metering._pace(
            metering._rise(coalesce(vals[i - 1], register.last_kwh), vals[i]), since, until
        ) <= coalesce(max_power_kw, metering._large_kw())
        else false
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
            r.changed_at, r.pace, r.watch_kwh, r.watch_until
        )::metering.register
        when vals[n] = r.last_kwh then (
            r.first_at, times[n], r.last_kwh, r.zero_at, times[n], r.changed_at, r.pace, null, null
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
            null, null
        )::metering.register
    end
$$;

-- Adds the series that plainly go on within their meters' open hours to the tails, and returns
-- those meters' ids, in order. Every row must have the same fields as the others of its series.
create or replace function metering._extend_tails(tenant_id integer, batch metering.series[])
returns integer[] language plpgsql as $$
#variable_conflict use_variable
declare
    taken integer[];
begin
    with candidates as (
        select
            s.meter_id, s.times, cardinality(s.times) as n, metering._last_values(s) as last_values,
            metering._multiplied(s.active_power_kw, (st.open_hour).multiplier) as kw,
            metering._multiplied(s.energy_imported_kwh, (st.open_hour).multiplier) as kwh_in,
            metering._multiplied(s.energy_exported_kwh, (st.open_hour).multiplier) as kwh_out,
            st.last_at, st.power_at, st.power_kw, st.imported, st.exported,
            (st.open_hour).max_gap, (st.open_hour).max_power_kw,
            metering._is_current(st.imported, st.last_at) as has_in,
            metering._is_current(st.exported, st.last_at) as has_out
        from unnest(batch) s
        join metering.meter_state st on st.tenant_id = tenant_id and st.meter_id = s.meter_id
        where s.times[1] > st.last_at and metering._last(s.times) < (st.open_hour).ends
            and cardinality(array_remove(
                s.interval_imported_kwh || s.interval_exported_kwh || s.interval_seconds, null
            )) = 0
        offset 0
    ), extended as (
        update metering.meter_state st set
            last_at = c.times[c.n],
            last_values = c.last_values,
            hot_since = least(st.hot_since, c.times[1]),
            power_at = case when a.power_samples > 0 then c.times[c.n] else c.power_at end,
            power_kw = coalesce(c.kw[c.n], c.power_kw),
            imported = metering._gone_on(
                c.imported, c.times, c.kwh_in, c.n, array_position(c.kwh_in, c.kwh_in[c.n])
            ),
            exported = metering._gone_on(
                c.exported, c.times, c.kwh_out, c.n, array_position(c.kwh_out, c.kwh_out[c.n])
            ),
            tail = (
                coalesce((st.tail).samples, 0) + c.n,
                coalesce((st.tail).power_samples, 0) + a.power_samples,
                case when a.power_in is not null then 3 else (st.tail).basis end,
                metering._plus((st.tail).power_sum, a.power_sum),
                least((st.tail).power_min, a.power_min), greatest((st.tail).power_max, a.power_max),
                metering._plus((st.tail).energy_in, case
                    when c.has_in then metering._rise((c.imported).last_kwh, c.kwh_in[c.n])
                    else a.power_in
                end),
                metering._plus((st.tail).energy_out, case
                    when c.has_out then metering._rise((c.exported).last_kwh, c.kwh_out[c.n])
                    else a.power_out
                end)
            )::metering.tail
        from candidates c
        cross join lateral (
            select
                count(r.kw), sum(metering._billionths(r.kw)), min(r.kw), max(r.kw),
                sum(metering._trapezoid(1, r.last_kw, r.kw, r.since, r.until))
                    filter (where r.kw is not null and c.has_in is not true),
                sum(metering._trapezoid(-1, r.last_kw, r.kw, r.since, r.until))
                    filter (where r.kw < 0 or r.kw >= 0 and r.last_kw < 0)
            from (select generate_series(1, c.n)) k (i)
            cross join lateral (
                select
                    coalesce(c.times[i - 1], c.last_at), c.times[i],
                    coalesce(c.kw[i - 1], c.power_kw), c.kw[i]
            ) r (since, until, last_kw, kw)
            having bool_and(case when r.since < r.until then (
                r.until - r.since <= c.max_gap
                and (c.kw[i] is null, c.kwh_in[i] is null, c.kwh_out[i] is null)
                    = (c.kw[1] is null, c.kwh_in[1] is null, c.kwh_out[1] is null)
                and (r.kw is null or c.power_at = c.last_at
                    and abs(r.kw) <= coalesce(c.max_power_kw, metering._large_kw()))
                and metering._goes_on(
                    c.imported, c.has_in, c.max_power_kw, c.kwh_in, i, r.since, r.until
                )
                and metering._goes_on(
                    c.exported, c.has_out, c.max_power_kw, c.kwh_out, i, r.since, r.until
                )
            ) end is true)
        ) a (power_samples, power_sum, power_min, power_max, power_in, power_out)
        where st.tenant_id = tenant_id and st.meter_id = c.meter_id
        returning st.meter_id
    )
    select array_agg(e.meter_id order by e.meter_id) into taken from extended e;
    return coalesce(taken, '{}');
end
$$;
