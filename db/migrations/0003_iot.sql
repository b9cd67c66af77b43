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

-- migrate:down

call core._drop_schema('iot');
