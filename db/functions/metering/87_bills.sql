-- Bills are worked out when they are read, so late rows, corrections and new terms are always in
-- them.

-- The billing day of a month, or its last day if it is too short.
create or replace function metering._billing_date(month timestamp, billing_day integer)
returns date language sql immutable as $$
    select least(month::date + billing_day - 1, (month + interval '1 month')::date - 1)
$$;

-- The bills of a tenant, from the first reading of each site or meter up to its today. A bill is
-- cut short where its billing day or its currency changes.
create or replace function metering._bill_periods(tenant_id integer)
returns setof metering.bill_period language sql stable as $$
    with assigned as materialized (
        select
            a.*, s.name as site, m.device, m.parent_uuid is not null as is_sub_meter, s.time_zone,
            (now() at time zone s.time_zone)::date as today,
            (least(now(), (
                select min(greatest(st.first_at, t.since))
                from metering.stay t
                join metering.meter_state st using (tenant_id, meter_id)
                where t.tenant_id = _bill_periods.tenant_id and st.first_at < t.until
                    and (t.site_id = a.site_id or t.meter_id = a.meter_id)
            )) at time zone s.time_zone)::date as measured_from
        from metering._assignment_spans a
        left join metering.meter m
            on m.tenant_id = _bill_periods.tenant_id and m.meter_id = a.meter_id
        join metering.site s
            on s.tenant_id = _bill_periods.tenant_id and s.site_id = coalesce(a.site_id, m.site_id)
        where a.tenant_id = _bill_periods.tenant_id
    ), parts as (
        select
            a.site_id, a.meter_id, a.site, a.device, a.is_sub_meter, a.time_zone, a.tariff, a.today,
            month::date, b.whole, t.currency, t.terms,
            b.whole * daterange(a.since, a.until) * daterange(t.since, t.until) as days
        from assigned a
        cross join generate_series(
            date_trunc('month', greatest(a.since, a.measured_from)::timestamp) - interval '1 month',
            least(a.until, a.today)::timestamp, '1 month'
        ) month
        cross join daterange(
            metering._billing_date(month, a.billing_day),
            metering._billing_date(month + interval '1 month', a.billing_day)
        ) b (whole)
        join metering._tariff_spans t on t.tenant_id = _bill_periods.tenant_id and t.name = a.tariff
        where upper(b.whole) > a.measured_from
    )
    select
        p.site_id, p.meter_id, p.site, p.device, p.is_sub_meter, p.time_zone, p.month,
        range_agg(p.days), upper(p.whole) - lower(p.whole), max(upper(p.days)) > p.today,
        p.currency, jsonb_agg(jsonb_build_object(
            'tariff', p.tariff, 'first_day', lower(p.days), 'end_day', upper(p.days),
            'terms', p.terms
        ))
    from parts p
    where not isempty(p.days)
    group by
        p.site_id, p.meter_id, p.site, p.device, p.is_sub_meter, p.time_zone, p.month, p.whole,
        p.currency, p.today
    having min(lower(p.days)) <= p.today
$$;

-- Which meters a bill is for, and when. A site's is for its meters without a parent, on the days
-- when they are there and have no tariff of their own. Readings are `expected` of a meter from its
-- first one on, until it is overdue or, if it is inactive, until its last.
create or replace function metering._billed_meters(tenant_id integer, bill metering.bill_period)
returns table (meter_id integer, device text, span tstzrange, expected tstzrange)
language sql stable as $$
    select
        m.meter_id, m.device, b.span,
        b.span * tstzrange(
            least(coalesce(st.first_at, e.until), e.until), e.until
        )
    from metering.stay t
    join metering.meter m using (tenant_id, meter_id)
    join metering.meter_state st using (tenant_id, meter_id)
    cross join unnest(bill.days * datemultirange(daterange(t.first_day, t.end_day)) - (
        select coalesce(range_agg(daterange(a.since, a.until)), '{}')
        from metering._assignment_spans a
        where a.tenant_id = _billed_meters.tenant_id and a.meter_id = m.meter_id
            and bill.site_id is not null
    )) days
    cross join tstzrange(
        metering._day_start(lower(days), bill.time_zone),
        metering._day_start(upper(days), bill.time_zone)
    ) b (span)
    cross join least(now() - m.max_gap, case when not m.is_active then st.last_at end) e (until)
    where t.tenant_id = _billed_meters.tenant_id
        and (t.meter_id = bill.meter_id or (t.site_id = bill.site_id and m.parent_uuid is null))
$$;

-- What a bill's meters measured, and where that is in doubt or missing.
create or replace function metering._bill_usage(
    tenant_id integer, bill metering.bill_period,
    out usage metering.usage[], out doubts metering.bill_doubt[]
) language sql stable as $$
    with meters as materialized (
        select * from metering._billed_meters(tenant_id, bill)
    ), measured as materialized (
        select
            m.device, q.*, tstzrange(q.quarter, q.quarter + interval '15 minutes') as span
        from meters m
        cross join metering._quarters(tenant_id, array[m.meter_id], lower(m.span), upper(m.span)) q
    ), flagged as (
        select
            f.kind, q.device, q.span, q.kwh_imported::numeric + q.kwh_exported::numeric as kwh,
            q.quarter - interval '15 minutes'
            * row_number() over (partition by f.kind, q.device order by q.quarter) as island
        from measured q
        join lateral (
            values ('interpolated', q.interpolated), ('anomaly', q.has_anomaly)
        ) f (kind, applies) on f.applies
    ), silences (device, spans) as (
        select m.device, range_agg(m.expected) - (
            select coalesce(range_agg(q.span), '{}') from measured q where q.device = m.device
        )
        from meters m
        group by m.device
        union all
        -- Time for which no meter has been heard yet, or any more.
        select
            null,
            range_agg(m.span) * multirange(tstzrange(null, now() - interval '1 day'))
            - range_agg(m.expected) - (select coalesce(range_agg(q.span), '{}') from measured q)
        from meters m
    )
    select
        array(
            select row(
                q.quarter, sum(q.kwh_imported::numeric), sum(q.kwh_exported::numeric),
                bool_or(q.interpolated), bool_or(q.has_anomaly), bool_or(q.is_estimated)
            )::metering.usage
            from measured q
            group by q.quarter
        ),
        array(
            select row(
                f.kind, f.device, min(lower(f.span)), max(upper(f.span)),
                trim_scale(round(sum(f.kwh), 6))
            )::metering.bill_doubt
            from flagged f
            group by f.kind, f.device, f.island
            union all
            select row('missing', s.device, lower(span), upper(span), null)::metering.bill_doubt
            from silences s
            cross join unnest(s.spans) span
        )
$$;

-- Parts of a bill that lie in a later year than the last holiday that their terms give by date.
create or replace function metering._lapsed_holidays(bill metering.bill_period)
returns setof metering.bill_doubt language sql stable as $$
    select
        'holidays_lapsed', null,
        metering._day_start(greatest(p.first_day, h.lapse), bill.time_zone),
        metering._day_start(p.end_day, bill.time_zone), null::numeric
    from jsonb_to_recordset(bill.parts) p (first_day date, end_day date, terms jsonb)
    cross join lateral (
        select make_date(max(left(name, 4))::integer + 1, 1, 1)
        from unnest(metering._holidays(p.terms)) name
        where name like '____-%'
    ) h (lapse)
    where h.lapse < p.end_day
$$;

create or replace function metering._bill(tenant_id integer, bill metering.bill_period)
returns metering.bill language plpgsql stable as $$
declare
    measured record := metering._bill_usage(tenant_id, bill);
    result metering.bill;
begin
    with lines as materialized (
        select (l.line).*, l.unpriced from metering._bill_lines(tenant_id, bill, measured.usage) l
    ), doubts as materialized (
        select * from unnest(measured.doubts)
        union all
        select 'unpriced', null, lower(span), upper(span), null
        from unnest((select range_agg(l.unpriced) from lines l)) span
        union all
        select 'coarse_peak', null, u.quarter, u.quarter + interval '15 minutes', null
        from unnest(measured.usage) u
        where u.is_estimated and u.quarter in (select l.peak_at from lines l)
        union all
        select * from metering._lapsed_holidays(bill)
    )
    select
        round(coalesce(l.amount, 0), metering._minor_digits(bill.currency)),
        trim_scale(round(coalesce(u.imported, 0), 6)),
        trim_scale(round(coalesce(u.exported, 0), 6)),
        'interpolated' = any(d.kinds), 'anomaly' = any(d.kinds),
        not d.kinds && '{missing,unpriced}', coalesce(l.lines, '[]'), coalesce(d.doubts, '[]')
    into result
    from (
        select sum(l.amount), jsonb_agg(to_jsonb(l.*) - 'unpriced' order by l.line) from lines l
    ) l (amount, lines)
    cross join (
        select sum(u.kwh_imported), sum(u.kwh_exported) from unnest(measured.usage) u
    ) u (imported, exported)
    cross join (
        select
            coalesce(array_agg(d.kind), '{}'),
            jsonb_agg(to_jsonb(d.*) || jsonb_build_object('meaning', case d.kind
                when 'interpolated' then 'Energy is spread evenly over a gap in the readings.'
                when 'anomaly' then 'A reading is doubted, and may not have counted.'
                when 'missing' then 'There are no readings, so no energy is billed.'
                when 'unpriced' then 'The series has no price, so this energy is not in the total.'
                when 'coarse_peak' then 'The peak is a mean over more than a quarter-hour. '
                    'The true one may be higher.'
                when 'holidays_lapsed' then 'The tariff''s dated holidays end before this year.'
            end) order by d.since, d.kind, d.device)
        from doubts d
    ) d (kinds, doubts);
    return result;
end
$$;
