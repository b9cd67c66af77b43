-- migrate:up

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

-- migrate:down

drop table core.listener_filter, core.listener;
