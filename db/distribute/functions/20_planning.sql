-- What suits a function on one server, and is wrong on Citus.
do $$
declare
    command text;
begin
    for command in
        with ours as (
            select p.*, p.oid::regprocedure as routine
            from pg_proc p
            where p.pronamespace::regnamespace::text in ('metering', 'fleet', 'console')
                and core._written_now(p.xmin)
        )
        -- Citus finds a statement's shard from its parameters' values, which a generic plan lacks.
        select format('alter function %s reset plan_cache_mode', routine)
        from ours
        where 'plan_cache_mode=force_generic_plan' = any(proconfig)
        union all
        -- Inlined, a function's tables are hidden from Citus, and read as empty without any error.
        -- A setting keeps it from being inlined. Immutable functions read no table.
        select format('alter function %s set search_path = pg_catalog, pg_temp', routine)
        from ours
        where proretset and provolatile = 's' and proconfig is null
            and prolang = (select l.oid from pg_language l where l.lanname = 'sql')
            and prosrc ~ '\m(from|join) (metering|fleet)\.\w+\M(?!\()'
        union all
        -- Times reach a node as text, which it may not read in the caller's style.
        select format('alter function %s set datestyle = ISO', p.oid::regprocedure)
        from pg_proc p
        where p.oid in (select o.oid from ours o where o.prosecdef)
            or p.oid in ('core.work'::regproc, 'core._tally'::regproc)
    loop
        execute command;
    end loop;
end
$$;
