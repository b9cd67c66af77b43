create or replace view metering._meter_hours as
select
    m.tenant,
    m.site,
    m.device,
    t.*,
    t.power_sum / nullif(t.power_samples, 0) / 1e9 as avg_power_kw
from metering._visible_meters m
join metering._hour_totals t using (tenant_id, meter_id);

create or replace view metering._meter_days as
select
    m.tenant,
    m.site,
    m.device,
    t.*,
    t.power_sum / nullif(t.power_samples, 0) / 1e9 as avg_power_kw
from metering._visible_meters m
join metering.day t using (tenant_id, meter_id);

create or replace view metering._meter_months as
select
    tenant,
    site,
    device,
    date_trunc('month', day::timestamp)::date as month,
    sum(samples) as samples,
    max(basis) as basis,
    min(power_min) as power_min,
    max(power_max) as power_max,
    sum(energy_in) as energy_in,
    sum(energy_out) as energy_out,
    bool_or(interpolated) as interpolated,
    bool_or(has_reset) as has_reset,
    sum(power_sum) / nullif(sum(power_samples), 0) / 1e9 as avg_power_kw
from metering._meter_days
group by 1, 2, 3, 4;

create or replace view metering.hourly with (security_barrier) as
select
    tenant,
    device,
    hour,
    energy_in / 1e9 as kwh_imported,
    energy_out / 1e9 as kwh_exported,
    samples,
    avg_power_kw,
    power_min as min_power_kw,
    power_max as peak_power_kw,
    interpolated,
    has_reset,
    (array['register', 'interval', 'power'])[basis] as basis,
    site
from metering._meter_hours;
comment on view metering.hourly is
'Energy and power of each meter, for each hour of its site''s clock.';

create or replace view metering.daily with (security_barrier) as
select
    tenant,
    device,
    day,
    energy_in / 1e9 as kwh_imported,
    energy_out / 1e9 as kwh_exported,
    samples,
    avg_power_kw,
    power_min as min_power_kw,
    power_max as peak_power_kw,
    interpolated,
    has_reset,
    (array['register', 'interval', 'power'])[basis] as basis,
    site
from metering._meter_days;
comment on view metering.daily is
'Energy and power of each meter, for each day of its site''s calendar.';

create or replace view metering.monthly with (security_barrier) as
select
    tenant,
    device,
    month,
    energy_in / 1e9 as kwh_imported,
    energy_out / 1e9 as kwh_exported,
    samples,
    avg_power_kw,
    power_min as min_power_kw,
    power_max as peak_power_kw,
    interpolated,
    has_reset,
    (array['register', 'interval', 'power'])[basis] as basis,
    site
from metering._meter_months;
comment on view metering.monthly is
'Energy and power of each meter, for each month of its site''s calendar.';
