-- Makes the functions that do a tenant's work run on the tenant's node.
--
-- Citus's own delegation does not serve. It takes only a client's top-level call, or else, when
-- forced, refuses any statement in the function that needs a subplan.

-- To Citus a routed call is a read, whose commit may fail unreported. This write of nothing makes
-- that an error, and keeps the tenant's shards from moving until the transaction ends.
create or replace function cluster._claim(tenant_id integer)
returns void language plpgsql as $$
begin
    delete from cluster.anchor a where a.tenant_id = _claim.tenant_id;
end
$$;

-- Copies a function to this schema. It keeps its name, which its body may use for an argument.
create or replace procedure cluster._copy(routine regproc)
language plpgsql as $$
begin
    call core._load(regexp_replace(
        pg_get_functiondef(routine), 'FUNCTION \w+\.([^\n]*\n[^\n]*\n)',
        e'FUNCTION cluster.\\1 SET citus.allow_nested_distributed_execution = on\n'
    ));
end
$$;

-- A PL/pgSQL statement that calls a function's copy and gives back its result. `source` is put
-- first in the statement's FROM.
create or replace function cluster._call_of_copy(routine pg_proc, source text)
returns text language sql stable as $$
    select format(
        case
            when routine.proretset then 'return query select f.* from %s'
            when routine.prorettype = 'void'::regtype then 'perform 1 from %s'
            when outputs.names is not null then 'select f.* into %2$s from %1$s'
            else 'return (select f from %s)'
        end,
        concat_ws(', ', source, format(
            'cluster.%I(%s) f', routine.proname,
            (select string_agg('$' || n, ', ') from generate_series(1, routine.pronargs) n)
        )),
        outputs.names
    )
    from (
        select string_agg(quote_ident(a.name), ', ')
        from unnest(routine.proargnames, routine.proargmodes) a (name, mode)
        where a.mode = 'o'
    ) outputs (names)
$$;

-- Replaces a function by one that calls its copy on the tenant's node. `tenant` and `condition`
-- are expressions in its arguments. Arguments travel as text, hence the two settings.
create or replace procedure cluster._route(
    name text, tenant text default 'tenant_id', writes boolean default true,
    condition text default 'true'
) language plpgsql as $$
declare
    routine pg_proc := (select p from pg_proc p where p.oid = name::regproc);
    body text := format(
        e'#variable_conflict use_variable\n'
        'begin if citus_is_coordinator() and %s then %s %s; else %s; end if; end',
        condition,
        case when writes then format('perform cluster._claim(%s);', tenant) end,
        cluster._call_of_copy(routine, format(
            '(select count(*) from cluster.anchor a where a.tenant_id = %s) node', tenant
        )),
        cluster._call_of_copy(routine, null)
    );
begin
    call cluster._copy(name::regproc);
    execute format(
        'create or replace function %s(%s) returns %s language plpgsql '
        'set extra_float_digits = 1 set datestyle = ISO as %L',
        name, pg_get_function_arguments(routine.oid), pg_get_function_result(routine.oid), body
    );
end
$$;

call cluster._route('fleet._admit');
call cluster._route('fleet._checksums', writes => false);
call cluster._route('fleet._ingest');
call cluster._route('metering._ingest_rows');
call cluster._route('metering._replay');
call cluster._route('metering._compress_tenant');
call cluster._route('metering._read_page', '(meter).tenant_id', writes => false);
-- An advisory lock holds on one server, and a push takes this one on the tenant's node.
call cluster._route('core._lock', condition => $$name = 'metering.catalog'$$);
