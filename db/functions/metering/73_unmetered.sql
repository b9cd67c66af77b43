-- Each meter that has sub-meters, once with itself and once with each of them.
create or replace view metering._families as
select
    p.tenant_id,
    p.device as parent,
    m.meter_id,
    m.meter_id <> p.meter_id as is_sub_meter
from metering.meter p
join metering.meter m on p.tenant_id = m.tenant_id and p.site_id = m.site_id
where m.parent_uuid = p.uuid or m.uuid = p.uuid and exists (
    select from metering.meter c where c.tenant_id = p.tenant_id and c.parent_uuid = p.uuid
);

-- unmetered_hourly, unmetered_daily and unmetered_monthly
do $$
declare
    name text;
    period text;
begin
    for name, period in values ('hourly', 'hour'), ('daily', 'day'), ('monthly', 'month') loop
        execute format($view$
            create or replace view metering.unmetered_%1$s with (security_barrier) as
            select
                t.tenant,
                t.site,
                f.parent as device,
                t.%2$I,
                sum(t.energy_in - t.energy_out) filter (where not f.is_sub_meter) / 1e9 as kwh_net,
                coalesce(sum(t.energy_in - t.energy_out) filter (where f.is_sub_meter), 0) / 1e9
                    as kwh_submetered,
                sum((t.energy_in - t.energy_out) * case when f.is_sub_meter then -1 else 1 end)
                    / 1e9 as kwh_unmetered,
                count(*) filter (where f.is_sub_meter) as sub_meters
            from metering._families f
            join metering._meter_%2$ss t using (tenant_id, meter_id)
            group by tenant_id, t.tenant, t.site, f.parent, t.%2$I
            having not bool_and(f.is_sub_meter);
            comment on view metering.unmetered_%1$s is
            'For each parent meter and %2$s: its import less its export, the same of its '
            'sub-meters, and the remainder that none of them accounts for.'
        $view$, name, period);
    end loop;
end
$$;
