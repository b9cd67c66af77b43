create or replace function core._server_problems()
returns setof core.problem language sql as $$
    select
        'error', format('%s is off, so %s', s.name, s.harm),
        format('Set %s = on in PostgreSQL''s configuration.', s.name)
    from (values
        ('fsync', 'a crash can lose acknowledged data'),
        ('synchronous_commit', 'a crash can lose acknowledged data'),
        ('autovacuum', 'the queues grow without end')
    ) s (name, harm)
    where current_setting(s.name) = 'off'
    union all
    select
        'error', 'the database''s encoding is not UTF8, so text from devices may be rejected',
        'Dump it, and restore into a database made with ENCODING ''UTF8''.'
    where current_setting('server_encoding') <> 'UTF8'
    union all
    select
        'error', 'transactions default to ' || current_setting('default_transaction_isolation'),
        'Set default_transaction_isolation = ''read committed'' for Waypost''s login.'
    where current_setting('default_transaction_isolation') <> 'read committed'
$$;
call core._register_probe('problems', 'core._server_problems');

-- Why nothing can be stored, if that is so. SQL cannot ask for a disk's free space, so this spills
-- a megabyte to a temporary file there, which costs no write-ahead log and leaves nothing behind.
create or replace function core._storage_problems()
returns setof core.problem language plpgsql security definer
set search_path = pg_catalog, pg_temp set work_mem = '64kB' set temp_tablespaces = '' as $$
begin
    if pg_is_in_recovery() or current_setting('default_transaction_read_only')::boolean then
        return next row(
            'error', 'the database is read-only, so nothing can be stored',
            'Connect to the primary server. A managed one may turn read-only when its disk fills.'
        )::core.problem;
    end if;
    perform from unnest(array_fill(repeat('x', 8192), array[128]));
exception
    when disk_full then
        return next row(
            'error', 'the database''s disk is full, so nothing can be stored',
            'Make room on it, or enlarge it. Senders are told to try again, and nothing is lost.'
        )::core.problem;
    when configuration_limit_exceeded then
        return;  -- temp_file_limit is too low for the trial.
end
$$;
call core._register_probe('problems', 'core._storage_problems');

-- Without pg_read_all_stats, another login's session shows its name but not its times.
create or replace function core._transaction_problems()
returns setof core.problem language sql as $$
    with open as (
        select a.xact_start, format('session %s of the login %s', a.pid, a.usename) as session
        from pg_stat_activity a
        where a.datname = current_database() and a.usename is not null
            and coalesce(a.backend_type, 'client backend') = 'client backend'
            and a.pid in (select l.pid from pg_locks l where l.locktype = 'virtualxid')
    )
    select
        'warning', format('%s has held a transaction open for over an hour', o.session),
        'End it: until then vacuum cannot clean the queues.'
    from open o
    where o.xact_start < now() - interval '1 hour'
    union all
    select
        'warning',
        format('%s has a transaction open, and its age is hidden', min(o.session)),
        format(
            'A long one keeps vacuum from the queues. To have only long ones reported, '
            'run: grant pg_read_all_stats to %I;', current_user
        )
    from open o
    where o.xact_start is null and not pg_has_role('pg_read_all_stats', 'usage')
    having count(*) > 0
$$;
call core._register_probe('problems', 'core._transaction_problems');
