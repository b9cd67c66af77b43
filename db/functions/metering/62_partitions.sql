-- Each table of hot storage has a partition for every UTC day from a week ago to three days
-- ahead, and one named "other" for any other day, so ingest never has to make one. Emptying them
-- whole is what gives the disk space back.

create or replace view metering._partitions as
select
    i.inhparent::regclass as parent,
    c.oid::regclass as relation,
    to_date(substring(c.relname from '_(\d{8})(?:_v\d+)?$'), 'YYYYMMDD') as day
from pg_inherits i
join pg_class c on c.oid = i.inhrelid
where i.inhparent in ('metering.reading'::regclass, 'metering.run'::regclass);

create or replace function metering._holds_rows(relation regclass)
returns boolean language plpgsql as $$
declare
    holds boolean;
begin
    execute format('select exists (select 1 from %s)', relation) into holds;
    return holds;
end
$$;

create or replace function metering._bytes_in(relation regclass)
returns bigint language sql as $$
    select pg_relation_size(relation)
$$;

-- Past this, looking through a partition takes too long to keep ingest waiting.
create or replace function metering._is_large(relation regclass)
returns boolean language sql as $$
    select metering._bytes_in(relation) > 32 * 1024 * 1024
$$;

-- pg_dump takes its snapshot first and its locks later.
create or replace function metering._is_being_dumped()
returns boolean language plpgsql as $$
begin
    perform pg_stat_clear_snapshot();
    return exists (
        select from pg_stat_activity a
        where a.datname = current_database() and a.application_name = 'pg_dump'
    );
end
$$;

-- Drops a partition that has been emptied, or truncates it if more may come.
create or replace function metering._release_partition(p metering._partitions, expired boolean)
returns integer language plpgsql as $$
begin
    -- Vacuum may have emptied the heap, but it never shrinks an index.
    if not (expired or pg_relation_size(p.relation) > 0 or pg_indexes_size(p.relation) > 8192)
        or metering._holds_rows(p.relation)
    then
        return 0;
    end if;
    execute format('lock table %s in access exclusive mode', p.parent);
    -- An ingest may have committed while the lock was awaited.
    if metering._holds_rows(p.relation) or metering._is_being_dumped() then
        return 0;
    elsif expired then
        execute format('drop table %s', p.relation);
    else
        -- A dump that starts before this commits then fails on the old name. Under the same name
        -- it would silently find neither these rows nor their blocks.
        execute format(
            'truncate %1$s; alter table %1$s rename to %2$I', p.relation,
            substring(p.relation::text from '\.([a-z]+_[a-z0-9]+)')
            || '_v' || to_char(clock_timestamp(), 'YYMMDDHH24MISSUS')
        );
    end if;
    return 1;
end
$$;

-- Makes a day's partition, unless "other" holds rows of that day. Those stay there until they are
-- compressed, as moving them would keep ingest waiting.
create or replace function metering._add_partition(other metering._partitions, day date)
returns integer language plpgsql as $$
declare
    since timestamptz := metering._utc_midnight(day);
    until timestamptz := metering._utc_midnight(day + 1);
    has_strays boolean;
begin
    execute format(
        'select exists (select 1 from %s where time >= $1 and time < $2)', other.relation
    ) into has_strays using since, until;
    if has_strays then
        return 0;
    end if;
    execute format(
        'create table %s_%s partition of %1$s for values from (%3$L) to (%4$L)',
        other.parent, to_char(day, 'YYYYMMDD'), since, until
    );
    return 1;
exception when check_violation then
    return 0;
end
$$;

-- Returns how many partitions it changed. Ingest queues behind a wait for a table's lock, so this
-- gives up almost at once and leaves the work to a later round.
create or replace function metering._tend_partitions()
returns bigint language plpgsql
set lock_timeout = '100ms' set datestyle = 'ISO' set search_path = pg_catalog, pg_temp as $$
declare
    today date := metering._utc_day(now());
    p metering._partitions;
    missing date;
    changed bigint := 0;
begin
    -- An older snapshot could take a partition for empty that is not.
    if current_setting('transaction_isolation') <> 'read committed' then
        return 0;
    elsif not core._try_lock('metering.partitions', null) then
        return 0;
    end if;
    foreach p in array array(select k from metering._partitions k order by k.parent) loop
        changed := changed + metering._release_partition(p, (p.day < today - 8) is true);
        continue when p.day is not null;
        -- Adding one looks through "other" under the lock. While a backfill fills that, only
        -- tomorrow's is worth it.
        foreach missing in array array(
            select today + n from generate_series(-8, 3) n
            where n = 1 or not metering._is_large(p.relation)
            except
            select k.day from metering._partitions k where k.parent = p.parent
        ) loop
            changed := changed + metering._add_partition(p, missing);
        end loop;
    end loop;
    return changed;
exception when lock_not_available or object_in_use then
    return 0;
end
$$;

-- The first ones, so that a new database need not wait for the worker.
select metering._tend_partitions() where not exists (select 1 from metering.meter);
