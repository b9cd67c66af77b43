-- Citus plans all but the simplest statement anew on each call, at many times the cost of running
-- it. So a node does a tenant's work with copies of the functions that name its shard's own tables:
-- PostgreSQL plans those once, as on one server. A node makes a shard's copies when it first needs
-- them, in schemas such as metering_102008, and keeps them to itself.

-- The function that does the work of one that 40_routing.sql has replaced.
create or replace function cluster._original(routine pg_proc)
returns oid language sql stable as $$
    select coalesce((
        select p.oid from pg_proc p
        where (p.pronamespace, p.proname, p.proargtypes)
            = ('cluster'::regnamespace, routine.proname, routine.proargtypes)
    ), routine.oid)
$$;

-- How many relations a view reads, directly or not. It is more than for any view that it reads.
create or replace function cluster._count_sources(view_id oid)
returns bigint language sql stable as $$
    with recursive source (id) as (
        select view_id
        union
        select d.refobjid
        from source s
        join pg_rewrite r on r.ev_class = s.id
        join pg_depend d on (d.classid, d.objid) = ('pg_rewrite'::regclass, r.oid)
        where d.refclassid = 'pg_class'::regclass
    )
    select count(*) from source
$$;

-- The functions and views that the routed functions need, each with its definition. Immutable
-- functions read no table, and need no copy.
create or replace function cluster._needed_code()
returns table (name text, is_view boolean, turn bigint, definition text) language sql stable as $$
    with recursive code as materialized (
        select
            p.pronamespace::regnamespace || '.' || p.proname as name, false as is_view,
            0::bigint as turn, cluster._original(p) <> p.oid as is_routed,
            regexp_replace(
                pg_get_functiondef(cluster._original(p)), 'FUNCTION cluster\.',
                'FUNCTION ' || p.pronamespace::regnamespace || '.'
            ) as definition
        from pg_proc p
        where p.pronamespace::regnamespace::text in ('core', 'metering', 'fleet')
            and p.prokind = 'f' and p.provolatile <> 'i'
        union all
        select
            c.oid::regclass::text, true, cluster._count_sources(c.oid), false,
            format('create view %s as %s', c.oid::regclass, rtrim(pg_get_viewdef(c.oid), ';'))
        from pg_class c
        where c.relnamespace::regnamespace::text in ('metering', 'fleet') and c.relkind = 'v'
        union all
        -- The caller has been checked before a copy runs.
        select
            'core._visible_on_nodes', true, 0, false, 'create view core._visible_on_nodes as '
            'select t.tenant_id, t.code as tenant from cluster.tenant t'
    ), needed (name) as (
        select c.name from code c where c.is_routed
        union
        select used[1] collate "C"
        from needed n
        join code c using (name)
        cross join regexp_matches(
            regexp_replace(c.definition, '--[^\n]*', '', 'g'),
            '\m((?:core|metering|fleet)\.\w+)', 'g'
        ) used
    )
    select c.name, c.is_view, c.turn, c.definition from code c join needed using (name)
$$;

-- Makes a definition speak of a shard: of its tables, their constraints and the other copies. A
-- name that stands for a type stays, so that arguments and results are those of the original.
create or replace function cluster._for_shard(
    definition text, tenant_id integer, suffix text, functions text, views text[]
) returns text language plpgsql stable as $$
declare
    as_relation constant text := '(\m(?:from|join|into|update|using|view)\s[\s(]*|,\s*)';
    mark constant text := chr(1);
    renamed record;
begin
    definition := regexp_replace(
        definition, format('\m(?=(?:%s)\()(\w+)', functions), '\1' || suffix, 'g'
    );
    -- Marking the names once is much faster than a regular expression for each of them.
    definition := regexp_replace(
        definition, as_relation || '((?:cluster|core|metering|fleet)\.\w+)',
        concat('\1', mark, '\2', mark), 'gi'
    );
    definition := regexp_replace(
        definition, 'on constraint (\w+)', concat('on constraint ', mark, '\1', mark), 'g'
    );
    for renamed in
        with shards as (
            select p.logicalrelid as relation, s.id
            from pg_dist_partition p
            cross join get_shard_id_for_distribution_column(p.logicalrelid, tenant_id) s (id)
        )
        select s.relation::text as name, shard_name(s.relation, s.id) as own_name from shards s
        union all
        select k.conname, k.conname || '_' || s.id
        from shards s
        join pg_constraint k on k.conrelid = s.relation and k.contype in ('p', 'u')
        union all
        select v, replace(v, '.', suffix || '.') from unnest(views) v
    loop
        definition := replace(definition, mark || renamed.name || mark, renamed.own_name);
    end loop;
    definition := replace(definition, mark, '');
    -- What 20_planning.sql did for the sake of Citus's planner is undone.
    definition := replace(definition, 'cache_mode TO ''auto''', 'cache_mode TO force_generic_plan');
    return regexp_replace(definition, ' SET "citus\.[^\n]*\n', '', 'g');
end
$$;

create or replace function cluster._drop_shard_code(suffix text default '_[\d_]+')
returns void language plpgsql
set "citus.enable_ddl_propagation" = off set client_min_messages = warning as $$
declare
    name name;
begin
    for name in
        select n.nspname from pg_namespace n
        where n.nspname ~ format('^(core|metering|fleet)%s$', suffix)
    loop
        execute format('drop schema %I cascade', name);
    end loop;
end
$$;

-- The view "ready" is made last, and goes with the shard if that leaves this node.
create or replace function cluster._copy_code(tenant_id integer, suffix text)
returns void language plpgsql
set "citus.enable_ddl_propagation" = off set check_function_bodies = off
set search_path = pg_catalog, pg_temp as $$
declare
    code record;
begin
    if exists (
        select from pg_views v where (v.schemaname, v.viewname) = ('core' || suffix, 'ready')
    ) then
        return;
    end if;
    perform cluster._drop_shard_code(suffix);
    select
        string_agg(n.definition, e';\n' order by n.is_view, n.turn) as definitions,
        string_agg(replace(n.name, '.', '\.'), '|') filter (where not n.is_view) as functions,
        array_agg(n.name) filter (where n.is_view) || '{core.ready}' as views
    into code
    from cluster._needed_code() n;
    execute format(
        'create schema core%1$s; create schema metering%1$s; create schema fleet%1$s', suffix
    );
    execute cluster._for_shard(
        code.definitions || '; create view core.ready as select tenant_id from cluster.anchor',
        tenant_id, suffix, code.functions, code.views
    );
end
$$;

-- The suffix of the schemas that hold a tenant's copies. It is null if the tenant is on another
-- node, and empty if there are none and this transaction cannot make them.
--
-- Another transaction that is making them may stay open for long. This one then makes a spare set,
-- and does not wait.
create or replace function cluster._shard_code(tenant_id integer)
returns text language plpgsql as $$
declare
    shard bigint := get_shard_id_for_distribution_column('cluster.anchor', tenant_id);
    suffix text := '_' || shard;
    spare integer := 0;
begin
    perform from pg_dist_placement p join pg_dist_local_group using (groupid)
    where p.shardid = shard;
    if not found then
        return null;
    end if;
    while to_regclass('core' || suffix || '.ready') is null loop
        if current_setting('transaction_read_only')::boolean then
            return '';
        elsif pg_try_advisory_xact_lock(hashtextextended('cluster.copy_code' || suffix, 0)) then
            perform cluster._copy_code(tenant_id, suffix);
            exit;
        end if;
        spare := spare + 1;
        suffix := format('_%s_%s', shard, spare);
    end loop;
    return suffix;
end
$$;
