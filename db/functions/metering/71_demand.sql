-- Demand is the mean imported power of a quarter-hour. It follows from the same judged energy as
-- the totals, so an hour's quarters add up to it on any basis.

-- Energy is in billionths of a kWh. A quarter is estimated where readings are too few to tell it
-- from its neighbours.
create or replace view metering._quarter_totals as
select
    h.tenant_id,
    h.meter_id,
    h.hour,
    q.quarter,
    q.energy_in,
    q.energy_out,
    h.interpolated,
    h.has_anomaly,
    h.interpolated
    or h.samples < 4 and h.measured @> tstzrange(h.hour, h.hour + interval '1 hour')
        as is_estimated
from metering._hour_totals h
cross join lateral (
    select u.*, h.hour + (u.n - 1) * interval '15 minutes' as quarter
    from unnest(
        metering._quartered(h.energy_in, h.marks_in), metering._quartered(h.energy_out, h.marks_out)
    ) with ordinality u (energy_in, energy_out, n)
) q
where q.energy_in <> 0 or q.energy_out <> 0
    or h.measured && tstzrange(q.quarter, q.quarter + interval '15 minutes');

create or replace function metering._quarters(
    tenant_id integer, meter_ids integer[], since timestamptz, until timestamptz
) returns table (
    meter_id integer, quarter timestamptz, kwh_imported double precision,
    kwh_exported double precision, interpolated boolean, has_anomaly boolean, is_estimated boolean
) language sql stable as $$
    select
        q.meter_id, q.quarter, q.energy_in / 1e9, q.energy_out / 1e9, q.interpolated, q.has_anomaly,
        q.is_estimated
    from metering._quarter_totals q
    where q.tenant_id = _quarters.tenant_id and q.meter_id = any(meter_ids)
        and q.hour > since - interval '1 hour' and q.hour < until
        and q.quarter >= since and q.quarter < until
$$;

create or replace view metering._meter_quarters as
select
    m.tenant, m.site, m.device, m.parent_uuid, q.tenant_id, q.hour, q.quarter, q.energy_in,
    q.energy_out, q.is_estimated, q.has_anomaly
from metering._stays m
join metering._quarter_totals q using (tenant_id, meter_id)
where q.hour >= m.since and q.hour < m.until;

create or replace view metering.demand with (security_barrier) as
select
    tenant,
    site,
    device,
    quarter,
    energy_in * 4 / 1e9 as demand_kw,
    energy_in / 1e9 as kwh_imported,
    energy_out / 1e9 as kwh_exported,
    is_estimated,
    has_anomaly,
    hour
from metering._meter_quarters;
comment on view metering.demand is
'Each meter''s mean imported power for each quarter-hour. Over a long history, filter on `hour` '
'as well as on `quarter`, or call metering.list_demand.';

create or replace view metering.site_demand with (security_barrier) as
select
    tenant,
    site,
    quarter,
    sum(energy_in) * 4 / 1e9 as demand_kw,
    sum(energy_in) / 1e9 as kwh_imported,
    sum(energy_out) / 1e9 as kwh_exported,
    bool_or(is_estimated) as is_estimated,
    bool_or(has_anomaly) as has_anomaly,
    hour
from metering._meter_quarters
where parent_uuid is null
group by tenant_id, tenant, site, hour, quarter;
comment on view metering.site_demand is
'The sum of metering.demand over each site''s meters that have no parent.';

create or replace function metering.list_demand(
    tenant text, since timestamptz, until timestamptz, site text default null,
    device text default null
) returns table (
    quarter timestamptz, demand_kw double precision, kwh_imported double precision,
    kwh_exported double precision, is_estimated boolean, has_anomaly boolean
) language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := metering._tenant_having(tenant, device);
begin
    if (until - since between '0' and '400 days') is not true then
        raise exception 'the range is missing, backwards or longer than 400 days'
        using errcode = 'WP400', hint = 'Give `since` and a later `until`.';
    end if;
    perform metering._find_site(id, site) where site is not null;
    return query
    select
        q.quarter, sum(q.energy_in) * 4 / 1e9, sum(q.energy_in) / 1e9, sum(q.energy_out) / 1e9,
        bool_or(q.is_estimated), bool_or(q.has_anomaly)
    from metering._meter_quarters q
    where q.tenant_id = id and (list_demand.site is null or q.site = list_demand.site)
        and (q.device = list_demand.device or list_demand.device is null and q.parent_uuid is null)
        and q.hour > since - interval '1 hour' and q.hour < until
        and q.quarter >= since and q.quarter < until
    group by q.quarter
    order by q.quarter;
end
$$;
comment on function metering.list_demand(text, timestamptz, timestamptz, text, text) is
'The demand of a meter, a site or the whole tenant for each quarter-hour that starts from `since` '
'and before `until`, which may be up to 400 days later.';
grant execute on function metering.list_demand to waypost_analyst;
