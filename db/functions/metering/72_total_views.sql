create or replace view metering._meter_hours as
select
    m.tenant, m.site, m.device, m.uuid, t.tenant_id, t.meter_id, t.hour, t.samples,
    t.power_samples, t.basis, t.power_sum, t.power_min, t.power_max, t.energy_in, t.energy_out,
    t.interpolated, t.has_reset, t.power_sum / nullif(t.power_samples, 0) / 1e9 as avg_power_kw,
    t.has_anomaly, m.site_id, m.parent_uuid,
    metering._quartered(t.energy_in, t.marks_in) as quarters,
    metering._peak_in_hour(metering._quartered(t.energy_in, t.marks_in), t.hour) as peak
from metering._stays m
join metering._hour_totals t using (tenant_id, meter_id)
where t.hour >= m.since and t.hour < m.until;

create or replace view metering._meter_days as
select
    m.tenant, m.site, m.device, m.uuid, t.tenant_id, t.meter_id, t.day, t.samples,
    t.power_samples, t.basis, t.power_sum, t.power_min, t.power_max, t.energy_in, t.energy_out,
    t.interpolated, t.has_reset, t.power_sum / nullif(t.power_samples, 0) / 1e9 as avg_power_kw,
    t.has_anomaly, m.site_id, m.parent_uuid, t.peak
from metering._stays m
join metering._day_totals t using (tenant_id, meter_id)
where t.day >= m.first_day and t.day < m.end_day;

-- A meter that moved within a month has a row for each site.
create or replace view metering._meter_months as
select
    tenant_id,
    tenant,
    site,
    device,
    uuid,
    date_trunc('month', day::timestamp)::date as month,
    sum(samples) as samples,
    max(basis) as basis,
    min(power_min) as power_min,
    max(power_max) as power_max,
    sum(energy_in) as energy_in,
    sum(energy_out) as energy_out,
    bool_or(interpolated) as interpolated,
    bool_or(has_reset) as has_reset,
    sum(power_sum) / nullif(sum(power_samples), 0) / 1e9 as avg_power_kw,
    bool_or(has_anomaly) as has_anomaly,
    meter_id,
    site_id,
    parent_uuid,
    max(peak) as peak
from metering._meter_days
group by 1, 2, 3, 4, 5, 6, meter_id, site_id, parent_uuid;

-- hourly, daily and monthly, and each of them as site_... and tenant_...
--
-- Meters do not sample at the same moments, so the power of several is the sum of each one's own
-- figure: the true minimum and peak lie between min_power_kw and peak_power_kw. Their peak demand
-- is that of their summed quarter-hours, and is only worked out for a query that selects it.
-- Grouping by tenant_id too is what lets Citus leave the sums to the tenant's node.
do $$
declare
    per_meter constant text := $view$
        create or replace view metering._%1$s as
        select
            uuid as device_id,
            tenant,
            device,
            %2$I,
            energy_in / 1e9 as kwh_imported,
            energy_out / 1e9 as kwh_exported,
            samples,
            avg_power_kw,
            power_min as min_power_kw,
            power_max as peak_power_kw,
            interpolated,
            has_reset,
            metering._basis_name(basis) as basis,
            site,
            has_anomaly,
            %3$s
        from metering._meter_%2$ss;
        create or replace view metering.%1$I with (security_barrier) as
        select
            tenant, device, %2$I, kwh_imported, kwh_exported, samples, avg_power_kw, min_power_kw,
            peak_power_kw, interpolated, has_reset, basis, site, has_anomaly, peak_demand_kw,
            peak_demand_at
        from metering._%1$s;
        comment on view metering.%1$I is
        'Energy and power of each meter, for each %2$s in its site''s time zone.'
    $view$;
    summed constant text := $view$
        create or replace view metering.%3$s_%1$s with (security_barrier) as
        select
            %4$s, %2$I, kwh_imported, kwh_exported, samples, avg_power_kw, min_power_kw,
            peak_power_kw, interpolated, has_reset, devices, has_anomaly, %5$s, kwh_consumed,
            kwh_generated
        from (
            select
                %4$s,
                %2$I,
                coalesce(sum(energy_in) filter (where counts), 0) / 1e9 as kwh_imported,
                coalesce(sum(energy_out) filter (where counts), 0) / 1e9 as kwh_exported,
                coalesce(sum(samples) filter (where counts), 0)::bigint as samples,
                sum(avg_power_kw) filter (where counts) as avg_power_kw,
                sum(power_min) filter (where counts) as min_power_kw,
                sum(power_max) filter (where counts) as peak_power_kw,
                bool_or(interpolated and counts) as interpolated,
                bool_or(has_reset and counts) as has_reset,
                count(distinct uuid) filter (where counts) as devices,
                bool_or(has_anomaly and counts) as has_anomaly,
                sum(energy_in * consumed_in + energy_out * consumed_out) / 1e9 as kwh_consumed,
                sum(energy_out * generates::integer) / 1e9 as kwh_generated,
                case
                    when count(*) filter (where counts) <= 1 then max(peak) filter (where counts)
                    else %6$s
                end as peak
            from (
                select
                    t.*, t.parent_uuid is null as counts, s.consumed_in, s.consumed_out, s.generates
                from metering._meter_%2$ss t
                left join metering._shares s using (tenant_id, meter_id)
            ) t
            group by tenant_id, %7$s, %2$I
        ) g;
        comment on view metering.%3$s_%1$s is
        'The sum of metering.%1$s over the meters of each %3$s that have no parent, with what it '
        'consumed and generated.'
    $view$;
    -- The highest quarter-hour of the meters that count in the group `t`, within a day or a month.
    peak_of_sum constant text := $sql$
        metering._highest(array(
            select metering._peak(sum(q.energy), h.hour + (q.n - 1) * interval '15 minutes')
            from metering.stay y
            join metering.meter m using (tenant_id, meter_id)
            join metering.site s on s.tenant_id = y.tenant_id and s.site_id = y.site_id
            join metering._hour_totals h on h.tenant_id = y.tenant_id and h.meter_id = y.meter_id
            cross join unnest(metering._quartered(h.energy_in, h.marks_in))
                with ordinality q (energy, n)
            where y.tenant_id = t.tenant_id and %2$s and m.parent_uuid is null
                and h.hour >= greatest(y.since, metering._day_start(t.%1$I, s.time_zone))
                and h.hour < least(
                    y.until, metering._day_start((t.%1$I + interval '1 %1$s')::date, s.time_zone)
                )
            group by y.tenant_id, h.hour + (q.n - 1) * interval '15 minutes'
        ))
    $sql$;
    peak_of_hour constant text := $sql$
        metering._peak_in_hour(array[
            sum(quarters[1]) filter (where counts), sum(quarters[2]) filter (where counts),
            sum(quarters[3]) filter (where counts), sum(quarters[4]) filter (where counts)
        ], hour)
    $sql$;
    peak constant text :=
        'peak[1] * 4 / 1e9 as peak_demand_kw, to_timestamp(-peak[2]) as peak_demand_at';
    scope record;
    name text;
    period text;
begin
    for name, period in values ('hourly', 'hour'), ('daily', 'day'), ('monthly', 'month') loop
        execute format(per_meter, name, period, peak);
        for scope in
            select * from (values
                ('site', 'tenant, site', 'tenant, site, site_id', 'y.site_id = t.site_id'),
                ('tenant', 'tenant', 'tenant', 'true')
            ) s (name, columns, keys, condition)
        loop
            execute format(
                summed, name, period, scope.name, scope.columns, peak, case
                    when period = 'hour' then peak_of_hour
                    else format(peak_of_sum, period, scope.condition)
                end, scope.keys
            );
        end loop;
    end loop;
end
$$;
