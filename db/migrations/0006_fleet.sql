-- migrate:up

create schema fleet;

-- On a hub. A customer is a tenant, and its code is the tenant's.
create table fleet.customer (
    tenant_id integer primary key references core.tenant on delete cascade,
    customer_id uuid not null unique default gen_random_uuid(),
    name text not null,
    is_active boolean not null default true,
    -- A token names exactly one customer.
    token_digest bytea not null unique,
    previous_digest bytea unique,
    previous_expires_at timestamptz,
    token_issued_at timestamptz not null default now(),
    token_rotated_at timestamptz,
    created_at timestamptz not null default now()
);

-- What requests change. Each holds a key-share lock on this row, and decommissioning deletes it
-- first, so nothing is written for a customer that is going.
create table fleet.customer_state (
    tenant_id integer primary key references core.tenant on delete cascade,
    -- When the customer's allowance of requests is whole again.
    rested_at timestamptz not null default '-infinity',
    first_seen_at timestamptz,
    last_seen_at timestamptz,
    consecutive_failures integer not null default 0,
    last_error text,
    last_batch_rows integer,
    last_batch_spread interval
) with (fillfactor = 50);

-- Requests whose token is nobody's have the tenant_id 0.
create table fleet.ingest_event (
    tenant_id integer not null,
    received_at timestamptz not null,
    id uuid not null,
    status integer not null,
    requests integer not null,
    batch_type text,
    batch_bytes integer,
    client_hwm text,
    rows_accepted integer not null,
    rows_duplicate integer not null,
    rows_rejected integer not null,
    time_spread interval,
    lag interval,
    error text,
    primary key (tenant_id, received_at, id)
);
create index ingest_event_trouble on fleet.ingest_event (tenant_id, received_at)
where error is not null;

-- The last day of the log by hour, so that a chart of the whole fleet need not read it.
create table fleet.traffic (
    tenant_id integer not null,
    hour timestamptz not null,
    batches integer not null,
    row_count bigint not null,
    lag_seconds_sum double precision not null,
    lag_seconds_max double precision not null,
    primary key (tenant_id, hour)
) with (fillfactor = 80);

-- It has no tenant_id, because it outlives the tenant.
create table fleet.customer_change (
    change_id bigint generated always as identity primary key,
    changed_at timestamptz not null default clock_timestamp(),
    changed_by text not null default session_user,
    customer_id uuid not null,
    customer text not null,
    action text not null,
    detail jsonb
);

create type fleet.request as (batch_type text, client_hwm text, batch_bytes integer);

-- The hub's answer. The rows that it accepts include the duplicates.
create type fleet.answer as (
    status integer,
    error text,
    hint text,
    retry_after integer,
    accepted integer,
    duplicates integer,
    errors jsonb,
    first_at timestamptz,
    last_at timestamptz,
    customer text,
    customer_id uuid
);

-- On a site. A tenant is pushed while it has a row here.
create table fleet.link (
    tenant_id integer primary key references core.tenant on delete cascade,
    url text not null,
    token_digest bytea not null,
    -- Whom the hub takes this site for. Another answer means a hub that lacks the history.
    known_as text,
    linked_at timestamptz not null default now(),
    history_planned boolean not null default false,
    state text not null default 'new'
    check (state in ('new', 'up', 'failing', 'throttled', 'unauthorized')),
    consecutive_failures integer not null default 0,
    last_error text,
    last_synced_at timestamptz,
    next_attempt_at timestamptz,
    pusher_seen_at timestamptz not null default now(),
    -- A pusher that keeps running is heard of again before this.
    pusher_due_at timestamptz,
    -- For each batch type, the most rows to send since the hub found a batch too large.
    row_limits jsonb not null default '{}',
    successes bigint not null default 0,
    row_bytes integer not null default 200
) with (fillfactor = 20);

-- The version of each site and meter that the hub has answered for; null to send it again.
create table fleet.pushed_item (
    tenant_id integer not null references fleet.link on delete cascade,
    batch_type text not null,
    uuid uuid not null,
    version timestamptz,
    attempts integer not null default 0,
    due_at timestamptz,
    primary key (tenant_id, batch_type, uuid)
);

-- Each ingest writes the keys of its readings to this queue, in its own transaction.
call core._create_queue('fleet_outbox');

-- From there they are filed here, until the hub answers for them. An entry can be split but never
-- grows, so an answer may delete it whatever another pusher did meanwhile.
create table fleet.outbox (
    tenant_id integer not null references fleet.link on delete cascade,
    entry_id bigint generated always as identity,
    meter_id integer not null,
    row_count integer not null,
    queued_at timestamptz not null default now(),
    attempts integer not null default 0,
    due_at timestamptz,
    claimed_until timestamptz,
    times timestamptz[] not null,
    primary key (tenant_id, entry_id)
) with (
    autovacuum_vacuum_scale_factor = 0.02, autovacuum_vacuum_threshold = 500,
    vacuum_truncate = false
);
alter table fleet.outbox alter times set storage external;
create index outbox_claimed on fleet.outbox (tenant_id) where claimed_until is not null;

-- Days of stored readings to send: the history, and repairs. They enter the outbox as it empties.
create table fleet.resend (
    tenant_id integer not null references fleet.link on delete cascade,
    since timestamptz not null,
    meter_id integer not null,
    until timestamptz not null,
    row_count integer not null,
    queued_at timestamptz not null default now(),
    primary key (tenant_id, since, meter_id, until)
);

-- The meters whose history is planned, until all are. A plan is final once it was made with no
-- ingest under way that could have missed the link.
create table fleet.planned_meter (
    tenant_id integer not null references fleet.link on delete cascade,
    meter_id integer not null,
    is_final boolean not null,
    primary key (tenant_id, meter_id)
);

-- The ticket says what the body holds, and comes back with the hub's answer.
create type fleet.batch as (
    batch_type text, row_count integer, push_cursor timestamptz, ticket jsonb, body bytea
);

-- migrate:down

call core._drop_schema('fleet');
