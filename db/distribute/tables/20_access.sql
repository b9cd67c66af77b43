-- A node runs its part of a view as the reader, not as the view's owner, and without the view's
-- barrier. So readers may select from distributed tables, and row security on every shard keeps
-- them to their tenants, also when they ask a node directly.

-- The tenants granted both to a role and to the login, with a null among them if that is all.
create or replace function cluster._tenants_of(reader name)
returns integer[] language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set "citus.allow_nested_distributed_execution" = on as $$
declare
    caller name;
    roles name[];
    granted integer[];
    reached integer[];
begin
    foreach caller in array array[
        reader, coalesce(nullif(current_setting('role'), 'none'), session_user)
    ] loop
        continue when pg_has_role(caller, 'waypost_app', 'usage')
            or pg_has_role(caller, current_user, 'usage');
        roles := array(select r.rolname from pg_roles r where pg_has_role(caller, r.oid, 'member'));
        granted := array(
            select g.tenant_id from cluster.tenant_grant g where g.role_name = any(roles)
        );
        continue when array_position(granted, null) > 0;
        reached := array(
            select unnest(granted) intersect select unnest(coalesce(reached, granted))
        );
    end loop;
    -- Requests with nobody's token are logged under 0, for those who reach "default", which is 1.
    return case when 1 = any(reached) then reached || 0 else coalesce(reached, '{null}') end;
end
$$;

-- The current user is the owner of a materialized view, whoever refreshes that. This is declared
-- immutable so that it is evaluated once, as a shard's query is planned, and not for each row.
-- Citus plans that query afresh each time that it sends it, so a revoked grant ends at once.
create or replace function cluster._granted_tenants()
returns integer[] language plpgsql immutable as $$
begin
    return cluster._tenants_of(current_user);
end
$$;
grant execute on function cluster._tenants_of, cluster._granted_tenants
to waypost_app, waypost_analyst;

do $$
declare
    relation regclass;
begin
    for relation in
        select c.oid from pg_class c
        where not c.relrowsecurity and (
            c.oid in (select cluster._tenant_tables())
            or c.oid in ('cluster.tenant'::regclass, 'fleet.customer'::regclass)
        )
    loop
        execute format('alter table %s enable row level security', relation);
        execute format(
            'create policy granted_tenants on %s for select to waypost_app, waypost_analyst using ('
            'array_position(cluster._granted_tenants(), null) > 0 '
            'or tenant_id = any(cluster._granted_tenants()))',
            relation
        );
        if relation <> 'fleet.customer'::regclass then
            execute format('grant select on %s to waypost_app, waypost_analyst', relation);
        end if;
    end loop;
end
$$;

-- Not the digests of tokens.
grant select (
    tenant_id, customer_id, name, is_active, previous_expires_at, token_issued_at,
    token_rotated_at, created_at
) on fleet.customer to waypost_app, waypost_analyst;

create or replace view core._visible_on_nodes as
select t.tenant_id, t.code as tenant
from cluster.tenant t
where array_position(cluster._granted_tenants(), null) > 0
    or t.tenant_id = any(cluster._granted_tenants());
