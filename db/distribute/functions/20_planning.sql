-- What suits a function on one server, and is wrong under Citus's planner. A shard's own copies
-- (30_shard_code.sql) know these two settings, and do without them.
do $$
declare
    command text;
begin
    for command in
        with ours as (
            select p.*, p.oid::regprocedure as routine
            from pg_proc p
            where p.pronamespace::regnamespace::text in ('core', 'metering', 'fleet', 'console')
                and core._written_now(p.xmin)
        )
        -- Citus finds a statement's shard from its parameters' values, which a generic plan lacks.
        select format('alter function %s set plan_cache_mode = auto', routine)
        from ours
        where 'plan_cache_mode=force_generic_plan' = any(proconfig)
        union all
        -- Inlined, a function's tables are hidden from Citus, and read as empty without any error.
        -- Any setting keeps it from being inlined. Immutable functions read no table.
        select format('alter function %s set citus.explain_all_tasks = off', routine)
        from ours
        where proretset and provolatile = 's' and proconfig is null
            and prolang = (select l.oid from pg_language l where l.lanname = 'sql')
            and prosrc ~ '\m(from|join) (metering|fleet)\.\w+\M(?!\()'
    loop
        execute command;
    end loop;
end
$$;
