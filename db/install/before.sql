-- Opens the transaction that loads db/functions. In an upgrade it also runs before the migrations,
-- on the older schema, to hold up the traffic.

set local search_path = pg_catalog, pg_temp;
set local quote_all_identifiers = off;
-- A body may call what a later file defines.
set local check_function_bodies = off;
-- Shorter than deadlock_timeout: when this meets live traffic, this gives way.
set local lock_timeout = '500ms';
set local statement_timeout = 0;

select pg_advisory_xact_lock(hashtextextended('waypost.functions', 0)), pg_current_xact_id();

-- The files replace inner views first, and a query locks outer ones first, so under steady traffic
-- they would deadlock on every try. This takes the locks beforehand, in the traffic's order:
-- the view by which each call checks its tenant, and then the others from the outside in.
do $$
declare
    each_view record;
begin
    for each_view in
        with recursive nested (oid, depth) as (
            select to_regclass(name)::oid, 0
            from unnest(array['core._unlimited_roles', 'core._visible_tenants']) name
            union
            select r.ev_class, n.depth + 1
            from nested n
            join pg_depend d on (d.refclassid, d.refobjid) = ('pg_class'::regclass, n.oid)
            join pg_rewrite r on (d.classid, d.objid) = ('pg_rewrite'::regclass, r.oid)
            where r.ev_class <> n.oid
        )
        select m.identity, c.relowner::regrole as owner
        from nested n
        join pg_class c using (oid)
        join core.managed_object m on (m.kind, m.identity) = ('view', c.oid::regclass::text)
        group by m.identity, c.relowner
        order by m.identity <> 'core._callers_tenants', max(n.depth) desc
    loop
        -- This changes nothing. LOCK TABLE would lock the view's tables as well.
        execute format('alter view %s owner to %s', each_view.identity, each_view.owner);
    end loop;
end
$$;

-- Calls that name no tenant begin at these tables: a listener's, a hub's and a worker's. One that
-- was halfway when its functions were replaced would fail, and blame its input in a dead letter.
do $$
declare
    table_name text;
begin
    foreach table_name in array '{core.message_kind, fleet.customer, core.processor}'::text[] loop
        if to_regclass(table_name) is not null then
            execute format('lock table %s', table_name);
        end if;
    end loop;
end
$$;

-- Grants that users made, to carry over to a function whose signature changes.
select set_config('waypost.user_grants', coalesce(jsonb_agg(jsonb_build_object(
    'id', p.oid::bigint, 'schema', p.pronamespace::bigint, 'name', p.proname,
    'grantee', a.grantee::regrole::text, 'grantable', a.is_grantable
)), '[]')::text, true)
from core.managed_object m
join pg_proc p on m.kind = 'routine' and p.oid::regprocedure::text = m.identity
cross join aclexplode(p.proacl) a
where a.grantee not in (
    0, p.proowner, 'waypost_app'::regrole, 'waypost_ingest'::regrole, 'waypost_analyst'::regrole
);

-- Renames a function, so that its successor can take the name while calls to it finish.
create or replace procedure core._retire(routine regprocedure)
language plpgsql as $$
declare
    old_identity text := routine::text;
    old_name text := (select p.proname from pg_proc p where p.oid = routine);
    new_name text := '_retired_' || routine::oid;
begin
    execute format('alter routine %s rename to %I', routine, new_name);
    -- Its body qualifies its parameters with its name.
    execute regexp_replace(
        pg_get_functiondef(routine), format('(?<![.\w])%s\.(?=[\w"])', old_name),
        new_name || '.', 'g'
    );
    update core.managed_object set identity = routine::text where identity = old_identity;
end
$$;

-- Runs one file. CREATE OR REPLACE cannot change a function's result or its arguments' names;
-- the hint of that error names the function, which is then retired. So is a function that has
-- gained arguments, where its old signature makes a mention of the name ambiguous.
create or replace procedure core._load(script text)
language plpgsql as $$
declare
    advice text;
    routine regprocedure;
begin
    execute script;
exception when invalid_function_definition or ambiguous_function then
    get stacked diagnostics advice = pg_exception_hint;
    routine := coalesce(
        to_regprocedure(substring(advice from 'DROP (?:FUNCTION|PROCEDURE) (.*\))')),
        (
            select to_regprocedure(min(m.identity))
            from core.managed_object m
            where sqlstate = '42725' and m.kind = 'routine'
                and sqlerrm ~ (split_part(m.identity, '(', 1) || '\M')
        )
    );
    if routine is null then
        raise;
    end if;
    call core._retire(routine);
    call core._load(script);
end
$$;

-- Whether this transaction, or a subtransaction of it, wrote a row.
create or replace function core._written_now(row_xmin xid)
returns boolean language sql stable as $$
    select age(row_xmin) between -1000000 and 0
$$;

-- Every function and view in the schemas that have a folder in db/functions.
create or replace view core._schema_objects as
select
    'routine' as kind,
    p.oid,
    p.oid::regprocedure::text as identity,
    p.pronamespace as schema_id,
    p.proname as name,
    core._written_now(p.xmin) and p.proname !~ '^_retired_' as defined
from pg_proc p
where p.pronamespace::regnamespace::text = any(current_setting('waypost.schemas', true)::text[])
union all
select 'view', c.oid, c.oid::regclass::text, c.relnamespace, c.relname, core._written_now(r.xmin)
from pg_class c
join pg_rewrite r on r.ev_class = c.oid and c.relkind = 'v'
where c.relnamespace::regnamespace::text = any(current_setting('waypost.schemas', true)::text[]);

-- A busy queue is mostly dead rows, so it is vacuumed by their count and not by its size.
do $$
declare
    queue_name text;
begin
    for queue_name in select name from core.queue except select m.queue_name from pgmq.meta m loop
        perform pgmq.create(queue_name);
        execute format(
            'alter table pgmq.%I set (autovacuum_vacuum_scale_factor = 0, '
            'autovacuum_vacuum_threshold = 500, autovacuum_vacuum_cost_delay = 0, '
            'toast.autovacuum_vacuum_scale_factor = 0, toast.autovacuum_vacuum_threshold = 500, '
            'vacuum_truncate = false, toast.vacuum_truncate = false)',
            'q_' || queue_name
        );
    end loop;
end
$$;

-- pgmq's own tables lack primary keys, so once published they could not be changed.
do $$
declare
    command text;
begin
    for command in
        select distinct on (c.oid) format(
            'alter table %s replica identity using index %I', c.oid::regclass, x.relname
        )
        from pg_class c
        join pg_index i on i.indrelid = c.oid and i.indisunique
        join pg_class x on x.oid = i.indexrelid
        where c.relnamespace = 'pgmq'::regnamespace and c.relreplident = 'd'
            and c.relname in ('meta', 'topic_bindings') and pg_has_role(c.relowner, 'usage')
    loop
        execute command;
    end loop;
end
$$;
