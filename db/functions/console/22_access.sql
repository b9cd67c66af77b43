-- What a page or a form may be about, of which each declares one:
--   account: the operator's own password and session;
--   tenant: the tenant in its address, and no other;
--   tokens: that tenant's API tokens. Those of "default" reach across tenants;
--   installation: anything else.
create or replace function console._reaches(account console.operator, tenant text)
returns text[] language sql immutable as $$
    select case
        when not account.is_limited then '{account,tenant,tokens,installation}'::text[]
        when tenant is null then '{account}'
        when tenant = 'default' then '{account,tenant}'
        else '{account,tenant,tokens}'
    end
$$;

create or replace function console._signed_in(session text)
returns console.operator language plpgsql as $$
declare
    account console.operator;
begin
    select o.* into account
    from console.session s
    join console.operator o using (operator_id)
    where s.digest = core._digest(session) and console._is_open(s);
    if not found then
        raise exception 'you are not signed in' using errcode = 'WP401', hint = 'Sign in.';
    end if;
    update console.session s set used_at = now()
    where s.digest = core._digest(session) and s.used_at < now() - interval '1 minute';
    return account;
end
$$;

create or replace function console._authenticate(
    session text, needs text, reach text default 'installation', wanted_tenant text default null,
    out name text, out role text, out tenant text, out tenants text[], out reaches text[]
) language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    account console.operator := console._signed_in(session);
begin
    name := account.name;
    role := account.role;
    tenants := console._tenants_of(account);
    tenant := coalesce(
        wanted_tenant, case when 'default' = any(tenants) then 'default' else tenants[1] end
    );
    reaches := console._reaches(account, tenant);
    if (role in (needs, 'admin')) is not true then
        raise exception 'this needs an admin, and you are a viewer'
        using errcode = 'WP403', hint = 'Ask an admin to do it, or to change your role.';
    -- An unknown tenant and another's tenant get the same error, so that codes cannot be probed.
    elsif wanted_tenant is not null and wanted_tenant <> all(tenants) then
        raise exception 'there is no tenant "%"', left(wanted_tenant, 50)
        using errcode = 'WP404', hint = 'Check the address, or start from the overview.';
    elsif (reach = any(reaches)) is not true then
        raise exception '%', case
            when tenant is null then 'you reach no tenant'
            else 'this concerns the whole installation, and you are limited to some tenants'
        end using errcode = 'WP403', hint = 'Ask an admin who reaches every tenant.';
    end if;
end
$$;
comment on function console._authenticate(text, text, text, text) is
'The operator of a session, if they have the role and the reach that a page needs, with the tenant '
'to show; raises WP401, WP403 or WP404 otherwise. A session ends after 12 hours unused, and after '
'30 days.';
