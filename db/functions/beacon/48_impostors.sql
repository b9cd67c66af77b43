-- An id in the shape of a UUID is a handle that an Apple device made up, and tells nothing.
-- Phones ignore a frame under any company id but Apple's, 76.
create or replace view beacon._impostors as
select
    s.tenant_id,
    s.hardware_id,
    s.uuid,
    s.major,
    s.minor,
    max(s.seen_at) as last_seen_at
from beacon.sighting s
where
    s.company_id in (76, -1) and s.hardware_id !~* '^[0-9a-f]{8}(-[0-9a-f]{4}){4}[0-9a-f]{8}$'
    and s.seen_at >= now() - (
        select l.value::interval from core._settings l
        where l.tenant_id = s.tenant_id and l.key = 'beacon.silent_after'
    )
    and not exists (
        select from beacon.unit u where u.tenant_id = s.tenant_id and u.hardware_id = s.hardware_id
    )
group by s.tenant_id, s.hardware_id, s.uuid, s.major, s.minor;

create or replace view beacon.impostors with (security_barrier) as
select
    v.tenant,
    i.hardware_id,
    p.business_id,
    p.business_name,
    p.service_point_id,
    p.name as service_point_name,
    i.uuid,
    i.major,
    i.minor,
    i.last_seen_at
from beacon._impostors i
join beacon._service_points p
    on (p.tenant_id, p.shard_uuid, p.major, p.minor) = (i.tenant_id, i.uuid, i.major, i.minor)
join core._visible_tenants v on v.tenant_id = i.tenant_id;
comment on view beacon.impostors is
'Devices that are not among the tenant''s hardware, and were heard to send a service point''s '
'address.';
