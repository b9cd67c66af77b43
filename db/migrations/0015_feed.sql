-- migrate:up

create schema feed;

-- A tenant has a feed while it has a row here. A transaction locks the row as it commits, and so
-- the positions of changes are in commit order.
create table feed.head (
    tenant_id integer primary key references core.tenant on delete cascade,
    position bigint not null default 0,
    cursor text not null,
    started_at timestamptz not null default now()
) with (fillfactor = 20);

-- The oldest row is never given out. It stays so that its cursor is still known.
create table feed.change (
    tenant_id integer not null,
    position bigint not null,
    committed_at timestamptz not null,
    entity text,
    op text,
    key text,
    data jsonb,
    primary key (tenant_id, position)
);

-- The keys that a transaction has touched. It deletes them as it commits, so no other sees them.
create unlogged table feed.mark (
    transaction_id xid8 not null default pg_current_xact_id(),
    mark_id bigint generated always as identity (cache 1000),
    tenant_id integer not null,
    entity text not null,
    key jsonb not null,
    -- Whether the row was there before the statement.
    existed boolean not null,
    is_first boolean not null,
    primary key (transaction_id, mark_id)
) with (
    autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000, vacuum_truncate = false
);

create table feed.webhook (
    tenant_id integer not null references feed.head on delete cascade,
    name text not null,
    webhook_id bigint generated always as identity primary key,
    url text not null,
    entities text [] not null,
    secret text not null,
    previous_secret text,
    rotated_at timestamptz,
    -- How much of the feed has been queued for it. Null before it has had the current state.
    cursor text,
    created_at timestamptz not null default now(),
    last_delivered_at timestamptz,
    last_error text,
    unique (tenant_id, name)
) with (fillfactor = 50);

call core._create_queue('feed_webhooks');

-- migrate:down

delete from core.dead_letter where starts_with(processor, 'feed.');
call core._drop_schema('feed');
