-- All that travels beside the readings. An item is sent whenever its version changes.

-- The types of batch in the order in which they leave, and the version of the protocol that brought
-- each. A meter is removed before another takes its id, and moves before its site is removed.
create or replace view fleet._batch_types (batch_type, turn, protocol) as
values
('device_removals', 1, 2),
('sites', 2, 1),
('devices', 3, 1),
('site_removals', 4, 2),
('corrections', 5, 2),
('rewrites', 6, 2),
('prices', 7, 2),
('tariffs', 8, 2),
('tariff_assignments', 9, 2),
('measurements', 10, 1);

-- The settings of protocol 2 are left out at their defaults, which is what an older hub has.
create or replace view fleet._meters as
select
    m.tenant_id, m.meter_id, m.site_id, m.uuid, m.device, m.name, m.description, m.is_active,
    m.wraps_at_kwh, m.max_gap, m.updated_at,
    jsonb_strip_nulls(jsonb_build_object(
        'max_power_kw', m.max_power_kw, 'multiplier', nullif(m.multiplier, 1),
        'register', nullif(m.register, 'cumulative'), 'parent_id', m.parent_uuid, 'role', m.role
    )) as settings
from metering.meter m;

-- A hub of an older protocol than an item's cannot take it, or not all of it. Items of a type leave
-- in the order of their rank: an older meter gives up its id before a newer one takes it.
create or replace view fleet._catalog as
select
    s.tenant_id,
    'sites' as batch_type,
    s.uuid,
    s.name as label,
    s.updated_at as version,
    jsonb_build_object(
        'id', s.uuid, 'name', s.name, 'address', s.address, 'is_active', s.is_active,
        'municipality_id', s.municipality_id, 'time_zone', s.time_zone
    ) as item,
    1 as protocol,
    s.site_id as rank
from metering.site s
union all
select
    m.tenant_id,
    'devices' as batch_type,
    m.uuid,
    m.device as label,
    m.updated_at as version,
    jsonb_build_object(
        'id', m.uuid, 'site_id', s.uuid, 'name', m.name, 'external_id', m.device,
        'description', m.description, 'is_active', m.is_active, 'wraps_at_kwh', m.wraps_at_kwh,
        'max_gap_seconds', date_part('epoch', m.max_gap)
    ) || m.settings as item,
    case when m.settings = '{}' then 1 else 2 end as protocol,
    m.meter_id as rank
from fleet._meters m
join metering.site s using (tenant_id, site_id)
union all
select
    r.tenant_id,
    r.kind || '_removals' as batch_type,
    r.uuid,
    r.name as label,
    r.removed_at as version,
    jsonb_build_object(
        'id', r.uuid, 'name', r.name, 'site', r.site, 'reason', r.reason, 'author', r.removed_by
    ) as item,
    2 as protocol,
    0 as rank
from metering.removal r
union all
select
    c.tenant_id,
    'corrections' as batch_type,
    c.uuid,
    m.device || ': ' || c.action as label,
    c.updated_at as version,
    jsonb_build_object(
        'id', c.uuid, 'device_id', m.uuid, 'action', c.action, 'since', c.since, 'until', c.until,
        'factor', c.factor, 'field', c.field, 'value', c.value, 'site_id', s.uuid,
        'author', c.author, 'reason', c.reason, 'made_at', c.made_at, 'undone_at', c.undone_at,
        'undone_by', c.undone_by, 'undo_reason', c.undo_reason
    ) as item,
    2 as protocol,
    0 as rank
from metering.correction c
join metering.meter m using (tenant_id, meter_id)
left join metering.site s on c.tenant_id = s.tenant_id and c.site_id = s.site_id
union all
select
    w.tenant_id,
    'rewrites' as batch_type,
    w.uuid,
    m.device as label,
    w.made_at as version,
    jsonb_build_object(
        'id', w.uuid, 'device_id', m.uuid, 'since', w.since, 'until', w.until
    ) as item,
    2 as protocol,
    0 as rank
from metering.rewrite w
join metering.meter m using (tenant_id, meter_id)
union all
select t.tenant_id, t.batch_type, t.uuid, t.label, t.version, t.item, 2 as protocol, t.rank
from metering._tariff_items t;
