-- A sub-meter's energy is part of its parent's. These run with the tenant's lock "metering.catalog"
-- held, so that no two changes can close a cycle between them.

create or replace function metering._set_parent(tenant_id integer, device text, parent text)
returns void language plpgsql as $$
declare
    meter metering.meter := metering._find_meter(tenant_id, device);
begin
    meter.parent_uuid := case
        when parent <> '' then (metering._find_meter(tenant_id, parent)).uuid
    end;
    if meter.uuid in (
        with recursive ancestors (uuid) as (
            select meter.parent_uuid
            union
            select m.parent_uuid from ancestors a
            join metering.meter m on m.tenant_id = _set_parent.tenant_id and m.uuid = a.uuid
        )
        select a.uuid from ancestors a
    ) then
        raise exception 'the meter "%" would be a sub-meter of itself', device
        using errcode = 'WP409', hint = 'Give a parent that is nearer to the supply than it is.';
    end if;
    perform metering._save_meter(meter);
end
$$;

-- With a parent at another site, a meter's energy would be missing from its own site's totals.
create or replace function metering._check_family(meter metering.meter)
returns void language plpgsql as $$
declare
    other text := (
        select min(m.device) from metering.meter m
        where m.tenant_id = meter.tenant_id and m.site_id <> meter.site_id
            and (m.uuid = meter.parent_uuid or m.parent_uuid = meter.uuid)
    );
begin
    if other is not null then
        raise exception 'the meters "%" and "%" must be at one site to be sub-meter and parent',
            meter.device, other
        using errcode = 'WP409',
            hint = 'Clear the sub-meter''s parent with an empty string, or choose a parent at the '
                'same site.';
    end if;
end
$$;

-- How much of a meter's import and export counts in its site's consumption and generation. The
-- site consumes what it draws from the grid, plus what its sources give, less what they store.
create or replace view metering._shares as
select
    tenant_id,
    meter_id,
    case
        when role = 'generation' then 0
        when role = 'storage' then -feeds::integer
        else (parent_uuid is null)::integer
    end as consumed_in,
    case
        when role in ('generation', 'storage') then feeds::integer
        else -(parent_uuid is null)::integer
    end as consumed_out,
    (role = 'generation' and parent_role is distinct from 'generation') is true as generates
from (
    select
        m.tenant_id, m.meter_id, m.role, m.parent_uuid, p.role as parent_role,
        -- A source under another is in that one's figure. One with no parent feeds the site's loads
        -- only if these are not metered by themselves.
        case
            when m.parent_uuid is not null then (p.role in ('generation', 'storage')) is not true
            else exists (
                select 1 from metering.meter g
                where g.tenant_id = m.tenant_id and g.site_id = m.site_id and g.parent_uuid is null
                    and coalesce(g.role, 'grid') = 'grid'
            )
        end as feeds
    from metering.meter m
    left join metering.meter p on m.tenant_id = p.tenant_id and m.parent_uuid = p.uuid
) k;
