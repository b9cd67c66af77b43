call core._define_setting(
    'beacon.silent_after', 'interval', '30 days',
    'A verified beacon that no scan has reported for this long shows as silent.',
    min => '1 minute', max => '100 years'
);
call core._define_setting(
    'beacon.low_battery_percent', 'integer', '20',
    'A beacon''s battery is low at this percentage or less.', min => '0', max => '100'
);
call core._define_setting(
    'beacon.low_battery_mv', 'integer', '2500',
    'For beacons that report a voltage, the battery is low at this many mV or less.', min => '0'
);

-- 76 is Apple's company id, the only one under which phones accept an iBeacon frame.
create or replace function beacon._mismatches(
    unit beacon.unit, uuid uuid, major integer, minor integer, tx_power integer, company_id integer
) returns text[] language sql immutable as $$
    select array_remove(array[
        case when uuid <> unit.uuid then 'uuid' end,
        case when major <> unit.major then 'major' end,
        case when minor <> unit.minor then 'minor' end,
        case when unit.uuid is not null and tx_power <> unit.tx_power then 'tx_power' end,
        case when unit.uuid is not null and company_id <> 76 then 'company_id' end
    ], null)
$$;

create or replace view beacon._units as
select
    u.*,
    beacon._mismatches(
        u, u.observed_uuid, u.observed_major, u.observed_minor, u.observed_tx_power,
        u.observed_company_id
    ) as mismatches,
    beacon._differences(
        '{UUID, major, minor, TxPower, company id}',
        array[u.uuid::text, u.major::text, u.minor::text, u.tx_power::text, '0x004C'],
        array[
            u.observed_uuid::text, u.observed_major::text, u.observed_minor::text,
            u.observed_tx_power::text, '0x' || upper(lpad(to_hex(u.observed_company_id), 4, '0'))
        ]
    ) as differences
from beacon.unit u;

grant execute on function
beacon._mismatches, beacon._differences, beacon._is_backwards, beacon._tx_power_problem
to waypost_app, waypost_analyst;

create or replace view beacon._health_limits as
select
    tenant_id,
    (max(value) filter (where key = 'beacon.silent_after'))::interval as silent_after,
    (max(value) filter (where key = 'beacon.low_battery_percent'))::integer as battery_percent,
    (max(value) filter (where key = 'beacon.low_battery_mv'))::integer as battery_mv
from core._settings
where starts_with(key, 'beacon.')
group by tenant_id;

-- Each of these holds by itself, where hardware_health shows only a beacon's worst fault.
create or replace view beacon._vital_signs as
select
    u.*,
    u.status = 'verified' and coalesce(u.last_seen_at < now() - l.silent_after, true) as is_silent,
    u.status in ('assigned', 'verified')
    and (u.battery_percent <= l.battery_percent or u.battery_mv <= l.battery_mv) as has_low_battery
from beacon._units u
join beacon._health_limits l using (tenant_id);

create or replace view beacon.hardware_health with (security_barrier) as
select
    v.tenant,
    u.hardware_id,
    u.status,
    case
        when u.status in ('unassigned', 'retired') then u.status
        when cardinality(u.mismatches) > 0 then 'mismatch'
        when i.impostors is not null then 'impostor'
        when u.status = 'assigned' then 'unverified'
        when u.is_silent then 'silent'
        when u.has_low_battery then 'low_battery'
        when t.problem is not null then 'uncalibrated'
        else 'ok'
    end as health,
    u.business_id,
    (
        select b.name from beacon.business b
        where b.tenant_id = u.tenant_id and b.business_id = u.business_id
    ) as business_name,
    u.service_point_id,
    (
        select p.name from beacon.service_point p
        where
            p.tenant_id = u.tenant_id and p.business_id = u.business_id
            and p.service_point_id = u.service_point_id
    ) as service_point_name,
    u.uuid,
    u.major,
    u.minor,
    u.tx_power,
    u.interval_ms,
    u.observed_uuid,
    u.observed_major,
    u.observed_minor,
    u.observed_tx_power,
    u.observed_company_id,
    u.mismatches,
    u.verified_at,
    u.last_seen_at,
    u.last_rssi,
    u.battery_percent,
    u.battery_mv,
    u.model,
    u.firmware,
    u.replaced_by,
    nullif(concat_ws(
        '; ', case when u.uuid is not null then u.differences end,
        'an unknown device sends its address: ' || i.impostors, t.problem
    ), '') as problem
from beacon._vital_signs u
cross join lateral (
    select string_agg(i.hardware_id, ', ' order by i.hardware_id) as impostors
    from beacon._impostors i
    where (i.tenant_id, i.uuid, i.major, i.minor) = (u.tenant_id, u.uuid, u.major, u.minor)
) i
left join lateral (
    select beacon._tx_power_problem(u.tx_power) as problem
    from beacon.service_point p
    where
        (p.tenant_id, p.business_id, p.service_point_id)
        = (u.tenant_id, u.business_id, u.service_point_id) and p.calibration_db is null
) t on true
join core._visible_tenants v using (tenant_id);
comment on view beacon.hardware_health is
'Each beacon''s wanted and observed configuration, last sighting and battery. health is ok, '
'uncalibrated, low_battery, silent, unverified, impostor, mismatch, unassigned or retired; '
'problem puts a mismatch, an impostor or a wrong TxPower in words.';

create or replace view beacon.hardware_history with (security_barrier) as
select
    v.tenant,
    e.hardware_id,
    e.event_id,
    e.happened_at,
    e.event,
    e.status,
    e.business_id,
    e.service_point_id,
    e.uuid,
    e.major,
    e.minor,
    e.detail
from beacon.unit_event e
join core._visible_tenants v using (tenant_id);
comment on view beacon.hardware_history is
'What happened to each beacon, with its status, place and address after the event.';
