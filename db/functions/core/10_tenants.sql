create or replace view core.tenants with (security_barrier) as
select v.tenant, t.created_at
from core._visible_tenants v
join core.tenant t using (tenant_id);
comment on view core.tenants is 'The tenants that you may reach.';

-- An unknown tenant and another's tenant get the same error, so that codes cannot be probed.
create or replace function core._tenant_id(tenant text)
returns integer language plpgsql stable as $$
declare
    login name := coalesce(nullif(current_setting('role'), 'none'), session_user);
    id integer;
begin
    -- The view would say the same of Waypost's own processes, and take five times as long.
    if (pg_has_role(login, 'waypost_app', 'usage') or pg_has_role(login, current_user, 'usage'))
        and core._maintained_owners() is null
    then
        select t.tenant_id into id from core.tenant t where t.code = tenant;
    else
        select v.tenant_id into id from core._callers_tenants v where v.tenant = _tenant_id.tenant;
    end if;
    if id is null then
        raise exception 'tenant "%" does not exist or is not granted to you', left(tenant, 50)
        using errcode = 'WP404',
            hint = 'Create it with core.create_tenant, or grant it with core.grant_tenant.';
    end if;
    return id;
end
$$;

create or replace function core.create_tenant(code text)
returns text language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    if code is null or code !~ '^[A-Za-z0-9][A-Za-z0-9_.-]{0,49}$' then
        raise exception '"%" cannot be a tenant''s code', left(code, 60)
        using errcode = 'WP400',
            hint = 'Use 1 to 50 letters, digits, dots, hyphens and underscores.';
    end if;
    insert into core.tenant (code) values (code) on conflict do nothing;
    if not exists (select from core.tenant t where t.code = create_tenant.code) then
        raise exception 'a tenant has the code "%" in another letter case', code
        using errcode = 'WP409', hint = 'Use that spelling (see core.tenants), or another code.';
    end if;
    return code;
end
$$;
comment on function core.create_tenant(text) is
'Creates a tenant, unless it exists, and returns its code.';

create or replace function core.grant_tenant(role_name text, tenant text)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    if not exists (select from pg_roles where rolname = role_name) then
        raise exception 'role "%" does not exist', role_name
        using errcode = 'WP404',
            hint = 'Create it first, in role waypost_ingest or waypost_analyst.';
    elsif tenant = '*' then
        insert into core.global_grant (role_name) values (role_name) on conflict do nothing;
    else
        insert into core.tenant_grant (tenant_id, role_name)
        values (core._tenant_id(tenant), role_name)
        on conflict do nothing;
    end if;
end
$$;
comment on function core.grant_tenant(text, text) is
'Lets an ingest or analyst role, and its members, reach a tenant. The tenant "*" stands for '
'all, later ones too.';

create or replace function core.revoke_tenant(role_name text, tenant text)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    if tenant = '*' then
        delete from core.global_grant g where g.role_name = revoke_tenant.role_name;
    else
        delete from core.tenant_grant g
        where g.tenant_id = (select core._tenant_id(tenant))
            and g.role_name = revoke_tenant.role_name;
    end if;
end
$$;
comment on function core.revoke_tenant(text, text) is
'Takes back what core.grant_tenant gave. Revoking "*" leaves the grants of single tenants.';
