create or replace view metering._meter_hours as
select
    m.tenant, m.site, m.device, m.uuid, t.tenant_id, t.meter_id, t.hour, t.samples,
    t.power_samples, t.basis, t.power_sum, t.power_min, t.power_max, t.energy_in, t.energy_out,
    t.interpolated, t.has_reset, t.power_sum / nullif(t.power_samples, 0) / 1e9 as avg_power_kw,
    t.has_anomaly
from metering._stays m
join metering._hour_totals t using (tenant_id, meter_id)
where t.hour >= m.since and t.hour < m.until;

create or replace view metering._meter_days as
select
    m.tenant, m.site, m.device, m.uuid, t.tenant_id, t.meter_id, t.day, t.samples,
    t.power_samples, t.basis, t.power_sum, t.power_min, t.power_max, t.energy_in, t.energy_out,
    t.interpolated, t.has_reset, t.power_sum / nullif(t.power_samples, 0) / 1e9 as avg_power_kw,
    t.has_anomaly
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
    bool_or(has_anomaly) as has_anomaly
from metering._meter_days
group by 1, 2, 3, 4, 5, 6;

-- hourly, daily and monthly, and each of them as site_... and tenant_...
--
-- Meters do not sample at the same moments, so the power of several is the sum of each one's own
-- figure: the true minimum and peak lie between min_power_kw and peak_power_kw.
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
            has_anomaly
        from metering._meter_%2$ss;
        create or replace view metering.%1$I with (security_barrier) as
        select
            tenant, device, %2$I, kwh_imported, kwh_exported, samples, avg_power_kw, min_power_kw,
            peak_power_kw, interpolated, has_reset, basis, site, has_anomaly
        from metering._%1$s;
        comment on view metering.%1$I is
        'Energy and power of each meter, for each %2$s in its site''s time zone.'
    $view$;
    summed constant text := $view$
        create or replace view metering.%3$s_%1$s with (security_barrier) as
        select
            %4$s,
            %2$I,
            sum(energy_in) / 1e9 as kwh_imported,
            sum(energy_out) / 1e9 as kwh_exported,
            sum(samples)::bigint as samples,
            sum(avg_power_kw) as avg_power_kw,
            sum(power_min) as min_power_kw,
            sum(power_max) as peak_power_kw,
            bool_or(interpolated) as interpolated,
            bool_or(has_reset) as has_reset,
            count(distinct uuid) as devices,
            bool_or(has_anomaly) as has_anomaly
        from metering._meter_%2$ss
        group by tenant_id, %4$s, %2$I;
        comment on view metering.%3$s_%1$s is
        'The sum of metering.%1$s over the meters of each %3$s.'
    $view$;
    name text;
    period text;
begin
    for name, period in values ('hourly', 'hour'), ('daily', 'day'), ('monthly', 'month') loop
        execute format(per_meter, name, period);
        execute format(summed, name, period, 'site', 'tenant, site');
        execute format(summed, name, period, 'tenant', 'tenant');
    end loop;
end
$$;
