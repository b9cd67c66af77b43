create or replace view feed.webhooks with (security_barrier) as
select
    v.tenant,
    w.name,
    substring(w.url from '^[^/]*//[^/?]*') as origin,
    w.entities,
    h.position - coalesce(split_part(w.cursor, '-', 1)::bigint, h.position) as backlog,
    w.last_delivered_at,
    w.last_error,
    w.created_at
from feed.webhook w
join feed.head h using (tenant_id)
join core._visible_tenants v using (tenant_id);
comment on view feed.webhooks is
'Where the change feed is sent, without the secret or the URL''s path. The backlog is the changes '
'that have yet to be queued for it, and last_error is of the latest attempt.';

-- Where it may lead is for the sender to judge, since only it knows what the name resolves to.
create or replace function feed._checked_url(url text)
returns text language plpgsql immutable as $$
declare
    host constant text := '(?:[a-z0-9._-]+|\[[0-9a-f:.]+\])';
    parts text[] := regexp_match(
        left(url, 2001) collate "C",
        '^https?://' || host || '(?::([0-9]{1,5}))?(?:[/?][!-~]*)?$', 'i'
    );
begin
    if parts is null or length(url) > 2000 or parts[1]::integer not between 1 and 65535 then
        raise exception 'that cannot be a webhook''s URL'
        using errcode = 'WP400', hint = 'Give an http or https URL of up to 2,000 ASCII '
            'characters, with no user or password.';
    end if;
    return url;
end
$$;

create or replace function feed._new_secret()
returns text language sql as $$
    select 'whsec_' || encode(decode(core._new_secret(), 'hex'), 'base64')
$$;

create or replace function feed.add_webhook(
    tenant text, name text, url text, entities text[] default null, with_state boolean default false
) returns text language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    owner_id integer := core._tenant_id(tenant);
    made text := feed._new_secret();
begin
    if (name ~ '^[A-Za-z0-9][A-Za-z0-9_.-]{0,49}$') is not true then
        raise exception '"%" cannot be a webhook''s name', left(name, 60)
        using errcode = 'WP400',
            hint = 'Use 1 to 50 letters, digits, dots, hyphens and underscores.';
    end if;
    url := feed._checked_url(url);
    entities := feed._checked_entities(entities);
    perform core._lock('feed.webhooks', owner_id, 'catalog');
    perform feed.start(tenant)
    where not exists (select from feed.head h where h.tenant_id = owner_id);
    insert into feed.webhook (tenant_id, name, url, entities, secret, cursor)
    values (
        owner_id, name, url, entities, made,
        case when with_state is not true then feed.cursor(tenant) end
    )
    on conflict do nothing;
    if not found then
        raise exception 'there is a webhook "%" already', name
        using errcode = 'WP409', hint = 'Choose another name, or change it with feed.move_webhook.';
    elsif (select count(*) from feed.webhook w where w.tenant_id = owner_id) > 10 then
        raise exception 'a tenant can have 10 webhooks at most'
        using errcode = 'WP409', hint = 'Remove one, or let one receiver pass the changes on.';
    end if;
    return made;
end
$$;
comment on function feed.add_webhook is
'Sends a tenant''s changes from now on to a URL, and with_state first every row that there is. It '
'turns the feed on, and returns the secret that signs the requests, which is shown only once.';

create or replace function feed._webhook_id(tenant text, name text)
returns bigint language plpgsql stable as $$
declare
    owner_id integer := core._tenant_id(tenant);
    id bigint;
begin
    select w.webhook_id into id
    from feed.webhook w where (w.tenant_id, w.name) = (owner_id, _webhook_id.name);
    if not found then
        raise exception 'tenant "%" has no webhook "%"', tenant, left(name, 60)
        using errcode = 'WP404', hint = 'The view feed.webhooks lists them.';
    end if;
    return id;
end
$$;

create or replace function feed.move_webhook(tenant text, name text, url text)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id bigint := feed._webhook_id(tenant, name);
begin
    perform core._hasten('feed.webhooks', id);
    update feed.webhook w set url = feed._checked_url(move_webhook.url), last_error = null
    where w.webhook_id = id;
end
$$;
comment on function feed.move_webhook is
'Gives a webhook another URL. It keeps its secret and its place in the feed.';

create or replace function feed.rotate_secret(tenant text, name text)
returns text language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id bigint := feed._webhook_id(tenant, name);
    made text := feed._new_secret();
begin
    update feed.webhook w set secret = made, previous_secret = w.secret, rotated_at = now()
    where w.webhook_id = id;
    return made;
end
$$;
comment on function feed.rotate_secret is
'Returns a webhook''s new secret. For a day, requests are signed with the previous one as well.';

create or replace function feed.retry_webhook(tenant text, name text)
returns bigint language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id bigint := feed._webhook_id(tenant, name);
begin
    return core.retry_dead_letters(tenant, 'feed.webhooks', array(
        select d.dead_letter_id from core.dead_letter d
        where d.processor = 'feed.webhooks' and d.payload -> 'to' = to_jsonb(id)
    ));
end
$$;
comment on function feed.retry_webhook is
'core.retry_dead_letters for the failed requests of one webhook. Returns how many.';

create or replace function feed.remove_webhook(tenant text, name text)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id bigint := feed._webhook_id(tenant, name);
begin
    perform core._cancel('feed.webhooks', id);
    delete from feed.webhook w where w.webhook_id = id;
end
$$;
comment on function feed.remove_webhook is
'Removes a webhook, with its dead letters and all that waits for it. The feed stays on.';
