-- migrate:up

alter table metering.meter
add column max_power_kw double precision,
add column multiplier double precision not null default 1,
add column register text not null default 'cumulative',
-- With no foreign key, since a hub may hear of a sub-meter before its parent.
add column parent_uuid uuid,
add column role text;
create index meter_parent on metering.meter (tenant_id, parent_uuid) where parent_uuid is not null;

-- What people have said of a meter's readings. The readings themselves stay as they came.
create table metering.correction (
    tenant_id integer not null,
    correction_id bigint not null,
    uuid uuid not null,
    meter_id integer not null,
    action text not null,
    since timestamptz,
    until timestamptz,
    factor double precision,
    field text,
    value double precision,
    -- The site that a move left.
    site_id integer,
    author text not null,
    reason text not null,
    made_at timestamptz not null,
    undone_at timestamptz,
    undone_by text,
    undo_reason text,
    updated_at timestamptz not null,
    primary key (tenant_id, correction_id),
    foreign key (tenant_id, meter_id) references metering.meter on delete cascade,
    unique (tenant_id, uuid)
);
create index correction_meter on metering.correction (tenant_id, meter_id);

-- Which site a meter's buckets belong to. It follows from the meter's site and its moves.
create table metering.stay (
    tenant_id integer not null,
    meter_id integer not null,
    site_id integer not null,
    since timestamptz not null default '-infinity',
    until timestamptz not null default 'infinity',
    first_day date not null default '-infinity',
    end_day date not null default 'infinity',
    primary key (tenant_id, meter_id, since),
    foreign key (tenant_id, meter_id) references metering.meter on delete cascade
);
create index stay_site on metering.stay (tenant_id, site_id);
insert into metering.stay (tenant_id, meter_id, site_id)
select tenant_id, meter_id, site_id from metering.meter;

create table metering.removal (
    tenant_id integer not null references core.tenant on delete cascade,
    uuid uuid not null,
    kind text not null,
    -- The meter_id or site_id that it had, which is never given again.
    id integer,
    name text not null,
    site text,
    readings bigint not null default 0,
    reason text not null,
    removed_by text not null,
    removed_at timestamptz not null default clock_timestamp(),
    primary key (tenant_id, uuid)
);

create table metering.import (
    tenant_id integer not null references core.tenant on delete cascade,
    import_id bigint not null,
    name text not null,
    replaces boolean not null,
    author text not null,
    started_at timestamptz not null default clock_timestamp(),
    finished_at timestamptz,
    undone_at timestamptz,
    undone_by text,
    undo_reason text,
    primary key (tenant_id, import_id)
);
alter table metering.waiting_row add column import_id bigint;

-- All that has come for the times that imports touch, as it came. Storing these again by `turn`
-- gives the readings of those times. A replacing import has no turn until it is finished.
create table metering.delivery (
    tenant_id integer not null,
    meter_id integer not null,
    delivery_id bigint not null,
    turn bigint,
    import_id bigint,
    row_count integer not null,
    since timestamptz not null,
    last_at timestamptz not null,
    -- Just after the last row, or the end of its interval.
    until timestamptz not null,
    series metering.series not null,
    primary key (tenant_id, meter_id, delivery_id),
    foreign key (tenant_id, meter_id) references metering.meter on delete cascade
);
create index delivery_turn on metering.delivery (tenant_id, meter_id, turn);
create index delivery_import on metering.delivery (tenant_id, import_id);

-- Spans in which an import has changed or taken away readings, for whoever keeps a copy of them.
create table metering.rewrite (
    tenant_id integer not null,
    uuid uuid not null default gen_random_uuid(),
    meter_id integer not null,
    since timestamptz not null,
    until timestamptz not null,
    made_at timestamptz not null default clock_timestamp(),
    primary key (tenant_id, uuid),
    foreign key (tenant_id, meter_id) references metering.meter on delete cascade
);

-- A good reading of a register, and all that judging the next one needs of the past: when the
-- register last changed, and at how many kW.
create type metering.footing as (
    time timestamptz,
    kwh double precision,
    changed_at timestamptz,
    pace double precision
);

-- The last footing of each UTC hour. Judging can start again from any of them.
create table metering.checkpoint (
    tenant_id integer not null,
    meter_id integer not null,
    exported boolean not null,
    time timestamptz not null,
    kwh double precision not null,
    changed_at timestamptz not null,
    pace double precision,
    primary key (tenant_id, meter_id, exported, time)
);

-- Readings, from `time` to last_at, that were not plainly good. The verdict rests on the readings
-- up to looked_until, which is infinity while it waits for more. Beside the kinds that
-- metering.anomalies shows, a step may be "replaced", or be "counted" or "plain" after all.
create type metering.doubt as (
    time timestamptz,
    last_at timestamptz,
    field text,
    kind text,
    value double precision,
    impossible boolean,
    looked_until timestamptz
);

create table metering.finding (
    tenant_id integer not null,
    meter_id integer not null,
    field text not null,
    time timestamptz not null,
    last_at timestamptz not null,
    kind text not null,
    value double precision not null,
    impossible boolean not null,
    looked_until timestamptz not null,
    found_at timestamptz not null,
    primary key (tenant_id, meter_id, field, time)
);
create index finding_reach on metering.finding (tenant_id, meter_id, field, looked_until);
create index finding_impossible on metering.finding (found_at) where impossible;

-- Interval rows of more than a day, which a look at the day before an hour would miss.
create table metering.long_interval (
    tenant_id integer not null,
    meter_id integer not null,
    ends_at timestamptz not null,
    time timestamptz not null,
    primary key (tenant_id, meter_id, ends_at, time)
);

-- Days whose energy changed when they were totalled again after an upgrade. In billionths.
create table metering.revised_day (
    tenant_id integer not null,
    meter_id integer not null,
    day date not null,
    old_in double precision not null,
    old_out double precision not null,
    new_in double precision not null,
    new_out double precision not null,
    revised_at timestamptz not null default clock_timestamp(),
    primary key (tenant_id, meter_id, day),
    foreign key (tenant_id, meter_id) references metering.meter on delete cascade
);

-- first_at is now that of any reading. good_at, last_kwh, changed_at and pace are the latest
-- footing. A reading above watch_kwh, or after watch_until, may change an earlier verdict.
-- Every step since covered_since has counted.
alter type metering.register drop attribute unsettled;
alter type metering.register add attribute good_at timestamptz;
alter type metering.register add attribute changed_at timestamptz;
alter type metering.register add attribute pace double precision;
alter type metering.register add attribute watch_kwh double precision;
alter type metering.register add attribute watch_until timestamptz;
alter type metering.register add attribute covered_since timestamptz;

-- The hour of a meter's last reading, while rows before `ends` can go to its tail, and the settings
-- that judging those takes.
create type metering.open_hour as (
    hour timestamptz,
    day date,
    ends timestamptz,
    max_gap interval,
    max_power_kw double precision,
    multiplier double precision
);

-- What the rows of the open hour add to its rows in metering.hour and metering.day.
create type metering.tail as (
    samples integer,
    power_samples integer,
    basis integer,
    power_sum double precision,
    power_min double precision,
    power_max double precision,
    energy_in double precision,
    energy_out double precision,
    -- As in metering.hour, for the quarter-hours that have ended within the tail.
    marks_in double precision[],
    marks_out double precision[]
);

alter table metering.meter_state
add column open_hour metering.open_hour,
add column tail metering.tail,
-- No interval reaches further.
add column interval_until timestamptz,
-- The latest sample that only its neighbours can show to be possible.
add column large_at timestamptz,
add column is_corrected boolean not null default false,
-- The times whose rows are kept in metering.delivery.
add column journalled tstzmultirange,
-- From here on, the totals have yet to be checked against the present rule.
add column stale_from timestamptz;
create index meter_state_stale on metering.meter_state (stale_from) where stale_from is not null;

update metering.meter_state set
    stale_from = first_at,
    -- In UTC the sum is immutable, as Citus requires.
    interval_until = timezone('UTC', timezone('UTC', last_at) + last_values[11] * interval '1 s'),
    longest_interval = least(longest_interval, '24 hours'),
    imported = (
        first_at, (imported).last_at, (imported).last_kwh, (imported).zero_at,
        (imported).last_at, (imported).last_at, null, null, null, first_at
    )::metering.register,
    exported = (
        first_at, (exported).last_at, (exported).last_kwh, (exported).zero_at,
        (exported).last_at, (exported).last_at, null, null, null, first_at
    )::metering.register
where first_at is not null;

-- An hour now holds the energy that counts, and no longer that of each basis. The weakest basis
-- has the highest number; see metering._basis_name.
alter table metering.hour rename column register_in to energy_in;
alter table metering.hour rename column register_out to energy_out;
alter table metering.hour
add column basis integer default 1,
add column has_anomaly boolean not null default false;
alter table metering.hour alter column basis drop default;
update metering.hour set
    basis = case
        when energy_in is not null then 1
        when interval_in is not null then 2
        when power_in is not null then 3
        when energy_out is not null then -1
        when interval_out is not null then 0
    end,
    energy_in = coalesce(energy_in, interval_in, power_in),
    energy_out = coalesce(energy_out, interval_out, power_out)
where energy_in is null or (energy_out is null and coalesce(interval_out, power_out) <> 0);

-- This view stands on the columns that go, and people's own views may stand on it.
create or replace view metering._hour_totals as
select
    tenant_id, meter_id, hour, samples, power_samples, basis, power_sum, power_min, power_max,
    coalesce(energy_in, 0) as energy_in, coalesce(energy_out, 0) as energy_out,
    interpolated or samples = 0 as interpolated, has_reset
from metering.hour;

alter table metering.hour
drop column interval_in, drop column interval_out, drop column power_in, drop column power_out,
drop column readings_in, drop column readings_out;
-- How much of the hour's energy had come by 15, 30 and 45 minutes past.
alter table metering.hour
add column marks_in double precision[], add column marks_out double precision[];
alter table metering.day
add column has_anomaly boolean not null default false,
-- The highest quarter-hour; see metering._peak.
add column peak double precision[];
alter type metering.total
add attribute has_anomaly boolean,
add attribute peak_demand_kw double precision,
add attribute peak_demand_at timestamptz,
add attribute kwh_consumed double precision,
add attribute kwh_generated double precision;

-- The types below carry a batch between functions.
drop type metering.stretch, metering.climb cascade;

-- The energy that a register has counted by each of some times, in billionths of a kWh. It says
-- nothing of its holes, which are the steps that count nothing.
create type metering.climb as (
    times timestamptz[],
    levels double precision[],
    holes tstzmultirange
);

-- What judging some readings of a register gives. Only a net register has falls.
create type metering.verdict as (
    climb metering.climb,
    falls double precision[],
    checkpoints metering.footing[],
    last metering.footing,
    doubts metering.doubt[],
    watch_kwh double precision,
    -- Later readings can change no verdict up to here.
    sure_until timestamptz
);

-- What to make of one step of a register that is not plainly good. `next` is the index of the
-- reading to go on with, and `rise` what the step counts, from `starts` if that is given.
create type metering.ruling as (
    kind text,
    next integer,
    rise double precision,
    starts timestamptz,
    impossible boolean,
    looked integer,
    watch_kwh double precision
);

-- All that is needed to total a meter's hours from the one holding `since` to the one holding
-- `until`. The first `carried` points of the power curve have been counted before.
create type metering.stretch as (
    meter_id integer,
    time_zone text,
    max_gap interval,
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
    climb_out metering.climb,
    -- Beyond the climbs, the times for which power is not to be used.
    spoken_in tstzrange,
    spoken_out tstzrange,
    doubts metering.doubt[],
    large_at timestamptz
);

-- The flags with which one kind of meter file is read, such as {--unit=kWh,--time-marks=end}.
create table metering.import_profile (
    tenant_id integer not null references core.tenant on delete cascade,
    name text not null,
    flags text[] not null,
    saved_at timestamptz not null default now(),
    primary key (tenant_id, name)
);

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

drop table metering.import_profile cascade;

-- Waypost's views have gained columns, so they go, and the earlier release makes its own again.
do $$
declare
    theirs text;
begin
    select string_agg(distinct r.ev_class::regclass::text, ', ') into theirs
    from pg_rewrite r
    join pg_depend d on d.classid = 'pg_rewrite'::regclass and d.objid = r.oid
    where (pg_identify_object(d.refclassid, d.refobjid, 0)).schema in ('metering', 'fleet')
        and r.ev_class::regclass::text not in (select m.identity from core.managed_object m)
        and r.ev_class::regclass::text <> 'metering._hour_totals';
    if theirs is not null then
        raise exception 'this rollback would also drop your own %', theirs
        using errcode = 'WP409', hint = 'Save and drop those views, then roll back again.';
    end if;
end
$$;
-- The earlier release knows no tails.
do $$
begin
    if to_regproc('metering._fold_tails') is not null then
        perform metering._fold_tails(st.tenant_id, array_agg(st.meter_id))
        from metering.meter_state st
        group by st.tenant_id;
    end if;
end
$$;
drop view if exists metering._hour_totals, metering._meter_rules, metering._visible_meters cascade;
delete from core.job where name = 'metering.catch_up';

drop type metering.stretch, metering.ruling, metering.verdict, metering.climb cascade;
drop table
metering.revised_day, metering.long_interval, metering.finding, metering.checkpoint,
metering.rewrite, metering.delivery, metering.import, metering.removal, metering.stay,
metering.correction cascade;
drop type metering.doubt, metering.footing cascade;
alter type metering.total
drop attribute has_anomaly, drop attribute peak_demand_kw, drop attribute peak_demand_at,
drop attribute kwh_consumed, drop attribute kwh_generated;
alter table metering.day drop column has_anomaly cascade, drop column peak cascade;
alter table metering.hour drop column marks_in cascade, drop column marks_out cascade;
alter table metering.waiting_row drop column import_id;

-- The earlier release fills these by position, so each is added again in its place.
alter table metering.hour rename column energy_in to register_in;
alter table metering.hour rename column energy_out to register_out;
alter table metering.hour rename column interpolated to was_interpolated;
alter table metering.hour rename column has_reset to had_reset;
alter table metering.hour
add column interval_in double precision, add column interval_out double precision,
add column power_in double precision, add column power_out double precision,
add column readings_in integer, add column readings_out integer,
add column interpolated boolean, add column has_reset boolean;
update metering.hour set
    interpolated = was_interpolated,
    has_reset = had_reset,
    register_in = case when basis = 1 then register_in end,
    register_out = case when basis in (-1, 1) then register_out end,
    interval_in = case when basis = 2 then register_in end,
    interval_out = case when basis in (0, 2) then register_out end,
    power_in = case when basis = 3 then register_in end,
    power_out = case when basis = 3 then register_out end;
alter table metering.hour
drop column was_interpolated, drop column had_reset, drop column basis, drop column has_anomaly,
alter column interpolated set not null, alter column has_reset set not null;

update metering.meter_state set longest_interval = '400 days' where longest_interval >= '24 hours';
alter table metering.meter_state
drop column interval_until cascade, drop column large_at cascade, drop column is_corrected cascade,
drop column journalled cascade, drop column stale_from cascade,
drop column open_hour cascade, drop column tail cascade;
drop type metering.open_hour, metering.tail cascade;
alter type metering.register drop attribute good_at;
alter type metering.register drop attribute changed_at;
alter type metering.register drop attribute pace;
alter type metering.register drop attribute watch_kwh;
alter type metering.register drop attribute watch_until;
alter type metering.register drop attribute covered_since;
alter type metering.register add attribute unsettled boolean;
alter table metering.meter
drop column max_power_kw cascade, drop column multiplier cascade, drop column register cascade,
drop column parent_uuid cascade, drop column role cascade;

create type metering.climb as (
    times timestamptz[],
    levels double precision[],
    scale double precision,
    resets timestamptz[]
);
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
