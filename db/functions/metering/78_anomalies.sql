create or replace view metering._anomalies as
select
    m.tenant_id,
    m.meter_id,
    m.tenant,
    m.device,
    f.time,
    f.last_at,
    f.field,
    f.kind,
    f.value,
    f.impossible,
    f.found_at,
    m.site
from metering._visible_meters m
join metering.finding f using (tenant_id, meter_id)
where f.kind not in ('plain', 'counted', 'replaced');

create or replace view metering.anomalies with (security_barrier) as
select tenant, device, time, last_at, field, kind, value, impossible, found_at, site
from metering._anomalies;
comment on view metering.anomalies is
'Readings that were doubted, from `time` to last_at. A dip, a spike or an impossible sample is '
'passed over. The step across a reset or a jump counts nothing.';

-- Meters in service with impossible readings. Age settles none: a correction or max_power_kw does.
create or replace view metering._doubted_meters as
select
    m.tenant, m.site, m.device, count(*) as anomalies, min(f.found_at) as found_at,
    max(f.last_at) as last_at
from metering._visible_meters m
join metering.finding f using (tenant_id, meter_id)
where f.impossible and m.in_service
group by m.tenant_id, m.tenant, m.site, m.device;

create or replace function metering._page_of_anomalies(
    tenant_id integer, device text, key_at timestamptz, key_name text, page_size integer
) returns table (
    device text, "time" timestamptz, last_at timestamptz, field text, kind text,
    value double precision, impossible boolean, found_at timestamptz, site text, page_key text
) language sql stable as $$
    select
        a.device, a.time, a.last_at, a.field, a.kind, a.value, a.impossible, a.found_at, a.site,
        core._page_key(a.time, a.device || ',' || a.field)
    from metering._anomalies a
    where a.tenant_id = _page_of_anomalies.tenant_id
        and (_page_of_anomalies.device is null or a.device = _page_of_anomalies.device)
        and ((a.time, a.device || ',' || a.field) >= (key_at, key_name)) is not true
    order by a.time desc, a.device || ',' || a.field desc
    limit page_size
$$;

create or replace function metering.list_anomalies(
    tenant text, device text default null, after text default null, page_size integer default 100
) returns table (
    device text, "time" timestamptz, last_at timestamptz, field text, kind text,
    value double precision, impossible boolean, found_at timestamptz, site text, page_key text
) language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    select p.*
    from core._parse_page_key(after) k
    cross join metering._page_of_anomalies(
        metering._tenant_having(tenant, device), device, k.moment, k.rest,
        core._page_size(page_size)
    ) p
$$;
comment on function metering.list_anomalies(text, text, text, integer) is
'A page of metering.anomalies, newest first, after a row''s page_key.';
grant execute on function metering.list_anomalies to waypost_analyst;
