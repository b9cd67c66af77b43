-- Gives the nodes the schemas, types and functions that the tables will need, and changes nothing
-- else. Left to itself, Citus would send them in the transaction that distributes the tables, over
-- a superuser's connection that this transaction then waits for.

select set_config('citus.enable_ddl_propagation', 'on', true);
set local search_path = pg_catalog, pg_temp;

do $$
declare
    schemas regnamespace[] := '{core,metering,fleet}';
    needed record;
    definition text;
begin
    -- Naming one in a function is what has it sent.
    for needed in
        select unnest(schemas) as schema, '' as type
        union all
        select c.relnamespace, c.reltype::regtype::text
        from pg_class c
        where c.relnamespace = any(schemas) and c.relkind = 'c'
    loop
        execute format(
            'create function %s._carrier(%s) returns void language sql as ''''',
            needed.schema, needed.type
        );
        execute format('drop function %s._carrier', needed.schema);
    end loop;

    -- Some of these have gone with a type, over that other connection.
    for definition in
        select pg_get_functiondef(p.oid)
        from pg_proc p
        where p.pronamespace = any(schemas) and p.oid in (
            select d.refobjid from pg_depend d
            where (d.classid, d.refclassid) = ('pg_rewrite'::regclass, 'pg_proc'::regclass)
        ) and p.oid not in (select o.objid from pg_dist_object o where o.classid = p.tableoid)
    loop
        execute definition;
    end loop;
end
$$;
