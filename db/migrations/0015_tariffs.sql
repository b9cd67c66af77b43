-- migrate:up

-- The terms of a tariff from a day on, until its next row. Here and below, a removed row stays,
-- so that a hub learns of the removal.
create table metering.tariff (
    tenant_id integer not null references core.tenant on delete cascade,
    name text not null,
    since date not null,
    terms jsonb not null,
    is_removed boolean not null,
    updated_at timestamptz not null,
    primary key (tenant_id, name, since)
);

-- The tariff of a site or of a meter from a day on, until `until` or its next row.
create table metering.tariff_assignment (
    tenant_id integer not null,
    uuid uuid not null,
    site_id integer,
    meter_id integer,
    since date not null,
    until date,
    tariff text not null,
    billing_day integer not null,
    is_removed boolean not null,
    updated_at timestamptz not null,
    primary key (tenant_id, uuid),
    foreign key (tenant_id, site_id) references metering.site on delete cascade,
    foreign key (tenant_id, meter_id) references metering.meter on delete cascade,
    constraint one_tariff_a_day unique nulls not distinct (tenant_id, site_id, meter_id, since),
    check (num_nonnulls(site_id, meter_id) = 1)
);

-- The price of a kWh in each of the 96 quarter-hours of a UTC day; null where there is none.
create table metering.price_day (
    tenant_id integer not null references core.tenant on delete cascade,
    series text not null,
    day date not null,
    currency text not null,
    prices numeric[] not null,
    updated_at timestamptz not null,
    primary key (tenant_id, series, day)
);

-- One price of one charge of a tariff's terms. Block i ends at limits[i], and costs prices[i]; a
-- plain price is one block without an end. With a series, prices[1] is added to its price.
create type metering.rate as (
    charge_number integer,
    rate_number integer,
    kind text,
    charge text,
    name text,
    limits numeric[],
    prices numeric[],
    counts_own boolean,
    series text,
    factor numeric,
    per text,
    windows jsonb
);

-- What one bill covers. `parts` are its spans of days under one row of one tariff.
create type metering.bill_period as (
    site_id integer,
    meter_id integer,
    site text,
    device text,
    is_sub_meter boolean,
    time_zone text,
    month date,
    days datemultirange,
    full_days integer,
    is_open boolean,
    currency text,
    parts jsonb
);

-- What a bill's meters measured together in a quarter-hour.
create type metering.usage as (
    quarter timestamptz,
    kwh_imported numeric,
    kwh_exported numeric,
    interpolated boolean,
    has_anomaly boolean,
    is_estimated boolean
);

create type metering.bill_line as (
    line integer,
    tariff text,
    first_day date,
    last_day date,
    kind text,
    charge text,
    rate text,
    block integer,
    item text,
    quantity numeric,
    unit text,
    price numeric,
    share numeric,
    amount numeric,
    peak_at timestamptz,
    interpolated boolean,
    has_anomaly boolean
);

create type metering.bill_doubt as (
    kind text,
    device text,
    since timestamptz,
    until timestamptz,
    kwh numeric
);

create type metering.bill as (
    amount numeric,
    kwh_imported numeric,
    kwh_exported numeric,
    interpolated boolean,
    has_anomaly boolean,
    is_complete boolean,
    lines jsonb,
    doubts jsonb
);

-- migrate:down

drop table metering.tariff, metering.tariff_assignment, metering.price_day cascade;
drop type metering.rate, metering.bill_period, metering.usage, metering.bill_line,
metering.bill_doubt, metering.bill cascade;
