-- migrate:up

create schema iot;

create table iot.device (
    tenant_id integer not null references core.tenant on delete cascade,
    device_id integer generated always as identity,
    name text collate "C" not null,
    first_heard_at timestamptz not null default now(),
    primary key (tenant_id, device_id),
    unique (tenant_id, name)
);

-- No foreign key: it would cost a look-up for each read, and devices are never deleted.
create table iot.tag_read (
    tenant_id integer not null,
    device_id integer not null,
    read_at timestamptz not null,
    received_at timestamptz not null,
    rssi real,
    -- 0 where the reader names none.
    antenna smallint not null,
    epc text collate "C" not null,
    -- A read counts once, by whichever path it comes. The order serves one asset's history.
    primary key (tenant_id, epc, read_at, device_id, antenna)
);
create index tag_read_by_device on iot.tag_read (tenant_id, device_id, read_at);

create table iot.reader_event (
    tenant_id integer not null,
    device_id integer not null,
    kind text not null,
    occurred_at timestamptz not null,
    digest text not null,
    received_at timestamptz not null,
    message text,
    payload jsonb not null,
    -- A redelivered event is stored once.
    primary key (tenant_id, device_id, kind, occurred_at, digest),
    foreign key (tenant_id, device_id) references iot.device on delete cascade
);
create index reader_event_age on iot.reader_event (tenant_id, received_at);

create table iot.camera_read (
    tenant_id integer not null,
    device_id integer not null,
    read_at timestamptz not null,
    received_at timestamptz not null,
    image text collate "C" not null,
    oblpn text collate "C" not null,
    -- An image counts once, by whichever path it comes.
    primary key (tenant_id, image),
    foreign key (tenant_id, device_id) references iot.device on delete cascade
);
create index camera_read_by_device on iot.camera_read (tenant_id, device_id, read_at);

create table iot.file (
    tenant_id integer not null references core.tenant on delete cascade,
    file_id bigint generated always as identity,
    name text not null,
    format text not null,
    digest text not null,
    -- Of the lines as they were read, which another column map or time zone changes.
    lines_digest text not null,
    -- The time of issue that the file, its name or its sender states.
    stated_at timestamptz,
    -- When it was last modified, or else received.
    written_at timestamptz not null,
    received_at timestamptz not null default now(),
    accepted integer not null default 0,
    rejected integer not null default 0,
    primary key (tenant_id, file_id),
    -- A file takes effect once, under whatever name and by whichever path it comes.
    unique nulls not distinct (tenant_id, digest, stated_at)
);

-- What one file says of one load number at one ship time.
create table iot.listing (
    tenant_id integer not null,
    listing_id bigint generated always as identity,
    file_id bigint not null,
    load_number text collate "C" not null,
    ship_at timestamptz,
    revision integer not null,
    issued_at timestamptz not null,
    status text check (status in ('planned', 'shipped', 'cancelled')),
    destination text,
    trailer text,
    declared_stacks integer,
    -- [{oblpn, destination, baskets}], or null if the file lists none.
    stacks jsonb,
    primary key (tenant_id, listing_id),
    foreign key (tenant_id, file_id) references iot.file on delete cascade
);
create index listing_by_number on iot.listing (tenant_id, load_number, issued_at);
create index listing_by_file on iot.listing (tenant_id, file_id);

-- The version of each file in a watched folder that has been dealt with.
create table iot.watched_file (
    tenant_id integer not null references core.tenant on delete cascade,
    path text collate "C" not null,
    version text not null,
    primary key (tenant_id, path)
);

-- migrate:down

call core._drop_schema('iot');
