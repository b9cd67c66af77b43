-- What a hub shows of its customers.

create or replace view fleet._visible_customers as
select
    s.tenant_id,
    v.tenant as code,
    c.customer_id,
    c.name,
    c.is_active,
    c.created_at,
    c.token_issued_at,
    c.token_rotated_at,
    case when c.previous_expires_at > now() then c.previous_expires_at end as grace_ends_at,
    s.first_seen_at,
    s.last_seen_at,
    s.consecutive_failures,
    s.last_error,
    s.last_batch_rows,
    s.last_batch_spread,
    case
        when not c.is_active then 'disabled'
        when s.consecutive_failures > 0 then 'failing'
        when s.last_seen_at is null then 'new'
        when s.last_seen_at < now() - interval '1 hour' then 'silent'
        else 'pushing'
    end as status,
    (s.claim).contested_at
from core._visible_on_nodes v
join fleet.customer c using (tenant_id)
join fleet.customer_state s using (tenant_id);

-- A sub-meter's power and energy are in its parent's.
create or replace view fleet._meters_now as
select
    l.tenant_id,
    case when not l.is_sub_meter then l.live_power_kw end as live_power_kw,
    (
        select d.energy_in / 1e9 from metering._day_totals d
        where d.tenant_id = l.tenant_id and d.meter_id = l.meter_id and d.day = l.today
            and not l.is_sub_meter
    ) as kwh_imported_today
from metering._latest l;

create or replace view fleet.customers with (security_barrier) as
select
    c.code,
    c.name,
    c.status,
    c.is_active,
    c.last_seen_at,
    (select count(*) from metering.site s where s.tenant_id = c.tenant_id) as sites,
    (select count(*) from metering.meter m where m.tenant_id = c.tenant_id) as devices,
    (
        select coalesce(sum(n.kwh_imported_today), 0) from fleet._meters_now n
        where n.tenant_id = c.tenant_id
    ) as kwh_imported_today,
    (
        select sum(n.live_power_kw) from fleet._meters_now n where n.tenant_id = c.tenant_id
    ) as live_power_kw,
    c.consecutive_failures,
    c.last_error,
    c.last_batch_rows,
    c.last_batch_spread,
    c.first_seen_at,
    c.token_issued_at,
    c.token_rotated_at,
    c.grace_ends_at,
    c.created_at,
    c.customer_id as id,
    c.code as tenant
from fleet._visible_customers c;
comment on view fleet.customers is
'A hub''s customers. The status is new, pushing, silent (for an hour), failing or disabled. Today '
'is each site''s own. Sub-meters add no power or energy.';

create or replace function fleet._page_of_customers(
    search text, status text, after text, size integer
) returns table (code text, name text) language plpgsql stable as $$
declare
    -- A Citus node would take a definer function's owner for the caller.
    visible integer[] := array(select v.tenant_id from core._callers_tenants v);
begin
    return query
    select c.code, c.name
    from fleet._visible_customers c
    where c.tenant_id = any(visible)
        and (after is null or c.code > after)
        and (_page_of_customers.status is null or c.status = _page_of_customers.status)
        and (search is null or strpos(lower(c.code || ' ' || c.name), lower(search)) > 0)
    order by c.code
    limit size;
end
$$;

create or replace function fleet.list_customers(
    search text default null, status text default null, after text default null,
    page_size integer default 100
) returns setof fleet.customers language plpgsql stable security definer
set search_path = pg_catalog, pg_temp as $$
declare
    codes text[] := array(
        select p.code
        from fleet._page_of_customers(search, status, after, core._page_size(page_size)) p
    );
begin
    return query select * from fleet.customers c where c.code = any(codes) order by c.code;
end
$$;
comment on function fleet.list_customers(text, text, text, integer) is
'A page of customers in order of code, after a code. The search finds text in a code or a name.';

create or replace function fleet.get_customer(code text)
returns setof fleet.customers language plpgsql stable security definer
set search_path = pg_catalog, pg_temp as $$
begin
    perform fleet._find_customer(code);
    return query select * from fleet.customers c where c.code = get_customer.code;
end
$$;
comment on function fleet.get_customer(text) is 'One customer, or the error WP404.';

create or replace view fleet.hourly_lag with (security_barrier) as
select
    h.hour,
    coalesce(t.batches, 0) as batches,
    coalesce(t.measurements, 0) as measurements,
    t.avg_lag_seconds,
    t.max_lag_seconds
from generate_series(
    date_trunc('hour', now(), 'UTC') - interval '23 hours', now(), interval '1 hour'
) h (hour)
left join (
    select
        f.hour,
        sum(f.batches) as batches,
        sum(f.row_count)::bigint as measurements,
        sum(f.lag_seconds_sum) / sum(f.batches) as avg_lag_seconds,
        max(f.lag_seconds_max) as max_lag_seconds
    from fleet.traffic f
    join core._visible_on_nodes using (tenant_id)
    group by f.hour
) t using (hour);
comment on view fleet.hourly_lag is
'The last 24 hours of measurement batches. A batch''s lag is the age of its newest row on arrival.';

create or replace view fleet.customer_changes with (security_barrier) as
select
    c.changed_at,
    c.customer,
    c.action,
    c.detail,
    c.changed_by,
    c.customer_id
from fleet.customer_change c
where exists (select from core._visible_tenants v where v.tenant = 'default');
comment on view fleet.customer_changes is
'What was done to customers, decommissioned ones too. It shows to those who reach "default".';

create or replace view fleet._customer_ids as
select v.tenant as code, c.customer_id
from core._visible_on_nodes v
join fleet.customer c using (tenant_id);

create or replace view fleet.power_measurements with (security_barrier) as
select
    c.code as customer,
    c.customer_id,
    m.*
from metering._measurements m
join fleet._customer_ids c on c.code = m.tenant;
comment on view fleet.power_measurements is
'Every customer''s readings: metering.measurements, with the ids.';

create or replace view fleet.hourly_per_device with (security_barrier) as
select
    c.code as customer,
    c.customer_id,
    h.*
from metering._hourly h
join fleet._customer_ids c on c.code = h.tenant;
comment on view fleet.hourly_per_device is
'Energy and power of each customer''s meters by hour: metering.hourly, with the ids.';

create or replace view fleet.daily_per_customer with (security_barrier) as
select
    c.code as customer,
    c.customer_id,
    d.*
from metering.tenant_daily d
join fleet._customer_ids c on c.code = d.tenant;
comment on view fleet.daily_per_customer is
'Energy and power of each customer by its sites'' days: metering.tenant_daily, with the id.';

grant execute on function fleet.list_customers, fleet.get_customer to waypost_analyst;
