-- migrate:up

-- A published table cannot be updated without a replica identity, and these have no primary key.
alter table core.setting replica identity full;
alter table beacon.legacy_beacon replica identity full;
alter table tracking.device_map replica identity full;
alter table console.attempt replica identity full;

-- Each listener's session at its broker.
create table core.listener (
    client_id text primary key,
    broker text not null,
    -- How long the broker keeps the session of a listener that is away, if it names a limit.
    session_expiry interval,
    connected_at timestamptz not null default now(),
    -- The last absence during which the broker lost the session.
    lost_since timestamptz,
    lost_until timestamptz
) with (fillfactor = 20);

-- MQTT cannot list a session's filters, so each is written here before it is asked for.
create table core.listener_filter (
    client_id text not null references core.listener on delete cascade,
    filter text not null,
    refusal text,
    asked_at timestamptz not null default now(),
    heard_at timestamptz,
    primary key (client_id, filter)
) with (fillfactor = 50);

-- How to read a shape of payload. Those that Waypost ships have no tenant.
create table core.mapping (
    mapping_id integer generated always as identity primary key,
    tenant_id integer references core.tenant on delete cascade,
    name text not null,
    kind text not null,
    description text,
    format text not null,
    -- Of each list of paths, the first that finds anything counts.
    groups text[],
    items text[],
    recognize text,
    pass_over text,
    -- Whether it reads what it recognizes without being named.
    built_in boolean not null default false,
    unique nulls not distinct (name, tenant_id)
);

create table core.mapping_rule (
    mapping_id integer not null references core.mapping on delete cascade,
    rule integer not null,
    field text not null,
    topic text,
    origin text,
    path text,
    pattern text,
    unit text,
    factor numeric,
    combine text,
    operator text,
    format text,
    time_zone text,
    value text,
    primary key (mapping_id, rule)
);

alter table core.route add column mapping text;
alter table core.message_kind add column shape_check text, add column fields jsonb;

-- Each connection counts in a row of its own, so that counting never makes two ingests wait.
create table core.pass_count (
    tenant_id integer not null references core.tenant on delete cascade,
    kind text not null,
    -- Empty for messages that needed no mapping.
    mapping text not null,
    reason text not null,
    backend integer not null,
    messages bigint not null,
    last_topic text,
    last_at timestamptz not null,
    primary key (tenant_id, kind, mapping, reason, backend)
) with (fillfactor = 50);

-- A message as it came, numbered within its batch. The problem is why it could not be parsed.
create type core.arrival as (
    n integer, device text, topic text, mapping text, payload bytea, document jsonb,
    received_at timestamptz, retained boolean, problem text
);
-- What became of message n for one device: items for its kind's handler, a problem that concerns
-- so many items, both, or a reason to pass it over.
create type core.outcome as (
    n integer, mapping text, device text, items jsonb, problem text, rejected integer,
    passed_over text
);

-- migrate:down

drop function if exists core.list_dead_letters;
drop view if exists core.dead_letters, core.routes, core.mappings, core.passed_over;
drop type core.arrival, core.outcome cascade;
drop table core.pass_count, core.mapping_rule, core.mapping cascade;
drop table core.listener_filter, core.listener;
alter table core.route drop column mapping;
alter table core.message_kind drop column shape_check, drop column fields;
update core.installation set code_checksum = null;

alter table core.setting replica identity default;
alter table beacon.legacy_beacon replica identity default;
alter table tracking.device_map replica identity default;
alter table console.attempt replica identity default;
