create or replace function console._find_operator(name text)
returns console.operator language plpgsql stable as $$
declare
    account console.operator;
begin
    select * into account from console.operator o
    where lower(o.name) = lower(btrim(_find_operator.name));
    if not found then
        raise exception 'there is no operator "%"', left(name, 200)
        using errcode = 'WP404', hint = '"waypost operators list" shows them.';
    end if;
    return account;
end
$$;

create or replace function console._checked_role(role text)
returns text language plpgsql immutable as $$
begin
    if role is null or role not in ('admin', 'viewer') then
        raise exception 'there is no role "%"', left(role, 50)
        using errcode = 'WP400', hint = 'Use admin or viewer.';
    end if;
    return role;
end
$$;

-- PostgreSQL has no Argon2, so the caller hashes. This keeps a bare password out of the table.
create or replace function console._checked_hash(password_hash text)
returns text language plpgsql immutable as $$
begin
    if password_hash !~ '^\$argon2id\$v=\d+\$m=\d+,t=\d+,p=\d+\$[\w+/]+\$[\w+/]+$' then
        raise exception 'that is not an Argon2id hash'
        using errcode = 'WP400', hint = 'Set passwords with "waypost operators password".';
    end if;
    return password_hash;
end
$$;

-- Null tenants stand for all of them, later ones too.
create or replace function console._limit_operator(operator_id integer, tenants text[])
returns void language sql as $$
    update console.operator o set is_limited = tenants is not null
    where o.operator_id = _limit_operator.operator_id;

    delete from console.operator_tenant t where t.operator_id = _limit_operator.operator_id;

    insert into console.operator_tenant (tenant_id, operator_id)
    select distinct core._tenant_id(code), operator_id from unnest(tenants) code;
$$;

create or replace function console._tenants_of(account console.operator)
returns text[] language sql stable as $$
    select array(
        select t.code from core.tenant t
        where t.code !~ '^~' and (not account.is_limited or t.tenant_id in (
            select x.tenant_id from console.operator_tenant x
            where x.operator_id = account.operator_id
        ))
        order by lower(t.code)
    )
$$;

create or replace function console.add_operator(
    name text, role text default 'admin', password_hash text default null,
    tenants text[] default null
) returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    perform core._lock('console.operators', null);
    insert into console.operator (name, role, password_hash)
    values (
        core._checked_name('operator''s name', btrim(name)), console._checked_role(role),
        console._checked_hash(password_hash)
    )
    on conflict do nothing;
    if not found then
        raise exception 'there is an operator "%" already', name
        using errcode = 'WP409', hint = 'Choose another name; letter case does not count.';
    end if;
    perform console._limit_operator((console._find_operator(name)).operator_id, tenants);
    delete from console.link where operator_id is null;
end
$$;
comment on function console.add_operator(text, text, text, text[]) is
'Adds an admin or a viewer of the console. One without a password signs in by link. One with '
'`tenants` reaches only those.';

create or replace function console.list_operators()
returns table (
    name text, role text, has_password boolean, created_at timestamptz,
    last_signed_in_at timestamptz, tenants text[]
) language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    select
        o.name, o.role, o.password_hash is not null, o.created_at, o.last_signed_in_at,
        case when o.is_limited then console._tenants_of(o) end
    from console.operator o
    order by lower(o.name)
$$;
comment on function console.list_operators() is
'The console''s operators, in name order. `tenants` is null for one who reaches every tenant.';

-- The lock keeps two admins from removing each other at once.
create or replace function console._dispensable_operator(name text)
returns integer language plpgsql as $$
declare
    account console.operator;
begin
    perform core._lock('console.operators', null);
    account := console._find_operator(name);
    if account.role = 'admin' and not account.is_limited and not exists (
        select from console.operator o
        where o.role = 'admin' and not o.is_limited and o.operator_id <> account.operator_id
    ) then
        raise exception '"%" is the only admin who reaches every tenant', account.name
        using errcode = 'WP409', hint = 'Make another operator such an admin first.';
    end if;
    return account.operator_id;
end
$$;

create or replace function console.remove_operator(name text)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := console._dispensable_operator(name);
begin
    delete from console.operator where operator_id = id;
end
$$;
comment on function console.remove_operator(text) is
'Removes an operator, with their sessions and links, unless they are the only admin who reaches '
'every tenant.';

create or replace function console.set_operator_role(name text, role text)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := case console._checked_role(role)
        when 'admin' then (console._find_operator(name)).operator_id
        else console._dispensable_operator(name)
    end;
begin
    update console.operator set role = set_operator_role.role where operator_id = id;
end
$$;
comment on function console.set_operator_role(text, text) is
'Makes an operator an admin or a viewer, from their next request on.';

create or replace function console.set_operator_tenants(name text, tenants text[])
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := case
        when tenants is null then (console._find_operator(name)).operator_id
        else console._dispensable_operator(name)
    end;
begin
    perform console._limit_operator(id, tenants);
end
$$;
comment on function console.set_operator_tenants(text, text[]) is
'Limits an operator to these tenants, from their next request on. Null lets them reach every '
'tenant and the installation itself, and an empty list lets them reach none.';

create or replace function console.set_password(
    name text, password_hash text, keep_session text default null
) returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    account console.operator := console._find_operator(name);
begin
    update console.operator set password_hash = console._checked_hash(set_password.password_hash)
    where operator_id = account.operator_id;
    delete from console.session
    where operator_id = account.operator_id and digest is distinct from core._digest(keep_session);
    delete from console.link where operator_id = account.operator_id;
    delete from console.attempt where name_digest = console._name_digest(name);
end
$$;
comment on function console.set_password(text, text, text) is
'Stores an Argon2id hash, lifts the operator''s throttle, and ends their links and all their '
'sessions but keep_session.';
