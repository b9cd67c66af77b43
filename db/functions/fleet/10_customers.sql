-- A hub's customers and their tokens.

create or replace function fleet._require_mode(mode text)
returns void language plpgsql stable as $$
declare
    actual text := coalesce(core._mode(), 'site');
begin
    if actual <> mode then
        raise exception 'this needs a %, and the database is a %', mode, actual
        using errcode = 'WP409', hint = format('Connect to the %s''s database.', mode);
    end if;
end
$$;

create or replace function fleet._find_customer(code text)
returns fleet.customer language plpgsql stable as $$
declare
    id integer := (select v.tenant_id from core._callers_tenants v where v.tenant = code);
    customer fleet.customer;
begin
    select c.* into customer from fleet.customer c where c.tenant_id = id;
    if not found then
        raise exception 'there is no customer "%"', left(code, 50)
        using errcode = 'WP404', hint = '"waypost customers list" shows their codes.';
    end if;
    return customer;
end
$$;

create or replace function fleet._note_change(code text, action text, detail jsonb default null)
returns void language sql as $$
    insert into fleet.customer_change (customer_id, customer, action, detail, changed_by)
    select c.customer_id, code, action, detail, core._actor() from fleet._find_customer(code) c
$$;

create or replace function fleet.register_customer(code text, name text)
returns text language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    token text := core._new_secret();
    id integer;
begin
    perform fleet._require_mode('hub');
    if lower(code) = 'default' then
        raise exception 'the code "default" is reserved for the hub itself'
        using errcode = 'WP400', hint = 'Give the customer another code, such as ABC0001.';
    end if;
    perform core.create_tenant(code);
    id := core._tenant_id(code);
    insert into fleet.customer (tenant_id, name, token_digest)
    values (id, core._checked_name('customer''s name', name), core._digest(token))
    on conflict (tenant_id) do nothing;
    if not found then
        raise exception 'the customer "%" exists', code
        using errcode = 'WP409', hint = 'For a new token, use "waypost customers rotate".';
    end if;
    insert into fleet.customer_state (tenant_id) values (id);
    perform fleet._note_change(code, 'registered');
    return token;
end
$$;
comment on function fleet.register_customer(text, text) is
'Adds a customer to a hub, as a tenant of that code, and returns its push token. Only the '
'token''s SHA-256 is kept.';

create or replace function fleet.rotate_token(code text, grace interval default '0')
returns text language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := (fleet._find_customer(code)).tenant_id;
    token text := core._new_secret();
    grace_ends_at timestamptz := case when grace > '0' then now() + grace end;
begin
    grace := coalesce(grace, '0');
    if grace not between '0' and '90 days' then
        raise exception 'a grace period cannot be %', grace
        using errcode = 'WP400', hint = 'Give from 0 to 90 days, such as "24 hours".';
    end if;
    update fleet.customer c set
        previous_digest = case when grace > '0' then c.token_digest end,
        previous_expires_at = grace_ends_at,
        token_digest = core._digest(token), token_issued_at = now(), token_rotated_at = now()
    where c.tenant_id = id;
    update fleet.customer_state s set claim = null where s.tenant_id = id;
    perform fleet._note_change(code, 'token rotated', jsonb_build_object('grace', grace));
    return token;
end
$$;
comment on function fleet.rotate_token(text, interval) is
'Returns a new push token. The one that it replaces works until the grace period ends; any older '
'one stops at once. The next installation that pushes has the token.';

create or replace function fleet._set_active(code text, active boolean)
returns void language plpgsql as $$
declare
    id integer := (fleet._find_customer(code)).tenant_id;
begin
    update fleet.customer c set is_active = active where c.tenant_id = id and c.is_active <> active;
    if found then
        perform fleet._note_change(code, case when active then 'enabled' else 'disabled' end);
    end if;
end
$$;

create or replace function fleet.disable_customer(code text)
returns void language sql security definer set search_path = pg_catalog, pg_temp as $$
    select fleet._set_active(code, false)
$$;
comment on function fleet.disable_customer(text) is
'Answers a customer''s pushes with 401 from now on. Its data and its token stay.';

create or replace function fleet.enable_customer(code text)
returns void language sql security definer set search_path = pg_catalog, pg_temp as $$
    select fleet._set_active(code, true)
$$;
comment on function fleet.enable_customer(text) is 'Takes a disabled customer''s pushes again.';

create or replace function fleet.rename_customer(code text, name text)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := (fleet._find_customer(code)).tenant_id;
begin
    update fleet.customer c set name = core._checked_name('customer''s name', rename_customer.name)
    where c.tenant_id = id;
    perform fleet._note_change(code, 'renamed');
end
$$;
comment on function fleet.rename_customer(text, text) is
'Changes a customer''s name. Its code never changes.';

create or replace function fleet._authenticate_operator(token text, scope text)
returns void language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
begin
    if core.authenticate(token, scope) <> 'default' then
        raise exception 'this is for the hub''s operator, and the token is a customer''s'
        using errcode = 'WP403', hint = 'Use a token of the tenant "default".';
    end if;
end
$$;
comment on function fleet._authenticate_operator(text, text) is
'Raises WP401 or WP403 unless an API token covers the scope and is of the tenant "default", '
'whose tokens alone reach across customers.';
