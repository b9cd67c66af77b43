-- Citus finds a shard only from a tenant_id, so a filter on a view's `tenant` asks every shard. The
-- views of days and months are most often read for one customer, and are small. They instead go
-- through the tenants that pass the filter, and fetch the rows of each from its shard.

create or replace procedure cluster._read_by_tenant(name text)
language plpgsql as $$
declare
    names text;
    columns text;
begin
    select
        string_agg(format('r.%I', a.attname), ', ' order by a.attnum),
        string_agg(format('%I %s', a.attname, a.atttypid::regtype), ', ' order by a.attnum)
    into names, columns
    from pg_attribute a where a.attrelid = ('metering.' || name)::regclass
        and a.attname <> 'tenant';
    call core._load(format(
        $code$
        create or replace view metering._spread_%1$s as %2$s

        create or replace function metering._%1$s_on_node(tenant_id integer, tenant text)
        returns table (%4$s) language plpgsql set plan_cache_mode = auto as $body$
        begin
            return query
            select %3$s from metering._spread_%1$s r where r.tenant = _%1$s_on_node.tenant;
        end
        $body$;
        call cluster._route('metering._%1$s_on_node', writes => false);

        create or replace function metering._%1$s_of(tenant_id integer, tenant text)
        returns table (%4$s) language plpgsql stable security definer rows 100
        set search_path = pg_catalog, pg_temp set citus.allow_nested_distributed_execution = on
        as $body$
        begin
            return query
            select * from metering._%1$s_on_node(cluster._checked_id(tenant_id, tenant), tenant);
        end
        $body$;
        grant execute on function metering._%1$s_of to waypost_analyst;

        create or replace view metering.%1$s with (security_barrier) as
        select v.tenant, %3$s
        from core._visible_on_nodes v
        cross join metering._%1$s_of(v.tenant_id, v.tenant) r;
        $code$,
        name, pg_get_viewdef('metering.' || name), names, columns
    ));
end
$$;

-- A tenant's id, if the caller may reach it. Only the coordinator has core.tenant, and only there
-- is a materialized view refreshed in another's session.
create or replace function cluster._checked_id(tenant_id integer, tenant text)
returns integer language plpgsql stable as $$
declare
    granted integer[];
begin
    if citus_is_coordinator() then
        return core._tenant_id(tenant);
    end if;
    granted := cluster._tenants_of(session_user);
    if array_position(granted, null) is null and not exists (
        select 1 from cluster.tenant t where t.code = tenant and t.tenant_id = any(granted)
    ) then
        raise exception 'tenant "%" does not exist or is not granted to you', left(tenant, 50)
        using errcode = 'WP404', hint = 'Grant it with core.grant_tenant.';
    end if;
    return tenant_id;
end
$$;

call cluster._read_by_tenant('daily');
call cluster._read_by_tenant('monthly');
call cluster._read_by_tenant('site_daily');
call cluster._read_by_tenant('site_monthly');
