-- The fleet in one row. Counting takes longer with each customer, so the worker does it for a large
-- fleet, and readers take its figures for as long as they are fresh.

-- Of these tenants, or with null of all.
create or replace function fleet._count(tenant_ids integer[])
returns fleet.headline language plpgsql stable as $$
declare
    counted fleet.headline;
begin
    select
        count(*),
        count(*) filter (where c.last_seen_at >= now() - interval '1 hour'),
        count(*) filter (where c.status = 'failing')
    into counted.customers, counted.active_customers, counted.failing_customers
    from fleet._visible_customers c
    where tenant_ids is null or c.tenant_id = any(tenant_ids);
    select count(*), sum(n.live_power_kw), coalesce(sum(n.kwh_imported_today), 0)
    into counted.devices, counted.live_power_kw, counted.kwh_imported_today
    from fleet._meters_now n
    where n.tenant_id in (select k.tenant_id from fleet.customer k)
        and (tenant_ids is null or n.tenant_id = any(tenant_ids));
    counted.singleton := true;
    counted.counted_at := now();
    return counted;
end
$$;

call core._define_setting(
    'fleet.large_fleet', 'integer', '250',
    'From so many customers on, fleet.overview gives the worker''s count of the last minute.',
    min => '1'
);

create or replace function fleet._keep_headline()
returns bigint language plpgsql as $$
declare
    counted fleet.headline;
begin
    delete from fleet.headline;
    if (select count(*) from fleet.customer) >= core._setting(null, 'fleet.large_fleet')::integer
    then
        counted := fleet._count(null);
        insert into fleet.headline (
            singleton, customers, active_customers, failing_customers, devices, live_power_kw,
            kwh_imported_today, counted_at
        ) select counted.*;
    end if;
    return 0;
end
$$;
call core._register_job('fleet.keep_headline', 'fleet._keep_headline', '20 seconds');

-- It checks the caller itself, since a public view calls it. On Citus, that view cannot depend on
-- the type of a table that only the coordinator has.
create or replace function fleet._overview()
returns table (
    singleton boolean, customers bigint, active_customers bigint, failing_customers bigint,
    devices bigint, live_power_kw double precision, kwh_imported_today double precision,
    counted_at timestamptz
) language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
    visible integer[];
begin
    if exists (select from core._limiting_role) or core._maintained_owners() is not null then
        visible := array(select v.tenant_id from core._callers_tenants v);
    end if;
    return query
    select h.* from fleet.headline h
    where visible is null and h.counted_at > now() - interval '1 minute';
    if not found then
        return query select c.* from fleet._count(visible) c;
    end if;
end
$$;
grant execute on function fleet._overview to waypost_analyst;

create or replace view fleet.overview with (security_barrier) as
select
    customers,
    active_customers,
    failing_customers,
    devices,
    live_power_kw,
    kwh_imported_today,
    counted_at
from fleet._overview();
comment on view fleet.overview is
'The fleet in one row. A customer is active if a push of theirs landed in the last hour. Past '
'fleet.large_fleet customers, the figures may be up to a minute old.';
