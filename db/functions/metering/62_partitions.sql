-- Hot storage has a partition for each UTC day from a week ago to three days ahead, and
-- reading_other for any other day. Ingest never makes one. Emptying them whole is what gives the
-- disk space back.

create or replace view metering._partitions as
select
    c.oid::regclass as relation,
    to_date(substring(c.relname from '^reading_(\d{8})$'), 'YYYYMMDD') as day
from pg_inherits i
join pg_class c on c.oid = i.inhrelid
where i.inhparent = 'metering.reading'::regclass;

create or replace function metering._holds_readings(relation regclass)
returns boolean language plpgsql as $$
declare
    holds boolean;
begin
    execute format('select exists (select from %s)', relation) into holds;
    return holds;
end
$$;

create or replace function metering._takes_space(relation regclass)
returns boolean language sql as $$
    select pg_relation_size(relation) > 0
$$;

-- Drops a partition that has been emptied, or truncates it if more may come.
create or replace function metering._release_partition(relation regclass, expired boolean)
returns integer language plpgsql as $$
begin
    if not (expired or metering._takes_space(relation)) or metering._holds_readings(relation) then
        return 0;
    end if;
    lock table metering.reading in access exclusive mode;
    -- An ingest may have committed while the lock was awaited.
    if metering._holds_readings(relation) then
        return 0;
    end if;
    execute format(case when expired then 'drop table %s' else 'truncate %s' end, relation);
    return 1;
end
$$;

-- Makes a day's partition, and moves that day's rows there from reading_other. When they are too
-- many to move in a moment, they stay until they are compressed.
create or replace function metering._add_partition(day date)
returns integer language plpgsql as $$
declare
    since timestamptz := day::timestamp at time zone 'UTC';
    until timestamptz := (day + 1)::timestamp at time zone 'UTC';
    strays metering.reading[];
begin
    if exists (
        select from metering.reading_other r where r.time >= since and r.time < until offset 20000
    ) then
        return 0;
    end if;
    lock table metering.reading in access exclusive mode;
    with taken as (
        delete from metering.reading r where r.time >= since and r.time < until returning r
    )
    select array_agg(t.r) into strays from taken t;
    execute format(
        'create table metering.%I partition of metering.reading for values from (%L) to (%L)',
        'reading_' || to_char(day, 'YYYYMMDD'), since, until
    );
    insert into metering.reading select * from unnest(strays);
    return 1;
end
$$;

-- Returns how many partitions it changed. Ingest queues behind a wait for the table's lock, so
-- this gives up almost at once and leaves the work to a later round.
create or replace function metering._tend_partitions()
returns bigint language plpgsql set lock_timeout = '100ms' set datestyle = 'ISO' as $$
declare
    today date := metering._utc_day(now());
    partitions metering._partitions[];
    item metering._partitions;
    missing date;
    changed bigint := 0;
begin
    -- An older snapshot could take a partition for empty that is not.
    if current_setting('transaction_isolation') <> 'read committed'
        or not core._try_lock('metering.partitions', null)
    then
        return 0;
    end if;
    partitions := array(select p from metering._partitions p);
    foreach item in array partitions loop
        changed := changed + metering._release_partition(item.relation, (item.day < today - 8) is true);
    end loop;
    -- Adding one scans reading_other under the lock. While a backfill fills that, only the
    -- partition for tomorrow is worth it.
    foreach missing in array array(
        select today + n
        from generate_series(-8, 3) n
        where (n = 1 or pg_relation_size('metering.reading_other') < 32 * 1024 * 1024)
            and not exists (select from unnest(partitions) p where p.day = today + n)
    ) loop
        changed := changed + metering._add_partition(missing);
    end loop;
    return changed;
exception when lock_not_available or object_in_use then
    return 0;
end
$$;
