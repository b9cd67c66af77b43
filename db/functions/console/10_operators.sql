create or replace function console._find_operator(name text)
returns console.operator language plpgsql stable as $$
declare
    account console.operator;
begin
    select * into account from console.operator o where lower(o.name) = lower(btrim($1));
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

create or replace function console.add_operator(
    name text, role text default 'admin', password_hash text default null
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
    delete from console.link where operator_id is null;
end
$$;
comment on function console.add_operator(text, text, text) is
'Adds an admin or a viewer of the console. One without a password signs in by link.';

create or replace function console.list_operators()
returns table (
    name text, role text, has_password boolean, created_at timestamptz,
    last_signed_in_at timestamptz
) language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    select o.name, o.role, o.password_hash is not null, o.created_at, o.last_signed_in_at
    from console.operator o
    order by lower(o.name)
$$;
comment on function console.list_operators() is 'The console''s operators, in name order.';

-- The lock keeps two admins from removing each other at once.
create or replace function console._dispensable_operator(name text)
returns integer language plpgsql as $$
declare
    account console.operator;
begin
    perform core._lock('console.operators', null);
    account := console._find_operator(name);
    if account.role = 'admin' and not exists (
        select from console.operator o
        where o.role = 'admin' and o.operator_id <> account.operator_id
    ) then
        raise exception '"%" is the only admin', account.name
        using errcode = 'WP409', hint = 'Make another operator an admin first.';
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
'Removes an operator, with their sessions and links, unless they are the only admin.';

create or replace function console.set_operator_role(name text, role text)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := case console._checked_role(role)
        when 'admin' then (console._find_operator(name)).operator_id
        else console._dispensable_operator(name)
    end;
begin
    update console.operator set role = $2 where operator_id = id;
end
$$;
comment on function console.set_operator_role(text, text) is
'Makes an operator an admin or a viewer, from their next request on.';

create or replace function console.set_password(
    name text, password_hash text, keep_session text default null
) returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    account console.operator := console._find_operator(name);
begin
    update console.operator set password_hash = console._checked_hash($2)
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
