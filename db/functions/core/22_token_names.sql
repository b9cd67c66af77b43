create or replace function core._name_token(token text)
returns text language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    select concat('token ', t.token_id, ' (' || left(t.name, 100) || ')')
    from core.token t
    where t.digest = core._digest(token)
$$;
comment on function core._name_token(text) is
'How a record names the holder of an API token, by its id and name in core.list_tokens.';
