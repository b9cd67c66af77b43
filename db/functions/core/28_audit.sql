-- The audit trail. Each public function that can write records its own call, in the transaction of
-- its change. That line is added as the function is loaded, so that none can be forgotten.

-- The API and the console name their caller for one transaction. A command names its user in
-- application_name, which a connection pooler keeps apart for each client.
create or replace function core._actor()
returns text language sql stable as $$
    select coalesce(
        nullif(current_setting('waypost.actor', true), ''),
        substring(current_setting('application_name') from '^waypost .*? for (.+)$'),
        session_user
    )
$$;

create or replace function core._record_call(action text, arguments jsonb)
returns void language sql as $$
    insert into core.audit_entry (tenant, action, arguments, actor)
    select
        left(coalesce(arguments ->> 'tenant', arguments ->> 'code'), 50),
        action,
        coalesce(jsonb_object_agg(a.key, case
            when a.key ~ '(^|_)(password_hash|secret|session|token|url)$' then '"(hidden)"'
            when length(a.value::text) <= 20000 then a.value
            else to_jsonb(format('(%s characters)', length(a.value::text)))
        end), '{}'),
        core._actor()
    from jsonb_each(arguments) a
    where a.value <> 'null' and a.key <> 'tenant'
$$;

-- Data from devices, upkeep and reading are no administrative changes.
create or replace function core._is_audited(name text)
returns boolean language sql immutable as $$
    select name = 'metering._open_import' or not (
        name ~ '\.(_|ingest|reject|list_|get_|try_)'
        or name in (
            'core.work', 'metering.compress', 'beacon.report_sightings', 'beacon.verify_broadcast'
        )
    )
$$;

-- Runs after each schema's files are loaded.
create or replace procedure core._audit_schema(schema_name text)
language plpgsql as $$
declare
    routine record;
    audited text;
begin
    for routine in
        select
            n.name, l.lanname = 'sql' as is_sql, p.prosrc as body,
            pg_get_functiondef(p.oid) as definition,
            format('core._record_call(%L, jsonb_build_object(%s));', n.name, (
                select string_agg(format('%1$L, %2$I.%1$I', a.name, p.proname), ', ')
                from unnest(p.proargnames, p.proargmodes) a (name, mode)
                where coalesce(a.mode, 'i') in ('i', 'b', 'v')
            )) as recording
        from pg_proc p
        join pg_language l on l.oid = p.prolang
        cross join concat(schema_name, '.', p.proname) n (name)
        where p.pronamespace = schema_name::regnamespace and p.provolatile = 'v'
            and core._written_now(p.xmin) and core._is_audited(n.name)
    loop
        audited := case
            when routine.is_sql then e'\n    select ' || routine.recording || routine.body
            else regexp_replace(
                routine.body, '^begin$', e'begin\n    perform ' || routine.recording, 'n'
            )
        end;
        assert audited <> routine.body, format('%s has no line "begin"', routine.name);
        execute replace(routine.definition, routine.body, audited);
    end loop;
end
$$;

-- A tenant does not see the entries of an earlier one that had its code.
create or replace view core.audit_trail with (security_barrier) as
select e.entry_id, e.changed_at, e.tenant, e.action, e.arguments, e.actor, e.login
from core.audit_entry e
where not exists (select from core._limiting_role) or exists (
    select from core.tenants t where t.tenant = e.tenant and t.created_at <= e.changed_at
);
comment on view core.audit_trail is
'Every administrative change: the function that made it, its arguments, the operator, token or '
'user who asked for it, and the database login. Only those who reach every tenant see the changes '
'of the whole installation and of removed tenants.';

create or replace function core.list_audit(
    tenant text default null, search text default null, after bigint default null,
    page_size integer default 100
) returns setof core.audit_trail language sql stable security definer
set search_path = pg_catalog, pg_temp as $$
    select a.*
    from core.audit_trail a
    where a.entry_id < coalesce(after, 9223372036854775807)
        and (list_audit.tenant is null or a.tenant = list_audit.tenant and a.changed_at >= (
            select t.created_at from core.tenant t
            where t.tenant_id = (select core._tenant_id(list_audit.tenant))
        ))
        and (search is null
            or strpos(lower(concat_ws(' ', a.action, a.actor, a.arguments)), lower(search)) > 0)
    order by a.entry_id desc
    limit core._page_size(page_size)
$$;
comment on function core.list_audit(text, text, bigint, integer) is
'A page of core.audit_trail, newest first, after an entry_id. Without a tenant it lists the whole '
'installation. `search` is text to find in the action, the actor or the arguments.';
