-- A view calls these two with its reader's rights, so they check the tenant again.
create or replace function metering._visible_bill_periods(tenant text)
returns setof metering.bill_period language sql stable security definer rows 10
set search_path = pg_catalog, pg_temp as $$
    select * from metering._bill_periods(core._tenant_id(tenant))
$$;

create or replace function metering._visible_bill(tenant text, bill metering.bill_period)
returns metering.bill language sql stable security definer
set search_path = pg_catalog, pg_temp as $$
    select metering._bill(core._tenant_id(tenant), bill)
$$;
grant execute on function metering._visible_bill_periods, metering._visible_bill to waypost_analyst;

-- This view calls the functions and the next takes their results apart. Were one to do both, Citus
-- would see the types and the functions as needing each other, and could create neither on a node.
create or replace view metering._bills as
select v.tenant, p as period, b as bill
from core._visible_tenants v
cross join metering._visible_bill_periods(v.tenant) p
cross join metering._visible_bill(v.tenant, p) b;

-- A filter on the period's columns is applied before the bill is worked out.
create or replace view metering.bills with (security_barrier) as
select
    tenant,
    (period).site,
    (period).device,
    (period).month,
    lower((period).days) as first_day,
    upper((period).days) - 1 as last_day,
    (period).currency,
    (bill).amount,
    (bill).kwh_imported,
    (bill).kwh_exported,
    (period).is_open,
    (bill).is_complete,
    (bill).interpolated,
    (bill).has_anomaly,
    (period).is_sub_meter,
    (period).time_zone,
    (bill).lines,
    (bill).doubts
from metering._bills;
comment on view metering.bills is
'Each bill of each site or meter that has a tariff, named by the month in which its billing period '
'starts. `device` is null in a site''s. It is not complete where readings or prices are missing.';

create or replace view metering.bill_lines with (security_barrier) as
select b.tenant, b.site, b.device, b.month, b.currency, l.*
from metering.bills b
cross join jsonb_populate_recordset(null::metering.bill_line, b.lines) l;
comment on view metering.bill_lines is
'The lines of each bill. An amount is quantity times price times share, rounded; it is negative '
'for an export credit, and null where a series has no price.';

create or replace view metering.bill_doubts with (security_barrier) as
select b.tenant, b.site, b.device, b.month, d.kind, d.device as meter, d.since, d.until, d.kwh
from metering.bills b
cross join jsonb_populate_recordset(null::metering.bill_doubt, b.doubts) d;
comment on view metering.bill_doubts is
'The spans of time in which a bill rests on something less than good readings and known prices.';

create or replace view metering.tenant_costs with (security_barrier) as
select
    tenant,
    month,
    currency,
    sum(amount) as amount,
    count(*) as bills,
    bool_or(is_open) as is_open,
    bool_and(is_complete) as is_complete,
    bool_or(interpolated) as interpolated,
    bool_or(has_anomaly) as has_anomaly
from metering.bills
where not is_sub_meter
group by tenant, month, currency;
comment on view metering.tenant_costs is
'The sum of a tenant''s bills of each month, in each currency. The bill of a meter that has a '
'parent is left out, since its energy is in its parent''s.';

create or replace function metering.list_bills(
    tenant text, site text default null, device text default null, since date default null,
    until date default null
) returns setof metering.bills language plpgsql stable security definer
set search_path = pg_catalog, pg_temp as $$
declare
    id integer := metering._tenant_having(tenant, device);
begin
    perform metering._find_site(id, site) where site is not null;
    perform core._check_range(since, until);
    return query
    select b.* from metering.bills b
    where b.tenant = list_bills.tenant and (list_bills.site is null or b.site = list_bills.site)
        and (list_bills.device is null or b.device = list_bills.device)
        and b.month >= coalesce(since, '-infinity') and b.month < coalesce(until, 'infinity')
        and (coalesce(since, until) is not null or b.is_open)
    order by b.first_day, b.site, b.device nulls first;
end
$$;
comment on function metering.list_bills(text, text, text, date, date) is
'The bills whose month is from `since` up to and without `until`, oldest first; with neither, '
'those that are open. A site has its own bills and those of its meters.';
grant execute on function metering.list_bills to waypost_analyst;
