-- How far a meter's readings reach: an interval's row covers the time until its end.
create or replace function metering._known_until(
    last_at timestamptz, last_values double precision[]
) returns timestamptz language sql stable as $$
    select last_at + coalesce(last_values[11], 0) * interval '1 second'
$$;
grant execute on function metering._known_until to waypost_app, waypost_analyst;

create or replace view metering._latest as
select
    m.tenant,
    m.site,
    m.device,
    st.tenant_id, st.meter_id, st.first_at, st.last_at, st.last_values, st.power_at, st.power_kw,
    st.longest_interval, st.imported, st.exported, st.hot_since,
    metering._known_until(st.last_at, st.last_values) as known_until,
    m.in_service
    and (metering._known_until(st.last_at, st.last_values) >= now() - m.max_gap) is not true
        as is_silent,
    case when st.power_at >= now() - m.max_gap then st.power_kw end as live_power_kw,
    (now() at time zone m.time_zone)::date as today,
    m.parent_uuid is not null as is_sub_meter,
    m.in_service,
    m.time_zone
from metering._visible_meters m
join metering.meter_state st using (tenant_id, meter_id);

create or replace view metering.latest with (security_barrier) as
select
    l.tenant,
    l.device,
    l.last_at as time,
    l.power_kw as active_power_kw,
    l.last_values[2] as reactive_power_kvar,
    l.last_values[3] as apparent_power_kva,
    l.last_values[4] as power_factor,
    l.last_values[5] as voltage_v,
    l.last_values[6] as frequency_hz,
    coalesce((l.imported).last_kwh, l.last_values[7]) as energy_imported_kwh,
    coalesce((l.exported).last_kwh, l.last_values[8]) as energy_exported_kwh,
    l.last_values[9] as interval_imported_kwh,
    l.last_values[10] as interval_exported_kwh,
    l.power_at,
    l.site
from metering._latest l
where l.last_at is not null;
comment on view metering.latest is
'Each meter''s latest reading. Active power and the registers are the last that it gave, also '
'where they come in separate messages; a register''s zeros are passed over.';

create or replace view metering.silent_devices with (security_barrier) as
select
    l.tenant,
    l.device,
    l.site,
    l.last_at as last_measured_at,
    now() - l.known_until as silent_for
from metering._latest l
where l.is_silent;
comment on view metering.silent_devices is
'Active meters of active sites that have sent nothing for longer than their max_gap, or ever.';

-- The latest whole quarter-hour of each meter in service.
create or replace view metering._latest_demand as
select
    l.tenant_id, l.meter_id, l.tenant, l.site, l.device, l.is_silent, l.is_sub_meter, q.quarter,
    (q.quarter at time zone l.time_zone)::date as day,
    q.energy_in * 4 / 1e9 as demand_kw
from metering._latest l
cross join lateral (
    select t.quarter, t.energy_in
    from metering._quarter_totals t
    where t.tenant_id = l.tenant_id and t.meter_id = l.meter_id
        and t.hour between l.known_until - interval '90 minutes' and l.known_until
        and t.quarter <= l.known_until - interval '15 minutes'
    order by t.quarter desc
    limit 1
) q
where l.in_service;

create or replace view metering._device_overview as
select
    l.tenant_id,
    l.tenant,
    l.site,
    l.device,
    l.last_at as last_measured_at,
    l.is_silent,
    l.live_power_kw,
    coalesce(d.energy_in, 0) / 1e9 as kwh_imported_today,
    coalesce(d.energy_out, 0) / 1e9 as kwh_exported_today,
    l.is_sub_meter
from metering._latest l
left join lateral (
    -- The limit keeps this a look-up by key, however many days there are.
    select t.energy_in, t.energy_out
    from metering._day_totals t
    where t.tenant_id = l.tenant_id and t.meter_id = l.meter_id and t.day = l.today
    limit 1
) d on true;

create or replace view metering.device_overview with (security_barrier) as
select
    tenant,
    site,
    device,
    last_measured_at,
    is_silent,
    live_power_kw,
    kwh_imported_today,
    kwh_exported_today
from metering._device_overview;
comment on view metering.device_overview is
'Each meter now: its power, if no older than its max_gap, and its energy on the site''s today.';

create or replace view metering._site_overview as
select
    s.tenant_id,
    v.tenant,
    s.name as site,
    s.time_zone,
    s.is_active,
    count(d.device) as devices,
    count(*) filter (where d.is_silent) as silent_devices,
    max(d.last_measured_at) as last_measured_at,
    sum(d.live_power_kw) filter (where not d.is_sub_meter) as live_power_kw,
    coalesce(sum(d.kwh_imported_today) filter (where not d.is_sub_meter), 0) as kwh_imported_today,
    coalesce(sum(d.kwh_exported_today) filter (where not d.is_sub_meter), 0) as kwh_exported_today
from metering.site s
join core._visible_on_nodes v using (tenant_id)
left join metering._device_overview d
    on s.tenant_id = d.tenant_id and v.tenant = d.tenant and s.name = d.site
group by s.tenant_id, v.tenant, s.name, s.time_zone, s.is_active;

create or replace view metering.site_overview with (security_barrier) as
select
    tenant,
    site,
    time_zone,
    is_active,
    devices,
    silent_devices,
    last_measured_at,
    live_power_kw,
    kwh_imported_today,
    kwh_exported_today
from metering._site_overview;
comment on view metering.site_overview is
'The sum of metering.device_overview for each site. Sub-meters add no power or energy.';

create or replace view metering.tenant_overview with (security_barrier) as
select
    tenant,
    count(*) as sites,
    sum(devices)::bigint as devices,
    sum(silent_devices)::bigint as silent_devices,
    max(last_measured_at) as last_measured_at,
    sum(live_power_kw) as live_power_kw,
    sum(kwh_imported_today) as kwh_imported_today,
    sum(kwh_exported_today) as kwh_exported_today
from metering._site_overview
group by tenant_id, tenant;
comment on view metering.tenant_overview is
'The sum of metering.site_overview for each tenant that has a site.';

create or replace view metering.gaps with (security_barrier) as
select
    m.tenant,
    m.device,
    g.started_at,
    g.ended_at,
    g.ended_at - g.started_at as duration,
    m.site
from metering._visible_meters m
join metering.gap g using (tenant_id, meter_id);
comment on view metering.gaps is
'Times between two readings of a meter that are longer than its max_gap. Late rows close them.';

create or replace view metering._conflicts as
select
    c.*,
    exists(
        select from metering.correction k
        where k.tenant_id = c.tenant_id and k.meter_id = c.meter_id and k.action = 'take_other'
            and k.since = c.time and k.field = c.field and k.value = c.other_value
            and k.undone_at is null
    ) as is_taken
from metering.conflict c;

create or replace view metering.conflicts with (security_barrier) as
select
    m.tenant,
    m.device,
    c.time,
    c.field,
    c.kept_value,
    c.other_value,
    c.source,
    c.received_at,
    m.site,
    c.is_taken
from metering._visible_meters m
join metering._conflicts c using (tenant_id, meter_id);
comment on view metering.conflicts is
'Values that differ from the one stored first for the same meter, time and field. They count '
'in no total, unless a correction has taken them.';
