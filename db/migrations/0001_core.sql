-- migrate:up

-- Roles belong to the whole server, so another database may have made them, or be making them.
do $$
declare
    role_name text;
begin
    foreach role_name in array array['waypost_app', 'waypost_ingest', 'waypost_analyst'] loop
        begin
            if to_regrole(role_name) is null then
                execute format('create role %I nologin', role_name);
            end if;
        exception when duplicate_object or unique_violation then
            null;
        end;
    end loop;
end
$$;

create schema core;

create table core.installation (
    -- There is one row.
    singleton boolean primary key default true check (singleton),
    installation_id uuid not null default gen_random_uuid(),
    mode text check (mode in ('site', 'hub')),
    code_version text,
    code_checksum text,
    pgmq_version text
);
insert into core.installation default values;

-- The functions and views that db/functions made, to tell them from a user's own.
create table core.managed_object (
    kind text not null check (kind in ('routine', 'view')),
    identity text not null,
    primary key (kind, identity)
);

create table core.tenant (
    tenant_id integer generated always as identity primary key,
    code text not null unique,
    created_at timestamptz not null default now()
);
-- No two tenants differ by letter case alone.
create unique index tenant_code_folded on core.tenant (lower(code));
insert into core.tenant (code) values ('default');

create table core.tenant_grant (
    tenant_id integer not null references core.tenant on delete cascade,
    role_name name not null,
    primary key (tenant_id, role_name)
);

-- Roles that reach every tenant, later ones too.
create table core.global_grant (
    role_name name primary key
);

create table core.token (
    tenant_id integer not null references core.tenant on delete cascade,
    token_id bigint generated always as identity,
    -- A token names exactly one tenant and scope.
    digest bytea not null unique,
    scope text not null check (scope in ('resolve', 'ingest', 'read', 'admin')),
    name text,
    issued_at timestamptz not null default now(),
    revoked_at timestamptz,
    primary key (tenant_id, token_id)
);

create table core.setting_definition (
    key text primary key,
    type regtype not null,
    default_value text not null,
    description text not null,
    min_value text,
    max_value text,
    on_change text
);

create table core.setting (
    tenant_id integer references core.tenant on delete cascade,
    key text not null,
    value text not null,
    -- One value per tenant, and one with no tenant for the whole installation.
    unique nulls not distinct (key, tenant_id)
);

create table core.queue (
    name text primary key
);

create table core.processor (
    name text primary key,
    handler text not null,
    entity_type text not null,
    topic text,
    queue text unique references core.queue on delete cascade
);

create table core.job (
    name text primary key,
    handler text not null,
    every interval not null,
    next_run_at timestamptz not null default '-infinity',
    last_run_at timestamptz
) with (fillfactor = 20);

create table core.dead_letter (
    tenant_id integer references core.tenant on delete cascade,
    processor text not null,
    entity_id text not null,
    dead_letter_id bigint generated always as identity primary key,
    entity_type text not null,
    payload jsonb,
    attempts integer not null default 1,
    last_error text not null,
    first_failed_at timestamptz not null default clock_timestamp(),
    last_failed_at timestamptz not null default clock_timestamp(),
    -- Null once it is given up on; 'infinity' inside the transaction that is retrying it.
    next_attempt_at timestamptz,
    -- One item has one row and so one count of attempts. Items of no tenant have a null.
    unique nulls not distinct (tenant_id, processor, entity_id)
);
create index dead_letter_due on core.dead_letter (processor, next_attempt_at)
where next_attempt_at is not null;
create index dead_letter_age on core.dead_letter (tenant_id, last_failed_at);
create index dead_letter_page on core.dead_letter (tenant_id, dead_letter_id);

create table core.message_kind (
    kind text primary key,
    handler text not null
);

create table core.probe (
    kind text not null check (kind in ('problems', 'metrics')),
    handler text primary key
);

create table core.route (
    tenant_id integer not null references core.tenant on delete cascade,
    -- A pattern belongs to one tenant.
    pattern text primary key,
    kind text not null,
    device text not null
);

-- Each connection counts in a row of its own, so that counting never makes two ingests wait.
create table core.tally (
    tenant_id integer not null references core.tenant on delete cascade,
    minute timestamptz not null,
    kind text not null,
    backend integer not null,
    accepted bigint not null,
    duplicates bigint not null,
    rejected bigint not null,
    primary key (tenant_id, minute, kind, backend)
) with (fillfactor = 70);

create type core.message as (device text, topic text, payload jsonb, received_at timestamptz);
create type core.ingest_result as (accepted integer, duplicates integer, rejected integer);
create type core.problem as (severity text, problem text, remedy text);
create type core.metric as (name text, description text, labels jsonb, value double precision);

-- The procedures below serve migrations, which run before db/functions is loaded.

-- Declares a queue, named <schema>_<purpose>. Loading db/functions makes it in pgmq, so plain
-- dbmate can migrate a database that has no pgmq yet.
create procedure core._create_queue(name text)
language sql as $$
    insert into core.queue (name) values (name)
$$;

-- Drops a schema with its queues and handlers, unless that would take a user's view with it.
create procedure core._drop_schema(name text)
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
    dependents text;
    queue_name text;
begin
    select string_agg(distinct r.ev_class::regclass::text, ', ') into dependents
    from pg_rewrite r
    join pg_depend d on d.classid = 'pg_rewrite'::regclass and d.objid = r.oid
    where (pg_identify_object(d.refclassid, d.refobjid, 0)).schema = name
        and r.ev_class::regclass::text not in (select m.identity from core.managed_object m);
    if dependents is not null then
        raise exception 'dropping schema % would also drop your own %', name, dependents
        using errcode = 'WP409', hint = 'Save and drop those views, then roll back again.';
    end if;

    for queue_name in
        delete from core.queue q where starts_with(q.name, _drop_schema.name || '_')
        returning q.name
    loop
        if to_regclass(format('pgmq.%I', 'q_' || queue_name)) is not null then
            perform pgmq.drop_queue(queue_name);
        end if;
    end loop;
    delete from core.processor where starts_with(handler, _drop_schema.name || '.');
    delete from core.job where starts_with(handler, _drop_schema.name || '.');
    delete from core.message_kind where starts_with(handler, _drop_schema.name || '.');
    delete from core.probe where starts_with(handler, _drop_schema.name || '.');
    update core.installation set code_checksum = null;
    execute format('drop schema %I cascade', name);
end
$$;

-- migrate:down

-- The roles stay: other databases on the server may use them.
call core._drop_schema('core');
