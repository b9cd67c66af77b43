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

-- A PL/pgSQL statement that runs a query, and gives back its result as that of a function. The
-- query is an expression if it is dynamic, and then takes the arguments.
create or replace function cluster._giving(routine pg_proc, query text, arguments text default null)
returns text language sql stable as $$
    select format(case
        when routine.proretset and arguments is null then 'return query select f.* from %1$s'
        when routine.proretset then 'return query execute ''select f.* from '' || %1$s using %2$s'
        when t.target is null and arguments is null then 'perform 1 from %1$s'
        when t.target is null then 'execute ''select from '' || %1$s using %2$s'
        when arguments is null then 'select f.* into %3$s from %1$s'
        else 'execute ''select f.* from '' || %1$s into %3$s using %2$s'
    end, query, arguments, t.target)
    from (
        select coalesce(
            string_agg(quote_ident(a.name), ', '),
            case when routine.prorettype <> 'void'::regtype then 'routed_result' end
        )
        from unnest(routine.proargnames, routine.proargmodes) a (name, mode)
        where a.mode = 'o'
    ) t (target)
$$;

-- Replaces a function by one that runs the shard's copy of it if the tenant is on this node, and
-- else calls itself on the tenant's node. `tenant` is an argument or a field of one, and
-- `condition` an expression in the arguments. It has the settings of a definer function, since on a
-- node none comes before it.
create or replace procedure cluster._route(
    name text, tenant text default 'tenant_id', writes boolean default true,
    condition text default 'true'
) language plpgsql as $$
declare
    routine pg_proc := (select p from pg_proc p where p.oid = name::regproc);
    tenant_id text := format('%I.%s', routine.proname, tenant);
    arguments text := (
        select string_agg('$' || n, ', ') from generate_series(1, routine.pronargs) n
    );
    call text := format('.%I(%s) f', routine.proname, arguments);
    has_result boolean := not routine.proretset and routine.prorettype <> 'void'::regtype
        and ('o' = any(routine.proargmodes)) is not true;
    body text := format(
        $body$
        declare
            routed_suffix text := '';
            %1$s
        begin
            if %2$s then
                %3$s
                routed_suffix := cluster._shard_code(%4$s);
            end if;
            if routed_suffix is null then %5$s;
            elsif routed_suffix = '' then %6$s;
            else %7$s;
            end if;
            %8$s
        end
        $body$,
        case when has_result then format('routed_result %s;', routine.prorettype::regtype) end,
        condition,
        case when writes then format('perform cluster._claim(%s);', tenant_id) end,
        tenant_id,
        cluster._giving(routine, format(
            '(select count(*) from cluster.anchor a where a.tenant_id = %s) node, %s%s',
            tenant_id, routine.pronamespace::regnamespace, call
        )),
        cluster._giving(routine, 'cluster' || call),
        cluster._giving(
            routine,
            format('%L || routed_suffix || %L', routine.pronamespace::regnamespace, call), arguments
        ),
        case when has_result then 'return routed_result;' end
    );
begin
    call cluster._copy(name::regproc);
    execute format(
        'create or replace function %s(%s) returns %s language plpgsql '
        'set extra_float_digits = 1 set datestyle = ISO set intervalstyle = postgres '
        'set timezone = ''UTC'' set jit = off '
        'set citus.allow_nested_distributed_execution = on as %L',
        name, pg_get_function_arguments(routine.oid), pg_get_function_result(routine.oid), body
    );
end
$$;

call cluster._route('fleet._checksums', writes => false);
call cluster._route('fleet._ingest');
call cluster._route('fleet._merge_meters');
call cluster._route('fleet._stock', writes => false);
call cluster._route('metering._assign_tariff');
call cluster._route('metering._bill', writes => false);
call cluster._route('metering._bill_periods', writes => false);
call cluster._route('metering._catch_up');
call cluster._route('metering._erase_tenant');
call cluster._route('metering._ingest_rows');
call cluster._route('metering._rebuild');
call cluster._route('metering._remove_meter');
call cluster._route('metering._remove_site');
call cluster._route('metering._save_correction', 'c.tenant_id');
call cluster._route('metering._save_meter', 'meter.tenant_id');
call cluster._route('metering._save_site', 'site.tenant_id');
call cluster._route('metering._remove_tariff');
call cluster._route('metering._replay');
call cluster._route('metering._set_prices');
call cluster._route('metering._set_tariff');
call cluster._route('metering._unassign_tariff');
call cluster._route('metering._compress_tenant');
call cluster._route('metering._read_page', 'meter.tenant_id', writes => false);
-- An advisory lock holds on one server, and a push takes this one on the tenant's node.
call cluster._route('core._lock', condition => $$name = 'metering.catalog'$$);
