-- Meters do not sample at the same moments, so the power of several is the sum of each one's own
-- figure: the true minimum and peak lie between min_power_kw and peak_power_kw.

create or replace view metering.site_hourly with (security_barrier) as
select
    tenant,
    site,
    hour,
    sum(energy_in) / 1e9 as kwh_imported,
    sum(energy_out) / 1e9 as kwh_exported,
    sum(samples)::bigint as samples,
    sum(avg_power_kw) as avg_power_kw,
    sum(power_min) as min_power_kw,
    sum(power_max) as peak_power_kw,
    bool_or(interpolated) as interpolated,
    bool_or(has_reset) as has_reset,
    count(*) as meters
from metering._meter_hours
group by tenant, site, hour;
comment on view metering.site_hourly is
'The sum of metering.hourly over the meters of each site.';

create or replace view metering.site_daily with (security_barrier) as
select
    tenant,
    site,
    day,
    sum(energy_in) / 1e9 as kwh_imported,
    sum(energy_out) / 1e9 as kwh_exported,
    sum(samples)::bigint as samples,
    sum(avg_power_kw) as avg_power_kw,
    sum(power_min) as min_power_kw,
    sum(power_max) as peak_power_kw,
    bool_or(interpolated) as interpolated,
    bool_or(has_reset) as has_reset,
    count(*) as meters
from metering._meter_days
group by tenant, site, day;
comment on view metering.site_daily is
'The sum of metering.daily over the meters of each site.';

create or replace view metering.site_monthly with (security_barrier) as
select
    tenant,
    site,
    month,
    sum(energy_in) / 1e9 as kwh_imported,
    sum(energy_out) / 1e9 as kwh_exported,
    sum(samples)::bigint as samples,
    sum(avg_power_kw) as avg_power_kw,
    sum(power_min) as min_power_kw,
    sum(power_max) as peak_power_kw,
    bool_or(interpolated) as interpolated,
    bool_or(has_reset) as has_reset,
    count(*) as meters
from metering._meter_months
group by tenant, site, month;
comment on view metering.site_monthly is
'The sum of metering.monthly over the meters of each site.';

create or replace view metering.tenant_hourly with (security_barrier) as
select
    tenant,
    hour,
    sum(energy_in) / 1e9 as kwh_imported,
    sum(energy_out) / 1e9 as kwh_exported,
    sum(samples)::bigint as samples,
    sum(avg_power_kw) as avg_power_kw,
    sum(power_min) as min_power_kw,
    sum(power_max) as peak_power_kw,
    bool_or(interpolated) as interpolated,
    bool_or(has_reset) as has_reset,
    count(*) as meters
from metering._meter_hours
group by tenant, hour;
comment on view metering.tenant_hourly is
'The sum of metering.hourly over the meters of each tenant.';

create or replace view metering.tenant_daily with (security_barrier) as
select
    tenant,
    day,
    sum(energy_in) / 1e9 as kwh_imported,
    sum(energy_out) / 1e9 as kwh_exported,
    sum(samples)::bigint as samples,
    sum(avg_power_kw) as avg_power_kw,
    sum(power_min) as min_power_kw,
    sum(power_max) as peak_power_kw,
    bool_or(interpolated) as interpolated,
    bool_or(has_reset) as has_reset,
    count(*) as meters
from metering._meter_days
group by tenant, day;
comment on view metering.tenant_daily is
'The sum of metering.daily over the meters of each tenant.';

create or replace view metering.tenant_monthly with (security_barrier) as
select
    tenant,
    month,
    sum(energy_in) / 1e9 as kwh_imported,
    sum(energy_out) / 1e9 as kwh_exported,
    sum(samples)::bigint as samples,
    sum(avg_power_kw) as avg_power_kw,
    sum(power_min) as min_power_kw,
    sum(power_max) as peak_power_kw,
    bool_or(interpolated) as interpolated,
    bool_or(has_reset) as has_reset,
    count(*) as meters
from metering._meter_months
group by tenant, month;
comment on view metering.tenant_monthly is
'The sum of metering.monthly over the meters of each tenant.';
