-- Closes the transaction that loads db/functions: removes what the files no longer define,
-- and grants what they do.

delete from core.processor where not core._written_now(xmin);
delete from core.job where not core._written_now(xmin);
delete from core.message_kind where not core._written_now(xmin);
delete from core.probe where not core._written_now(xmin);
delete from core.setting_definition where not core._written_now(xmin);

do $$
declare
    stale record;
    progress boolean;
begin
    -- Never CASCADE: one stale object may hold another, so go round until none more will go.
    loop
        progress := false;
        for stale in
            select o.kind, o.identity
            from core._schema_objects o
            join core.managed_object using (kind, identity)
            where not o.defined
        loop
            begin
                execute format('drop %s %s', stale.kind, stale.identity);
                progress := true;
            exception when dependent_objects_still_exist then
                null;
            end;
        end loop;
        exit when not progress;
    end loop;

    for stale in
        select o.*
        from core._schema_objects o
        join core.managed_object using (kind, identity)
        where not o.defined
    loop
        raise warning '% is no longer part of Waypost, and stays because your objects use it',
            stale.identity
            using hint = 'Make your objects do without it. A later upgrade then removes it.';
        -- Beside its successor, the old signature would make calls ambiguous.
        if stale.kind = 'routine' and exists (
            select from core._schema_objects o
            where o.defined and (o.schema_id, o.name) = (stale.schema_id, stale.name)
        ) then
            call core._retire(stale.oid::regprocedure);
        end if;
    end loop;
end
$$;

delete from core.managed_object
where (kind, identity) not in (select o.kind, o.identity from core._schema_objects o);
insert into core.managed_object (kind, identity)
select kind, identity from core._schema_objects where defined
on conflict do nothing;

do $$
declare
    command text;
begin
    for command in
        with ours as materialized (
            select *, name !~ '^_' as is_public
            from core._schema_objects
            where defined or name in ('_create_queue', '_drop_schema')
        )
        select distinct format(
            'grant usage on schema %s to waypost_app, waypost_ingest, waypost_analyst',
            schema_id::regnamespace
        )
        from ours
        union all
        select format('revoke all on routine %s from public', identity)
        from ours where kind = 'routine'
        union all
        select format('grant execute on routine %s to waypost_app', identity)
        from ours
        -- A private function that runs as its owner is there for Waypost's own processes to call.
        where kind = 'routine'
            and (is_public or (select p.prosecdef from pg_proc p where p.oid = ours.oid))
        union all
        -- Every way in runs with these, so that no setting of the server changes a result. JIT
        -- is off because compiling these statements takes longer than running them.
        select format(
            'alter routine %s set datestyle = ISO, YMD set intervalstyle = postgres '
            'set timezone = ''UTC'' set extra_float_digits = 1 set bytea_output = hex '
            'set standard_conforming_strings = on set array_nulls = on set jit = off', identity
        )
        from ours
        where kind = 'routine' and (select p.prosecdef from pg_proc p where p.oid = ours.oid)
        union all
        select format('grant select on %s to waypost_app, waypost_analyst', identity)
        from ours where kind = 'view' and is_public
        union all
        select format(
            'grant execute on routine %s to %s %s',
            o.identity, g.grantee, case when g.grantable then 'with grant option' end
        )
        from jsonb_to_recordset(current_setting('waypost.user_grants')::jsonb)
            as g (id bigint, schema bigint, name text, grantee text, grantable boolean)
        join ours o on (o.kind, o.schema_id::bigint, o.name) = ('routine', g.schema, g.name)
        where not exists (select from pg_proc p where p.oid = g.id::oid and p.proname = o.name)
    loop
        execute command;
    end loop;
end
$$;
