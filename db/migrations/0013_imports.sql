-- migrate:up

-- The flags with which one kind of meter file is read, such as {--unit=kWh,--time-marks=end}.
create table metering.import_profile (
    tenant_id integer not null references core.tenant on delete cascade,
    name text not null,
    flags text[] not null,
    saved_at timestamptz not null default now(),
    primary key (tenant_id, name)
);

-- migrate:down

drop table metering.import_profile cascade;
