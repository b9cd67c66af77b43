-- 32 random bytes in hex. Three UUIDs hold 366 bits from the server's strong generator.
create or replace function core._new_secret()
returns text language sql volatile as $$
    select encode(sha256(
        uuid_send(gen_random_uuid()) || uuid_send(gen_random_uuid()) || uuid_send(gen_random_uuid())
    ), 'hex')
$$;

create or replace function core._digest(secret text)
returns bytea language sql stable as $$
    select sha256(convert_to(secret, 'UTF8'))
$$;

create or replace function core.issue_token(tenant text, scope text, name text default null)
returns text language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    secret text := core._new_secret();
begin
    if scope is null or scope not in ('resolve', 'ingest', 'read', 'admin') then
        raise exception 'there is no scope "%"', left(scope, 50)
        using errcode = 'WP400', hint = 'Use resolve, ingest, read or admin.';
    end if;
    insert into core.token (tenant_id, digest, scope, name)
    values (
        core._tenant_id(tenant), core._digest(secret), scope,
        case when name is not null then core._checked_name('token''s name', name) end
    );
    return secret;
end
$$;
comment on function core.issue_token(text, text, text) is
'Returns a new API token; only its SHA-256 is kept. Scopes: resolve (beacon look-ups), ingest, '
'read (includes resolve) and admin (includes all).';

create or replace function core.list_tokens(tenant text)
returns table (
    token_id bigint, scope text, name text, issued_at timestamptz, revoked_at timestamptz
) language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    select t.token_id, t.scope, t.name, t.issued_at, t.revoked_at
    from core.token t
    where t.tenant_id = (select core._tenant_id(tenant))
    order by t.token_id
$$;
comment on function core.list_tokens(text) is 'A tenant''s tokens, without their secrets.';

create or replace function core.revoke_token(tenant text, token_id bigint)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
begin
    update core.token t set revoked_at = coalesce(t.revoked_at, now())
    where t.tenant_id = id and t.token_id = revoke_token.token_id;
    if not found then
        raise exception 'tenant "%" has no token %', tenant, token_id
        using errcode = 'WP404', hint = 'core.list_tokens shows the ids.';
    end if;
end
$$;
comment on function core.revoke_token(text, bigint) is
'Revokes a token, from the next request on.';

create or replace function core.authenticate(token text, scope text)
returns text language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
    tenant text;
    held text;
begin
    select t.code, k.scope into tenant, held
    from core.token k
    join core.tenant t using (tenant_id)
    where k.digest = core._digest(token) and k.revoked_at is null;
    if tenant is null then
        raise exception 'the token is missing, unknown or revoked'
        using errcode = 'WP401',
            hint = 'Send "Authorization: Bearer TOKEN"; "waypost tokens issue" makes one.';
    end if;
    if (held in (scope, 'admin') or (held, scope) = ('read', 'resolve')) is not true then
        raise exception 'this needs the scope %, and the token has %', scope, held
        using errcode = 'WP403', hint = format('Use "waypost tokens issue %s".', scope);
    end if;
    return tenant;
end
$$;
comment on function core.authenticate(text, text) is
'Returns the tenant of a token that covers the scope; raises WP401 or WP403 otherwise.';

create or replace function core._issue_first_token()
returns text language sql security definer set search_path = pg_catalog, pg_temp as $$
    select core.issue_token('default', 'admin', 'first')
    where not exists (select from core.token where scope = 'admin')
$$;
comment on function core._issue_first_token() is
'Returns an admin token of the tenant "default", or null if one was ever issued for any tenant.';
