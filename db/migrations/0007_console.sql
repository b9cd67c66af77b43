-- migrate:up

-- Operators belong to the installation, so nothing here has a tenant.
create schema console;

create table console.operator (
    operator_id integer generated always as identity primary key,
    name text not null,
    role text not null check (role in ('admin', 'viewer')),
    -- Null for one who signs in by link only.
    password_hash text,
    created_at timestamptz not null default now(),
    last_signed_in_at timestamptz
);
-- No two operators differ by letter case alone.
create unique index operator_name_folded on console.operator (lower(name));

create table console.session (
    digest bytea primary key,
    operator_id integer not null references console.operator on delete cascade,
    by_link boolean not null,
    opened_at timestamptz not null default now(),
    used_at timestamptz not null default now()
);

create table console.link (
    digest bytea primary key,
    -- Null in a link that creates the first operator.
    operator_id integer references console.operator on delete cascade,
    expires_at timestamptz not null
);

-- Passwords that were wrong, or are still being checked. The name is hashed, since people type
-- passwords into the wrong field.
create table console.attempt (
    name_digest bytea not null,
    address text not null,
    made_at timestamptz not null default now()
);
create index attempt_by_name on console.attempt (name_digest, made_at);
create index attempt_by_address on console.attempt (address, made_at);

create table console.appearance (
    -- There is one row.
    singleton boolean primary key default true check (singleton),
    brand_name text not null default 'Waypost',
    brand_colour text not null default '#0f766e',
    grafana_url text
);
insert into console.appearance default values;

-- migrate:down

call core._drop_schema('console');
