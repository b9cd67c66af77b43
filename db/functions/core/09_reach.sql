-- Whoever may read the tenant table itself sees every tenant anyway.
create or replace view core._unlimited_roles as
select r.rolname as role_name
from pg_roles r
where pg_has_role(r.oid, 'waypost_app', 'usage')
    or has_table_privilege(r.oid, 'core.tenant'::regclass, 'select')
    or exists (
        select from core.global_grant g
        join pg_roles granted on granted.rolname = g.role_name
        where pg_has_role(r.oid, granted.oid, 'member')
    );

create or replace view core._granted_roles as
select r.rolname as role_name, g.tenant_id
from core.tenant_grant g
join pg_roles granted on granted.rolname = g.role_name
join pg_roles r on pg_has_role(r.oid, granted.oid, 'member');

-- Two roles can limit what a query sees. The current user counts first: it is the owner of a
-- materialized view, whoever refreshes that. Inside a definer function it is unlimited, and then
-- the login counts, or the role that the login took with SET ROLE.
-- A caller who reaches every tenant has no row here.
create or replace view core._limiting_role as
select c.role_name
from (
    values (1, current_user),
    (2, coalesce(nullif(current_setting('role'), 'none'), session_user)::name)
) c (rank, role_name)
where not exists (select from core._unlimited_roles u where u.role_name = c.role_name)
order by c.rank
limit 1;

create or replace view core._visible_tenants as
select t.tenant_id, t.code as tenant
from core.tenant t
where not exists (select from core._limiting_role) or t.tenant_id in (
    select g.tenant_id from core._granted_roles g
    where g.role_name = (select l.role_name from core._limiting_role l)
);

-- To refresh a materialized view, or to build or analyze an index, PostgreSQL runs its owner's code
-- in another's session. A definer function cannot see that owner, so this finds it out: it gives
-- the owners of what is being worked on, and null at any other time.
create or replace function core._maintained_owners()
returns name[] language plpgsql as $$
begin
    -- This does nothing, and is forbidden during such work alone.
    unlisten waypost_never;
    return null;
exception when insufficient_privilege then
    return coalesce(
        (select array_agg(pg_get_userbyid(c.relowner)) from pg_class c where c.relrewrite <> 0),
        (
            select array_agg(pg_get_userbyid(c.relowner))
            from pg_locks l
            join pg_class c on c.oid = l.relation
            where l.pid = pg_backend_pid() and l.mode !~ '^(AccessShare|Row)'
        )
    );
end
$$;

-- core._visible_tenants, for a definer function that an analyst or an ingest agent may call.
create or replace view core._callers_tenants as
select v.tenant_id, v.tenant
from core._visible_tenants v
where (select core._maintained_owners()) is null or not exists (
    select from unnest(core._maintained_owners()) o (role_name)
    where o.role_name not in (select u.role_name from core._unlimited_roles u)
        and (o.role_name, v.tenant_id) not in (
            select g.role_name, g.tenant_id from core._granted_roles g
        )
);
