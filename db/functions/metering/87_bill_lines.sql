-- The lines of a bill, from what was used in each quarter-hour.
--
-- A bill has a part for each tariff row that holds in it. Peaks and blocks are those of the whole
-- bill, and each part pays its share of them, so that a change to the same prices changes nothing.

-- The local days of a bill, as a tariff's terms see them.
create or replace function metering._bill_days(days datemultirange, holidays text[])
returns table (day date, day_of_year integer, weekday integer) language sql immutable as $$
    select
        d.day, metering._day_of_year(d.day),
        case
            when metering._holiday_names(d.day) && holidays then 7
            else extract(isodow from d.day)::integer - 1
        end
    from unnest(days) span
    cross join lateral (
        select lower(span) + generate_series(0, upper(span) - lower(span) - 1)
    ) d (day)
$$;

-- Each quarter-hour, once for each charge that has a rate for it. `market` is its series' price.
create or replace function metering._rated_usage(
    tenant_id integer, bill metering.bill_period, terms jsonb, usage metering.usage[]
) returns table (
    charge_number integer, rate_number integer, day date, quarter timestamptz, kwh numeric,
    market numeric, interpolated boolean, has_anomaly boolean
) language plpgsql stable as $$
declare
    rates metering.rate[] := array(
        select r from metering._rates(terms) r where r.kind not in ('fixed', 'tax')
    );
    holidays text[] := metering._holidays(terms);
    markets jsonb;
begin
    select jsonb_object_agg(p.day - date '2000-01-01' || p.series, p.prices) into markets
    from metering.price_day p
    where p.tenant_id = _rated_usage.tenant_id and p.currency = bill.currency
        and p.series = any(array(select r.series from unnest(rates) r))
        and p.day between lower(bill.days) - 1 and upper(bill.days);

    return query
    with timetable as materialized (
        select d.day, d.weekday, s.week, r.charge_number, r.rate_number, r.kind, r.series
        from metering._bill_days(bill.days, holidays) d
        join metering._schedule(rates, holidays <> '{}') s
            on s.season @> d.day_of_year
                and s.week && int4range(d.weekday * 96, d.weekday * 96 + 96)
        join unnest(rates) r on r.charge_number = s.charge_number and r.rate_number = s.rate_number
    ), clocked as materialized (
        select u.*, c.clock::date as day, date_part('epoch', c.clock::time)::integer / 900 as slot
        from unnest(usage) u
        cross join lateral (select u.quarter at time zone bill.time_zone) c (clock)
    )
    select
        t.charge_number, t.rate_number, u.day, u.quarter,
        case when t.kind = 'export_credit' then u.kwh_exported else u.kwh_imported end,
        (
            markets -> (metering._utc_day(u.quarter) - date '2000-01-01' || t.series)
            ->> metering._quarter_number(u.quarter) - 1
        )::numeric,
        u.interpolated, u.has_anomaly
    from clocked u
    join timetable t on t.day = u.day and t.week @> t.weekday * 96 + u.slot;
end
$$;

-- For how many of some days each rate is in season.
create or replace function metering._days_in_season(terms jsonb, days datemultirange)
returns table (charge_number integer, rate_number integer, day_count bigint)
language sql immutable rows 10 as $$
    select s.charge_number, s.rate_number, count(distinct d.day)
    from metering._schedule(
        array(select r from metering._rates(terms) r), metering._holidays(terms) <> '{}'
    ) s
    join metering._bill_days(days, '{}') d on s.season @> d.day_of_year
    group by s.charge_number, s.rate_number
$$;

-- How much of a measure falls in each of a rate's blocks, whose limits are scaled.
create or replace function metering._fill_blocks(
    rate metering.rate, measure numeric, scale numeric
) returns table (block integer, filled numeric, price numeric) language sql immutable rows 2 as $$
    select
        case when cardinality(rate.limits) > 1 then n end,
        least(measure, rate.limits[n] * scale)
        - least(measure, coalesce(rate.limits[n - 1], 0) * scale),
        rate.prices[n]
    from generate_subscripts(rate.limits, 1) n
$$;

-- The lines of one part but for its taxes, with amounts that are not yet rounded. `unpriced` are
-- the quarter-hours of a line that its series has no price for.
create or replace function metering._part_lines(
    tenant_id integer, bill metering.bill_period, part daterange, terms jsonb,
    usage metering.usage[]
) returns table (
    charge_number integer, rate_number integer, block integer, quantity numeric, unit text,
    price numeric, share numeric, amount numeric, peak_at timestamptz, interpolated boolean,
    has_anomaly boolean, unpriced tstzmultirange
) language sql stable as $$
    with rates as materialized (
        select
            r.charge_number, r.rate_number, r.kind, row(r.*)::metering.rate as rate,
            case when r.kind = 'export_credit' then -1 else 1 end as sign,
            coalesce(p.day_count, 0) as part_days, b.day_count as bill_days
        from metering._rates(terms) r
        join metering._days_in_season(terms, bill.days) b using (charge_number, rate_number)
        left join metering._days_in_season(terms, multirange(part)) p
            using (charge_number, rate_number)
    ), used as materialized (
        select u.*, u.day <@ part as in_part
        from metering._rated_usage(tenant_id, bill, terms, usage) u
        where u.kwh <> 0
    ), sums as (
        select
            u.charge_number, u.rate_number, sum(u.kwh) filter (where u.in_part) as kwh,
            sum(u.kwh) as own_kwh,
            sum(sum(u.kwh)) over (partition by u.charge_number) as all_kwh,
            bool_or(u.interpolated and u.in_part) as interpolated,
            bool_or(u.has_anomaly and u.in_part) as has_anomaly
        from used u
        group by u.charge_number, u.rate_number
    ), peaks as (
        select distinct on (u.charge_number, u.rate_number) u.*
        from used u
        where u.charge_number in (select r.charge_number from rates r where r.kind = 'demand')
        order by u.charge_number, u.rate_number, u.kwh desc, u.quarter
    )
    select
        r.charge_number, r.rate_number, b.block, q.kwh, 'kWh', b.price, 1, r.sign * q.kwh * b.price,
        null::timestamptz, s.interpolated, s.has_anomaly, null::tstzmultirange
    from rates r
    join sums s using (charge_number, rate_number)
    cross join lateral (
        select s.own_kwh, r.bill_days where (r.rate).counts_own
        union all
        select s.all_kwh, (select count(*) from metering._bill_days(bill.days, '{}'))
        where (r.rate).counts_own is not true
    ) m (kwh, day_count)
    cross join metering._fill_blocks(r.rate, m.kwh, m.day_count::numeric / bill.full_days) b
    cross join round(s.kwh * b.filled / nullif(m.kwh, 0), 6) q (kwh)
    where r.kind <> 'demand' and (r.rate).series is null and q.kwh > 0
    union all
    select
        r.charge_number, r.rate_number, null, sum(u.kwh), 'kWh',
        round(sum(u.kwh * p.price) / nullif(sum(u.kwh), 0), 9), 1,
        sum(r.sign * u.kwh * p.price), null, bool_or(u.interpolated), bool_or(u.has_anomaly),
        range_agg(tstzrange(u.quarter, u.quarter + interval '15 minutes'))
            filter (where p.price is null)
    from rates r
    join used u using (charge_number, rate_number)
    cross join lateral (select u.market * (r.rate).factor + (r.rate).prices[1]) p (price)
    where (r.rate).series is not null and u.in_part
    group by r.charge_number, r.rate_number, p.price is null
    union all
    select
        r.charge_number, r.rate_number, b.block, b.filled, 'kW', b.price,
        r.part_days::numeric / bill.full_days, b.filled * b.price * r.part_days / bill.full_days,
        p.quarter, p.interpolated, p.has_anomaly, null
    from rates r
    join peaks p using (charge_number, rate_number)
    cross join metering._fill_blocks(r.rate, round(p.kwh * 4, 6), 1) b
    where r.part_days > 0 and b.filled > 0
    union all
    select
        r.charge_number, r.rate_number, null, f.quantity, (r.rate).per, (r.rate).prices[1],
        r.part_days::numeric / f.quantity / f.days_each,
        (r.rate).prices[1] * r.part_days / f.days_each, null, false, false, null
    from rates r
    join lateral (
        values ('day', r.part_days, 1), ('month', 1, bill.full_days)
    ) f (per, quantity, days_each) on f.per = (r.rate).per
$$;

-- Each line is rounded to the currency's smallest unit, and a tax is on the rounded lines above.
create or replace function metering._bill_lines(
    tenant_id integer, bill metering.bill_period, usage metering.usage[]
) returns table (line metering.bill_line, unpriced tstzmultirange) language sql stable as $$
    with parts as (
        select
            p.*, daterange(p.first_day, p.end_day) as days,
            metering._minor_digits(bill.currency) as digits
        from jsonb_to_recordset(bill.parts)
            p (tariff text, first_day date, end_day date, terms jsonb)
    ), rates as materialized (
        select p.tariff, p.first_day, p.end_day, p.digits, r.*
        from parts p cross join metering._rates(p.terms) r
    ), charged as materialized (
        select
            p.first_day, l.charge_number, l.rate_number, l.block, l.quantity, l.unit, l.price,
            l.share, round(l.amount, p.digits) as amount, l.peak_at, l.interpolated, l.has_anomaly,
            l.unpriced
        from parts p
        cross join metering._part_lines(tenant_id, bill, p.days, p.terms, usage) l
    ), taxed as (
        select * from charged
        union all
        select
            r.first_day, r.charge_number, r.rate_number, null, sum(c.amount), bill.currency,
            r.prices[1], 1, round(sum(c.amount) * r.prices[1], r.digits), null,
            bool_or(c.interpolated), bool_or(c.has_anomaly), null
        from rates r
        join charged c on c.first_day = r.first_day and c.charge_number < r.charge_number
        where r.kind = 'tax' and c.amount is not null
        group by r.first_day, r.charge_number, r.rate_number, r.prices, r.digits
    )
    select
        row(
            row_number() over (order by first_day, charge_number, rate_number, l.block, l.amount),
            r.tariff, first_day, r.end_day - 1, r.kind, r.charge, r.name, l.block,
            concat_ws(', ', r.charge, r.name, case
                when r.limits[l.block] < 'infinity' then 'up to ' || r.limits[l.block]
                else 'above ' || r.limits[l.block - 1]
            end || ' ' || l.unit),
            trim_scale(round(l.quantity, 6)), l.unit, trim_scale(l.price),
            trim_scale(round(l.share, 6)), l.amount, l.peak_at, l.interpolated, l.has_anomaly
        )::metering.bill_line,
        l.unpriced
    from taxed l
    join rates r using (first_day, charge_number, rate_number)
$$;
