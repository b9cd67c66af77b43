-- A site that was restored or rebuilt gives new UUIDs to the sites and meters that it adds again.
-- The hub's own then takes the new UUID, and so goes on with its history.
--
-- An unknown UUID stands for the site or meter that had it before, or else for its namesake. One
-- that is in the same batch is another, whatever its name. Only a Waypost site keeps its names
-- unique, so another client's must agree in address, or be at the same site.

create or replace function fleet._note_former_id(
    tenant_id integer, batch_type text, former uuid, successor uuid, label text, action text
) returns void language plpgsql as $$
begin
    delete from fleet.former_id f
    where f.tenant_id = _note_former_id.tenant_id and f.batch_type = _note_former_id.batch_type
        and f.uuid in (former, _note_former_id.successor);
    update fleet.former_id f set successor = _note_former_id.successor
    where f.tenant_id = _note_former_id.tenant_id and f.batch_type = _note_former_id.batch_type
        and f.successor = former;
    insert into fleet.former_id (tenant_id, batch_type, uuid, successor, label, action)
    values (tenant_id, batch_type, former, successor, label, action);
end
$$;

create or replace function fleet._successor(tenant_id integer, batch_type text, uuid uuid)
returns uuid language sql stable as $$
    select f.successor from fleet.former_id f
    where f.tenant_id = _successor.tenant_id and f.batch_type = _successor.batch_type
        and f.uuid = _successor.uuid
$$;

create or replace function fleet._match_site(
    tenant_id integer, f jsonb, batch_ids text[], from_site boolean
) returns void language plpgsql as $$
declare
    id uuid := (f ->> 'id')::uuid;
    successor uuid := fleet._successor(tenant_id, 'sites', id);
    known metering.site;
begin
    select s.* into known
    from metering.site s
    where s.tenant_id = _match_site.tenant_id and (s.uuid in (id, successor) or (
        s.name = f ->> 'name' and (from_site or s.address is not distinct from f ->> 'address')
    ))
    order by s.uuid = id desc, s.uuid = successor desc
    limit 1;
    if known.uuid <> id and known.uuid::text <> all(batch_ids) then
        update metering.site s set uuid = id
        where s.tenant_id = _match_site.tenant_id and s.uuid = known.uuid;
        perform fleet._note_former_id(tenant_id, 'sites', known.uuid, id, known.name, 'matched');
    end if;
end
$$;

create or replace function fleet._match_device(
    tenant_id integer, f jsonb, batch_ids text[], from_site boolean
) returns void language plpgsql as $$
declare
    id uuid := (f ->> 'id')::uuid;
    successor uuid := fleet._successor(tenant_id, 'devices', id);
    known metering.meter;
begin
    select m.* into known
    from metering.meter m
    join metering.site s on s.tenant_id = m.tenant_id and s.site_id = m.site_id
    where m.tenant_id = _match_device.tenant_id and (m.uuid in (id, successor) or (
        m.device = f ->> 'externalid' and (from_site or s.uuid::text = lower(f ->> 'siteid'))
    ))
    order by m.uuid = id desc, m.uuid = successor desc
    limit 1;
    if known.uuid <> id and known.uuid::text <> all(batch_ids) then
        update metering.meter m set uuid = id
        where m.tenant_id = _match_device.tenant_id and m.uuid = known.uuid;
        perform fleet._pass_sub_meters(known, id);
        perform fleet._note_former_id(
            tenant_id, 'devices', known.uuid, id, known.device, 'matched'
        );
    end if;
end
$$;

create or replace view fleet.former_ids with (security_barrier) as
select
    v.tenant,
    rtrim(f.batch_type, 's') as kind,
    f.label as name,
    f.uuid as former_id,
    f.successor as id,
    f.action,
    f.changed_at
from fleet.former_id f
join core._visible_on_nodes v using (tenant_id);
comment on view fleet.former_ids is
'The UUIDs that a hub''s sites and meters had before they were matched to those of a rebuilt site, '
'or merged.';
