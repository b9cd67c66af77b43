-- While a hub does not hear from a customer, one alert says so, and not one for each meter.
create or replace function alert._find_silent_meter(tenants text[])
returns setof alert.cause language plpgsql as $$
declare
    unheard text[] := array(
        select c.code from fleet._customer_statuses() c
        where c.code = any(tenants) and c.status in ('silent', 'failing', 'disabled')
    );
begin
    return query
    select
        l.tenant, l.device,
        format('The meter %s at %s has sent nothing %s.', l.device, l.site, coalesce(
            'since ' || to_char(l.known_until at time zone 'UTC', 'YYYY-MM-DD HH24:MI "UTC"'), 'yet'
        )),
        null::float8, coalesce(l.known_until, m.updated_at),
        -- A new meter has its max_gap to send its first reading.
        l.tenant <> all(unheard) and (l.last_at is not null or m.updated_at + m.max_gap < now())
    from metering._latest l
    join metering.meter m using (tenant_id, meter_id)
    where l.tenant = any(tenants) and l.is_silent;
end
$$;

create or replace function alert._find_anomaly(tenants text[])
returns setof alert.cause language plpgsql as $$
begin
    return query
    with doubted as materialized (
        select d.* from metering._doubted_meters d where d.tenant = any(tenants)
    )
    select
        d.tenant, d.device,
        format(
            'The meter %s at %s has impossible readings that count nothing: %s, the latest at %s.',
            d.device, d.site, d.anomalies, alert._when(d.last_at)
        ),
        d.anomalies::float8, d.found_at, true
    from doubted d;
end
$$;

-- The latest whole quarter-hour counts however old it is: silence does not show that demand fell.
create or replace function alert._find_meter_demand(tenants text[])
returns setof alert.cause language plpgsql as $$
begin
    return query
    with latest as materialized (
        select d.* from metering._latest_demand d where d.tenant = any(tenants)
    )
    select
        l.tenant, l.device,
        format(
            'The meter %s at %s drew %s kW in the quarter-hour from %s.',
            l.device, l.site, round(l.demand_kw::numeric, 1), alert._when(l.quarter)
        ),
        l.demand_kw, null::timestamptz, true
    from latest l;
end
$$;

-- A site's quarter-hour is the latest that all its meters have finished, but for silent ones.
create or replace function alert._find_site_demand(tenants text[])
returns setof alert.cause language plpgsql as $$
begin
    return query
    with latest as materialized (
        select m.tenant, m.site, m.quarter, sum(q.energy_in * 4 / 1e9) as demand_kw
        from (
            select d.tenant_id, d.meter_id, d.tenant, d.site, coalesce(
                min(d.quarter) filter (where not d.is_silent) over site, max(d.quarter) over site
            ) as quarter
            from metering._latest_demand d
            where d.tenant = any(tenants) and not d.is_sub_meter
            window site as (partition by d.tenant_id, d.site)
        ) m
        join metering._quarter_totals q using (tenant_id, meter_id, quarter)
        where q.hour > m.quarter - interval '1 hour' and q.hour <= m.quarter
        group by m.tenant_id, m.tenant, m.site, m.quarter
    )
    select
        l.tenant, l.site,
        format(
            'The site %s drew %s kW in the quarter-hour from %s.',
            l.site, round(l.demand_kw::numeric, 1), alert._when(l.quarter)
        ),
        l.demand_kw::float8, null::timestamptz, true
    from latest l;
end
$$;

-- A record needs four weeks of history. Most meters are ruled out by the first day looked at.
create or replace function alert._find_record_demand(tenants text[])
returns setof alert.cause language plpgsql as $$
begin
    return query
    with records as materialized (
        select d.tenant, d.device, d.site, d.quarter, d.demand_kw, (
            select max(y.peak[1]) * 4 / 1e9 from metering.day y
            where y.tenant_id = d.tenant_id and y.meter_id = d.meter_id
                and y.day between d.day - 365 and d.day - 1
            having count(*) >= 28
        ) as peak_kw
        from metering._latest_demand d
        where d.tenant = any(tenants) and not d.is_sub_meter and not exists (
            select 1 from metering.day y
            where y.tenant_id = d.tenant_id and y.meter_id = d.meter_id
                and y.day between d.day - 365 and d.day - 1 and y.peak[1] * 4 / 1e9 >= d.demand_kw
        )
    )
    select
        r.tenant, r.device,
        format(
            'The meter %s at %s drew %s kW in the quarter-hour from %s. Its earlier peak is %s kW.',
            r.device, r.site, round(r.demand_kw::numeric, 1), alert._when(r.quarter),
            round(r.peak_kw::numeric, 1)
        ),
        100 * (r.demand_kw / r.peak_kw - 1), null::timestamptz, true
    from records r
    where r.peak_kw > 0;
end
$$;
