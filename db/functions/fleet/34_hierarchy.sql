-- Parents and sub-meters on a hub, where they arrive one by one and may change their UUIDs.

-- Raises if a stored meter closes a cycle, or is at another site than its parent or a sub-meter.
create or replace function fleet._check_place(tenant_id integer, uuid uuid)
returns void language plpgsql as $$
declare
    meter metering.meter;
begin
    select m.* into meter
    from metering.meter m where m.tenant_id = _check_place.tenant_id and m.uuid = _check_place.uuid;
    perform metering._set_parent(p.tenant_id, meter.device, p.device)
    from metering.meter p where p.tenant_id = meter.tenant_id and p.uuid = meter.parent_uuid;
    perform metering._check_family(meter);
end
$$;

-- Gives one meter's sub-meters to another. If that one is below the first, it moves up to the
-- first's place, since it would otherwise become its own ancestor.
create or replace function fleet._pass_sub_meters(former metering.meter, successor uuid)
returns void language plpgsql as $$
begin
    with recursive below (uuid) as (
        select former.uuid
        union
        select m.uuid from below b
        join metering.meter m on m.tenant_id = former.tenant_id and m.parent_uuid = b.uuid
    )
    update metering.meter m set parent_uuid = former.parent_uuid, updated_at = clock_timestamp()
    where m.tenant_id = former.tenant_id and m.uuid = successor
        and m.uuid in (select b.uuid from below b);
    update metering.meter m set parent_uuid = successor, updated_at = clock_timestamp()
    where m.tenant_id = former.tenant_id and m.parent_uuid = former.uuid;
end
$$;

-- The sub-meters that are not directly under a meter without a parent. This is a function because
-- Citus cannot run a recursive query across shards.
create or replace function fleet._deep_meters()
returns table (tenant text, device text, uuid uuid, parent_uuid uuid, parent_is_known boolean)
language sql as $$
    select v.tenant, m.device, m.uuid, m.parent_uuid, p.uuid is not null
    from metering.meter m
    join core._visible_on_nodes v using (tenant_id)
    left join metering.meter p on m.tenant_id = p.tenant_id and m.parent_uuid = p.uuid
    where m.parent_uuid is not null and (p.uuid is null or p.parent_uuid is not null)
$$;

-- The sub-meters whose energy is in no total, because their chain of parents is broken or circular.
create or replace function fleet._stranded_meters()
returns table (tenant text, device text) language sql as $$
    with recursive deep as materialized (
        select * from fleet._deep_meters()
    ), attached as (
        select d.tenant, d.uuid from deep d
        where d.parent_is_known and not exists (
            select from deep p where p.tenant = d.tenant and p.uuid = d.parent_uuid
        )
        union all
        select d.tenant, d.uuid from attached a
        join deep d on d.tenant = a.tenant and d.parent_uuid = a.uuid
    )
    select d.tenant, d.device from deep d
    where not exists (select from attached a where a.tenant = d.tenant and a.uuid = d.uuid)
$$;
