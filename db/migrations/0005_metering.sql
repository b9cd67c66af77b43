-- migrate:up

create schema metering;

-- Sites and meters are numbered within their tenant, so no node needs a shared sequence.
create table metering.site (
    tenant_id integer not null references core.tenant on delete cascade,
    site_id integer not null,
    uuid uuid not null default gen_random_uuid(),
    name text not null,
    time_zone text not null,
    address text,
    municipality_id integer,
    is_active boolean not null default true,
    updated_at timestamptz not null default now(),
    primary key (tenant_id, site_id),
    -- Each names one site of a tenant. Two tenants may use the same.
    unique (tenant_id, name),
    unique (tenant_id, uuid)
);

create table metering.meter (
    tenant_id integer not null,
    meter_id integer not null,
    site_id integer not null,
    uuid uuid not null default gen_random_uuid(),
    device text not null,
    name text not null,
    description text,
    is_active boolean not null default true,
    wraps_at_kwh double precision,
    max_gap interval not null default '65 minutes',
    updated_at timestamptz not null default now(),
    primary key (tenant_id, meter_id),
    foreign key (tenant_id, site_id) references metering.site on delete cascade,
    -- Each names one meter of a tenant. Two tenants may use the same.
    unique (tenant_id, device),
    unique (tenant_id, uuid)
);
create index meter_site on metering.meter (tenant_id, site_id);

-- How far a cumulative register has come. first_at, last_at and last_kwh tell of its readings
-- other than zero, zero_at of its latest zero. It is unsettled while a drop is recent enough for
-- later readings to take it back.
create type metering.register as (
    first_at timestamptz,
    last_at timestamptz,
    last_kwh double precision,
    zero_at timestamptz,
    unsettled boolean
);

-- What carries over from one batch to the next. Whoever writes a meter's readings or totals
-- holds the lock on this row.
create table metering.meter_state (
    tenant_id integer not null,
    meter_id integer not null,
    first_at timestamptz,
    last_at timestamptz,
    last_values double precision[],
    power_at timestamptz,
    power_kw double precision,
    longest_interval interval not null default '0',
    imported metering.register,
    exported metering.register,
    -- No uncompressed reading is older.
    hot_since timestamptz,
    primary key (tenant_id, meter_id),
    foreign key (tenant_id, meter_id) references metering.meter on delete cascade
) with (fillfactor = 50);
create index meter_state_hot on metering.meter_state (hot_since) where hot_since is not null;

-- Hot storage. A meter and time is in just one of this table, a run and a block. The tables of
-- readings and totals have no foreign keys, whose check would cost more than the insert.
create table metering.reading (
    tenant_id integer not null,
    meter_id integer not null,
    time timestamptz not null,
    active_power_kw double precision,
    reactive_power_kvar double precision,
    apparent_power_kva double precision,
    power_factor double precision,
    voltage_v double precision,
    frequency_hz double precision,
    energy_imported_kwh double precision,
    energy_exported_kwh double precision,
    interval_imported_kwh double precision,
    interval_exported_kwh double precision,
    interval_seconds double precision,
    source text,
    primary key (tenant_id, meter_id, time)
) partition by range (time);

-- Takes any day that has no partition, so that ingest never waits for one.
create table metering.reading_other partition of metering.reading default;

-- Readings of one meter, as arrays that run side by side.
create type metering.series as (
    meter_id integer,
    times timestamptz[],
    active_power_kw double precision[],
    reactive_power_kvar double precision[],
    apparent_power_kva double precision[],
    power_factor double precision[],
    voltage_v double precision[],
    frequency_hz double precision[],
    energy_imported_kwh double precision[],
    energy_exported_kwh double precision[],
    interval_imported_kwh double precision[],
    interval_exported_kwh double precision[],
    interval_seconds double precision[],
    sources text[]
);

-- Hot storage for readings that came many at a time: a run of one UTC day, in time order. One
-- row and one index entry for all of them is what makes a bulk ingest fast.
create table metering.run (
    tenant_id integer not null,
    meter_id integer not null,
    time timestamptz not null,
    last_at timestamptz not null,
    series metering.series not null,
    -- With last_at in it, the index alone passes over the runs that end before a range.
    primary key (tenant_id, meter_id, time, last_at)
) partition by range (time);
alter table metering.run alter column series set storage external;
create table metering.run_other partition of metering.run default;

-- A column of numbers, each a code of `width` bits. Value i is (base + slope * i + code) / divisor.
-- Where `odd` is not null, code 0 is a NULL and the next codes index the values in it.
create type metering.packed as (
    divisor double precision,
    base bigint,
    slope bigint,
    width integer,
    bits bit varying,
    odd double precision[]
);

-- Cold storage: one meter's readings of one UTC day, by column.
create table metering.block (
    tenant_id integer not null,
    meter_id integer not null,
    day date not null,
    readings integer not null,
    first_at timestamptz not null,
    -- Evenly spaced readings have a step; others have their seconds since first_at.
    step interval,
    seconds metering.packed,
    active_power_kw metering.packed,
    reactive_power_kvar metering.packed,
    apparent_power_kva metering.packed,
    power_factor metering.packed,
    voltage_v metering.packed,
    frequency_hz metering.packed,
    energy_imported_kwh metering.packed,
    energy_exported_kwh metering.packed,
    interval_imported_kwh metering.packed,
    interval_exported_kwh metering.packed,
    interval_seconds metering.packed,
    source metering.packed,
    source_names text[],
    primary key (tenant_id, meter_id, day)
);

-- Totals for an hour of the site's clock. Energy and power_sum are whole billionths, so that
-- they add up exactly, and to the same sum in any order. Energy is null where the meter gave
-- nothing of that kind.
create table metering.hour (
    tenant_id integer not null,
    meter_id integer not null,
    hour timestamptz not null,
    samples integer not null,
    power_samples integer not null,
    power_sum double precision,
    power_min double precision,
    power_max double precision,
    register_in double precision,
    register_out double precision,
    interval_in double precision,
    interval_out double precision,
    power_in double precision,
    power_out double precision,
    -- Register readings other than zero; null if there are not even zeros.
    readings_in integer,
    readings_out integer,
    interpolated boolean not null,
    has_reset boolean not null,
    primary key (tenant_id, meter_id, hour)
) with (fillfactor = 90);

-- The sum of the hours of a day of the site's calendar, in the same units.
create table metering.day (
    tenant_id integer not null,
    meter_id integer not null,
    day date not null,
    samples integer not null,
    power_samples integer not null,
    -- The weakest among its hours: 1 register, 2 interval, 3 power.
    basis integer,
    power_sum double precision,
    power_min double precision,
    power_max double precision,
    energy_in double precision not null,
    energy_out double precision not null,
    interpolated boolean not null,
    has_reset boolean not null,
    primary key (tenant_id, meter_id, day)
) with (fillfactor = 80);

create table metering.gap (
    tenant_id integer not null,
    meter_id integer not null,
    ended_at timestamptz not null,
    started_at timestamptz not null,
    primary key (tenant_id, meter_id, ended_at)
);

create table metering.conflict (
    tenant_id integer not null,
    meter_id integer not null,
    time timestamptz not null,
    field text not null,
    other_value double precision not null,
    kept_value double precision not null,
    source text,
    received_at timestamptz not null default now(),
    -- A differing value is kept once, however often it is sent.
    primary key (tenant_id, meter_id, time, field, other_value)
);

-- Rows for a meter that has not been added yet.
create table metering.waiting_row (
    tenant_id integer not null references core.tenant on delete cascade,
    device text not null,
    digest text not null,
    received_at timestamptz not null,
    place integer not null,
    payload jsonb not null,
    -- A row waits once, however often it is sent.
    primary key (tenant_id, device, digest)
);
create index waiting_row_order on metering.waiting_row (tenant_id, device, received_at, place);

-- A row of any view of totals, as metering.list_totals gives it. What a view lacks is null.
create type metering.total as (
    site text,
    device text,
    hour timestamptz,
    day date,
    month date,
    kwh_imported double precision,
    kwh_exported double precision,
    samples bigint,
    avg_power_kw double precision,
    min_power_kw double precision,
    peak_power_kw double precision,
    interpolated boolean,
    has_reset boolean,
    basis text,
    page_key text
);

-- The types below carry a batch between functions.

-- The rows of a batch that name the same device and have the same problem, or none.
create type metering.parsed as (
    device text,
    problem text,
    places integer[],
    series metering.series
);

-- One field in time order, without NULLs.
create type metering.curve as (times timestamptz[], vals double precision[]);

-- A register as a level that never falls. A level times the scale is in billionths of a kWh.
create type metering.climb as (
    times timestamptz[],
    levels double precision[],
    scale double precision,
    resets timestamptz[]
);

-- All that is needed to total a meter's hours from the one holding `since` to the one holding
-- `until`. The first `carried` points of the power curve have been counted before.
create type metering.stretch as (
    meter_id integer,
    time_zone text,
    max_gap interval,
    longest_interval interval,
    since timestamptz,
    until timestamptz,
    times timestamptz[],
    interval_in double precision[],
    interval_out double precision[],
    interval_seconds double precision[],
    power metering.curve,
    carried integer,
    raw_in metering.curve,
    raw_out metering.curve,
    climb_in metering.climb,
    climb_out metering.climb
);

-- migrate:down

call core._drop_schema('metering');
