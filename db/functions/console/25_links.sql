create or replace function console._issue_link(operator_id integer)
returns text language plpgsql as $$
declare
    secret text := core._new_secret();
begin
    delete from console.link l where l.operator_id is not distinct from _issue_link.operator_id;
    insert into console.link (digest, operator_id, expires_at)
    values (core._digest(secret), operator_id, now() + interval '24 hours');
    return secret;
end
$$;

create or replace function console.issue_link(name text)
returns text language sql security definer set search_path = pg_catalog, pg_temp as $$
    select console._issue_link((console._find_operator(name)).operator_id)
$$;
comment on function console.issue_link(text) is
'Returns the secret of a link that signs an operator in once, within 24 hours. It replaces their '
'earlier link.';

create or replace function console._issue_first_link()
returns text language sql security definer set search_path = pg_catalog, pg_temp as $$
    select core._lock('console.operators', null);
    select console._issue_link(null) where not exists (select from console.operator);
$$;
comment on function console._issue_first_link() is
'Returns the secret of a link that creates the first operator, or null if there is an operator.';

create or replace function console._use_link(secret text)
returns text language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    link console.link;
begin
    select * into link from console.link l
    where l.digest = core._digest(secret) and l.expires_at > now()
    for update;
    if not found then
        raise exception 'this link has been used, or has expired'
        using errcode = 'WP403',
            hint = 'Sign in with your password, or get another: "waypost operators link NAME".';
    elsif link.operator_id is null then
        return null;
    end if;
    delete from console.link l where l.digest = link.digest;
    return console._open_session(link.operator_id, true);
end
$$;
comment on function console._use_link(text) is
'Spends a link and returns a new session''s secret. For the first link it returns null: '
'console._add_first_operator spends that.';

create or replace function console._add_first_operator(secret text, name text, password_hash text)
returns text language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    perform core._lock('console.operators', null);
    if console._use_link(secret) is not null then
        raise exception 'this link cannot create an operator'
        using errcode = 'WP403', hint = 'Open it to sign in.';
    end if;
    perform console.add_operator(name, 'admin', password_hash);
    return console._open_session((console._find_operator(name)).operator_id, false);
end
$$;
comment on function console._add_first_operator(text, text, text) is
'Spends the first link on an admin, and returns a new session''s secret.';
