create or replace function console._is_open(s console.session)
returns boolean language sql stable as $$
    select s.used_at > now() - interval '12 hours' and s.opened_at > now() - interval '30 days'
$$;

create or replace function console._open_session(operator_id integer, by_link boolean)
returns text language plpgsql as $$
declare
    secret text := core._new_secret();
begin
    insert into console.session (digest, operator_id, by_link)
    values (core._digest(secret), operator_id, by_link);
    update console.operator o set last_signed_in_at = now()
    where o.operator_id = _open_session.operator_id;
    return secret;
end
$$;

create or replace function console._name_digest(name text)
returns bytea language sql stable as $$
    select core._digest(lower(btrim(name)))
$$;

-- The limit for a name at one address is the lowest, so that a stranger's guesses do not shut
-- its owner out.
create or replace function console._throttled_until(name_digest bytea, address text)
returns timestamptz language sql stable as $$
    select interval '15 minutes' + greatest(
        (
            select a.made_at from console.attempt a
            where a.name_digest = _throttled_until.name_digest
                and a.address = _throttled_until.address
            order by 1 desc offset 4 limit 1
        ),
        (
            select a.made_at from console.attempt a where a.address = _throttled_until.address
            order by 1 desc offset 29 limit 1
        ),
        (
            select a.made_at from console.attempt a
            where a.name_digest = _throttled_until.name_digest
            order by 1 desc offset 99 limit 1
        )
    )
$$;

-- The attempt counts before its password is checked, so guesses sent at once gain nothing.
create or replace function console._begin_sign_in(name text, address text)
returns text language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    wait integer;
begin
    perform core._lock('console.attempts', null);
    wait := ceil(extract(
        epoch from console._throttled_until(console._name_digest(name), address) - now()
    ));
    if wait > 0 then
        raise exception 'there were too many wrong passwords'
        using errcode = 'WP429', detail = wait, hint = format(
            'Try again in %s min, or ask an admin for a sign-in link.', ceil(wait / 60.0)
        );
    end if;
    insert into console.attempt (name_digest, address) values (console._name_digest(name), address);
    return (
        select o.password_hash from console.operator o
        where lower(o.name) = lower(btrim(_begin_sign_in.name))
    );
end
$$;
comment on function console._begin_sign_in(text, text) is
'Counts an attempt and returns the hash to check the password against, if there is one. Raises '
'WP429 after 5 failures in 15 minutes for a name at an address, 30 for an address or 100 for '
'a name.';

create or replace function console._finish_sign_in(name text, address text, matched_hash text)
returns text language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer;
begin
    -- The row's lock keeps a password that is being replaced from opening one more session.
    select o.operator_id into id
    from console.operator o
    where lower(o.name) = lower(btrim(_finish_sign_in.name)) and o.password_hash = matched_hash
    for no key update;
    if not found then
        raise exception 'the name or the password is wrong'
        using errcode = 'WP403', hint = 'Try again, or ask an admin for a sign-in link.';
    end if;
    delete from console.attempt a
    where a.name_digest = console._name_digest(name) and a.address = _finish_sign_in.address;
    return console._open_session(id, false);
end
$$;
comment on function console._finish_sign_in(text, text, text) is
'Returns a new session''s secret, if the hash that the password matched is the operator''s.';

create or replace function console._needs_current_password(session text)
returns boolean language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    select not exists (
        select from console.session s
        join console.operator o using (operator_id)
        where s.digest = core._digest(session)
            and (o.password_hash is null
                or s.by_link and s.opened_at > now() - interval '15 minutes')
    )
$$;
comment on function console._needs_current_password(text) is
'Whether a session must give its operator''s password to set a new one. For 15 minutes a link '
'stands in for a forgotten one.';

create or replace function console._sign_out(session text)
returns void language sql security definer set search_path = pg_catalog, pg_temp as $$
    delete from console.session s where s.digest = core._digest(session)
$$;
comment on function console._sign_out(text) is 'Ends a session.';

create or replace function console._expire()
returns bigint language sql as $$
    with sessions as (
        delete from console.session s where not console._is_open(s) returning 1
    ), links as (
        delete from console.link where expires_at < now() returning 1
    ), attempts as (
        delete from console.attempt where made_at < now() - interval '15 minutes' returning 1
    )
    select count(*) from (table sessions union all table links union all table attempts) gone
$$;
call core._register_job('console.expire', 'console._expire', '10 minutes');
