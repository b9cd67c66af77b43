-- migrate:up

-- Whoever writes these tables holds the tenant's lock of the processor tracking.reads.
create schema tracking;

create table tracking.location (
    tenant_id integer not null references core.tenant on delete cascade,
    location_id integer generated always as identity,
    name text not null,
    -- Kept in step with tracking.asset, so that stock is known without counting.
    assets bigint not null default 0,
    primary key (tenant_id, location_id),
    unique (tenant_id, name)
) with (fillfactor = 50);

-- Devices go by name, since one may be mapped before it is first heard.
create table tracking.device_map (
    tenant_id integer not null,
    device text collate "C" not null,
    antenna smallint,
    since timestamptz not null,
    location_id integer not null,
    -- An antenna is in one place at a time. A null antenna stands for all the others.
    unique nulls not distinct (tenant_id, device, antenna, since),
    foreign key (tenant_id, location_id) references tracking.location on delete cascade
);

create table tracking.rssi_floor (
    tenant_id integer not null references core.tenant on delete cascade,
    device text collate "C" not null,
    min_rssi real not null,
    primary key (tenant_id, device)
);

-- Assets and movements are derived from iot.tag_read and the tables above.
create table tracking.asset (
    tenant_id integer not null,
    location_id integer not null,
    last_seen_at timestamptz not null,
    first_seen_at timestamptz not null,
    first_location_id integer not null,
    epc text collate "C" not null,
    epc_uri text,
    primary key (tenant_id, epc)
) with (fillfactor = 60);

create table tracking.movement (
    tenant_id integer not null,
    from_location_id integer not null,
    moved_at timestamptz not null,
    to_location_id integer not null,
    epc text collate "C" not null,
    -- An asset makes one movement at an instant.
    primary key (tenant_id, epc, moved_at)
);
create index movement_by_time on tracking.movement (tenant_id, moved_at);

call core._create_queue('tracking_reads');

-- migrate:down

call core._drop_schema('tracking');
