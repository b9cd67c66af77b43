-- migrate:up

create schema alert;

-- A rule of no tenant holds for every tenant that has none of the same name.
create table alert.rule (
    tenant_id integer references core.tenant on delete cascade,
    name text not null,
    rule_id bigint generated always as identity primary key,
    kind text not null,
    subject text,
    threshold double precision,
    delay interval not null default '0',
    severity text not null check (severity in ('warning', 'critical')),
    enabled boolean not null default true,
    unique nulls not distinct (tenant_id, name)
);

insert into alert.rule (name, kind, severity, threshold, delay)
select d.kind as name, d.kind, d.severity, d.threshold, d.delay::interval
from (values
    ('silent_meter', 'warning', null, '0'),
    ('silent_reader', 'warning', null, '0'),
    ('silent_beacon', 'warning', null, '0'),
    ('silent_customer', 'critical', null, '0'),
    ('link_down', 'critical', null, '5 minutes'),
    ('listener_away', 'critical', null, '5 minutes'),
    ('anomaly', 'warning', null, '0'),
    ('record_demand', 'warning', 10, '0'),
    ('short_load', 'warning', null, '1 hour'),
    ('overdue_baskets', 'warning', null, '0'),
    ('low_battery', 'warning', null, '0'),
    ('dead_letters', 'warning', null, '0'),
    ('stalled_queue', 'critical', null, '5 minutes'),
    ('failing_job', 'critical', null, '0')
) d (kind, severity, threshold, delay);

create table alert.alert (
    tenant_id integer not null references core.tenant on delete cascade,
    alert_id bigint generated always as identity,
    rule text not null,
    kind text not null,
    subject text not null,
    severity text not null,
    summary text not null,
    value double precision,
    since timestamptz,
    opened_at timestamptz not null default clock_timestamp(),
    acknowledged_at timestamptz,
    acknowledged_by text,
    note text,
    silenced_until timestamptz,
    closed_at timestamptz,
    closed_because text check (closed_because in ('cause_ended', 'rule_removed')),
    -- When the channels were told that it is open. Only then are they told that it closed.
    announced_at timestamptz,
    primary key (tenant_id, alert_id)
);
-- An alert opens once.
create unique index alert_open on alert.alert (tenant_id, rule, subject) where closed_at is null;
create index alert_closed on alert.alert (tenant_id, closed_at) where closed_at is not null;

-- A null rule or subject stands for all.
create table alert.silence (
    tenant_id integer not null references core.tenant on delete cascade,
    silence_id bigint generated always as identity,
    rule text,
    subject text,
    until timestamptz not null,
    reason text,
    made_by text not null,
    made_at timestamptz not null default now(),
    primary key (tenant_id, silence_id)
);

-- A channel of no tenant is told of every tenant's alerts. No view shows the URL.
create table alert.channel (
    tenant_id integer references core.tenant on delete cascade,
    name text not null,
    channel_id bigint generated always as identity primary key,
    url text not null,
    min_severity text not null,
    last_sent_at timestamptz,
    last_error text,
    unique nulls not distinct (tenant_id, name)
);

-- How far the job has come in its pass over the tenants.
create table alert.progress (
    -- There is one row.
    singleton boolean primary key default true check (singleton),
    last_tenant_id integer not null default 0,
    finished_at timestamptz not null default now()
) with (fillfactor = 20);
insert into alert.progress default values;

-- Something that is wrong now. One that may not open an alert still keeps an open one open.
create type alert.cause as (
    tenant text, subject text, summary text, value double precision, since timestamptz,
    may_open boolean
);

call core._create_queue('alert_notices');

-- migrate:down

delete from core.dead_letter where starts_with(processor, 'alert.');
call core._drop_schema('alert');
