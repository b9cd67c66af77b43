-- The coordinator makes and drops the partitions of hot storage, and Citus does the same on every
-- shard. The coordinator's own files are empty, so a partition that compression has emptied is not
-- truncated early: its space comes back when its day expires.

-- Judges by one shard that has rows. Citus's size functions would wait, over other connections,
-- for the locks of this transaction.
create or replace function metering._bytes_in(relation regclass)
returns bigint language plpgsql as $$
declare
    bytes bigint;
begin
    execute format('select pg_relation_size(tableoid) from %s limit 1', relation) into bytes;
    return coalesce(bytes, 0) * (select count(*) from pg_dist_shard where logicalrelid = relation);
end
$$;

-- Ingest holds its locks on the nodes, so it is there that a wait must be given up at once.
call cluster._copy('metering._tend_partitions');
create or replace function metering._tend_partitions()
returns bigint language plpgsql
set "citus.propagate_set_commands" = 'local' set lock_timeout = '5s' as $$
declare
    changed bigint;
begin
    set local lock_timeout = '100ms';
    changed := cluster._tend_partitions();
    set local lock_timeout = '5s';
    return changed;
end
$$;
