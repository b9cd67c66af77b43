-- migrate:up

create schema beacon;

create table beacon.shard (
    tenant_id integer not null references core.tenant on delete cascade,
    shard_id integer not null,
    uuid uuid not null,
    -- The pool version from which clients are sent this shard.
    version integer not null,
    imported boolean not null default false,
    -- Its id in the deployment that it was imported from.
    source_id integer,
    is_active boolean not null default true,
    max_businesses integer not null default 65536 check (max_businesses between 0 and 65536),
    business_count integer not null default 0,
    -- No major below this is free.
    next_major integer not null default 0,
    primary key (tenant_id, shard_id),
    unique (tenant_id, uuid),
    unique (tenant_id, source_id)
) with (fillfactor = 50);

-- This has no foreign keys, whose checks would cost more than the rest of bulk onboarding. Its
-- only writers hold the tenant's beacon lock.
create table beacon.business (
    business_id bigint not null,
    tenant_id integer not null,
    shard_id integer,
    major integer check (major between 0 and 65535),
    -- No minor below this is free.
    next_minor integer not null default 0,
    -- A removed business keeps its address until beacon.release_addresses frees it.
    removed_at timestamptz,
    name text not null,
    primary key (tenant_id, business_id),
    check ((shard_id is null) = (major is null))
);
-- No two businesses share an address.
create unique index business_address on beacon.business (tenant_id, shard_id, major)
where shard_id is not null;
create index business_name on beacon.business (tenant_id, (lower(name) collate "C"), business_id);
create index business_removed on beacon.business (tenant_id, removed_at)
where removed_at is not null;

create table beacon.service_point (
    tenant_id integer not null,
    business_id bigint not null,
    service_point_id bigint not null,
    name text not null,
    minor integer check (minor between 0 and 65535),
    -- Null: derive it from the measured power of the beacon that stands here.
    calibration_db double precision check (calibration_db between -60 and 60),
    removed_at timestamptz,
    primary key (tenant_id, business_id, service_point_id),
    foreign key (tenant_id, business_id) references beacon.business
);
-- No two service points of a business share a minor.
create unique index service_point_address on beacon.service_point (tenant_id, business_id, minor)
where minor is not null;
create index service_point_removed on beacon.service_point (tenant_id, removed_at)
where removed_at is not null;

create table beacon.unit (
    tenant_id integer not null references core.tenant on delete cascade,
    hardware_id text collate "C" not null,
    status text not null default 'unassigned'
    check (status in ('unassigned', 'assigned', 'verified', 'retired')),
    business_id bigint,
    service_point_id bigint,
    uuid uuid,
    major integer,
    minor integer,
    tx_power integer,
    interval_ms integer,
    model text,
    firmware text,
    replaced_by text,
    verified_at timestamptz,
    observed_uuid uuid,
    observed_major integer,
    observed_minor integer,
    observed_tx_power integer,
    observed_company_id integer,
    last_rssi integer,
    last_seen_at timestamptz,
    battery_percent integer,
    battery_mv integer,
    primary key (tenant_id, hardware_id),
    foreign key (tenant_id, business_id, service_point_id) references beacon.service_point,
    -- A beacon in service has a whole place and address; any other has none.
    check (
        num_nonnulls(business_id, service_point_id, uuid, major, minor)
        = case when status in ('assigned', 'verified') then 5 else 0 end
    )
);
create index unit_place on beacon.unit (tenant_id, business_id, service_point_id);
create index unit_status on beacon.unit (tenant_id, status, hardware_id);

create table beacon.unit_event (
    tenant_id integer not null,
    hardware_id text collate "C" not null,
    event_id bigint generated always as identity,
    happened_at timestamptz not null default clock_timestamp(),
    event text not null,
    status text not null,
    business_id bigint,
    service_point_id bigint,
    uuid uuid,
    major integer,
    minor integer,
    detail text,
    primary key (tenant_id, hardware_id, event_id),
    foreign key (tenant_id, hardware_id) references beacon.unit on delete cascade
);

-- Every address that a beacon might still broadcast. None of them is handed out.
create table beacon.address_hold (
    tenant_id integer not null,
    uuid uuid not null,
    major integer not null,
    minor integer not null,
    hardware_id text collate "C" not null,
    primary key (tenant_id, uuid, major, minor, hardware_id),
    foreign key (tenant_id, hardware_id) references beacon.unit on delete cascade
);
create index address_hold_unit on beacon.address_hold (tenant_id, hardware_id);

create table beacon.legacy_beacon (
    tenant_id integer not null,
    uuid uuid not null,
    -- A null major or minor matches any.
    major integer,
    minor integer,
    business_id bigint not null,
    service_point_id bigint,
    hardware_id text collate "C",
    migrated_at timestamptz,
    -- One address means one place.
    constraint legacy_beacon_address unique nulls not distinct (tenant_id, uuid, major, minor),
    foreign key (tenant_id, business_id) references beacon.business on delete cascade,
    foreign key (tenant_id, business_id, service_point_id) references beacon.service_point
    on delete cascade
);
create index legacy_beacon_place on beacon.legacy_beacon (tenant_id, business_id, service_point_id);
create index legacy_beacon_unit on beacon.legacy_beacon (tenant_id, hardware_id);

create table beacon.lock_profile (
    tenant_id integer not null references core.tenant on delete cascade,
    name text not null,
    averaging text not null constraint averaging check (averaging in ('dbm', 'power')),
    alpha double precision not null constraint alpha check (alpha between 0.001 and 1),
    window_ms integer not null constraint window_ms check (window_ms >= 0),
    switch_margin_db double precision not null
    constraint switch_margin_db check (switch_margin_db between 0 and 100),
    switch_hold_ms integer not null constraint switch_hold_ms check (switch_hold_ms >= 0),
    lost_timeout_ms integer not null constraint lost_timeout_ms check (lost_timeout_ms > 0),
    business_margin_db double precision not null
    constraint business_margin_db check (business_margin_db between 0 and 100),
    business_scans integer not null constraint business_scans check (business_scans > 0),
    primary key (tenant_id, name)
);

-- migrate:down

call core._drop_schema('beacon');
