-- migrate:up

alter table beacon.lock_profile
add column method text not null default 'scans'
constraint method check (method in ('scans', 'adaptive')),
add column steady_margin_db double precision not null default 4
constraint steady_margin_db check (steady_margin_db between 0 and 100);

-- What the adaptive lock remembers of one beacon.
create type beacon.level as (
    uuid uuid,
    major integer,
    minor integer,
    is_service_point boolean,
    -- The mean of its recent readings, the latest of them, and a slow mean of the first.
    rssi double precision,
    last double precision,
    slow double precision,
    -- How many packets each mean stands for.
    weight double precision,
    slow_weight double precision,
    scans integer,
    at_ms bigint
);

-- The distinct frames that a device was lately reported to send. The device may be no known unit.
-- A power of -999 or a company id of -1 was not reported.
create table beacon.sighting (
    tenant_id integer not null references core.tenant on delete cascade,
    hardware_id text collate "C" not null,
    uuid uuid not null,
    major integer not null,
    minor integer not null,
    tx_power integer not null,
    company_id integer not null,
    seen_at timestamptz not null,
    primary key (tenant_id, hardware_id, uuid, major, minor, tx_power, company_id)
);
create index sighting_address on beacon.sighting (tenant_id, uuid, major, minor);

-- migrate:down

-- These have gained columns, and the earlier release makes its own again.
drop function if exists beacon.list_hardware, console._get_hardware;
drop view if exists
beacon.hardware_health, beacon.impostors, beacon._impostors,
beacon.lock_profiles, beacon._lock_profiles;

drop table beacon.sighting;
drop type beacon.level cascade;
delete from beacon.lock_profile where method = 'adaptive';
alter table beacon.lock_profile drop column method, drop column steady_margin_db;
