-- A channel's URL holds a secret, and can name any address. So no view shows it, and no HTTP route
-- sets it: that is for whoever runs the installation.

create or replace view alert.channels with (security_barrier) as
select
    v.tenant,
    c.name,
    lower(split_part(c.url, '://', 1)) as service,
    c.min_severity,
    c.last_sent_at,
    c.last_error
from alert.channel c
left join core._visible_tenants v using (tenant_id)
where v.tenant is not null or c.tenant_id is null and not exists (select from core._limiting_role);
comment on view alert.channels is
'Where alerts are sent, without the URLs. A channel of no tenant is told of everyone''s alerts, '
'and shows to those who reach them all. last_error is of the latest attempt.';

create or replace function alert._send(
    channel alert.channel, level text, title text, body text
) returns void language sql as $$
    select core._send('alert.notices', channel.tenant_id, jsonb_build_object(
        'id', gen_random_uuid(), 'to', channel.channel_id, 'channel', channel.name,
        'level', level, 'title', regexp_replace(title, '[[:cntrl:]]', ' ', 'g'), 'body', body
    ))
$$;

-- Tells a channel of some alerts in one notice, so that a power cut does not flood it.
create or replace function alert._tell(channel alert.channel, alerts alert.alert[])
returns void language sql as $$
    with news as (
        select
            a.summary, a.subject, a.rule, a.alert_id, t.code,
            case when a.closed_at is null then a.severity else 'closed' end as level,
            coalesce(a.closed_at, a.opened_at) as changed_at,
            row_number() over (order by a.closed_at is not null, a.severity, a.alert_id) as n
        from unnest(alerts) a
        join core.tenant t using (tenant_id)
        where a.tenant_id = coalesce(channel.tenant_id, a.tenant_id)
            and (a.severity = 'critical' or channel.min_severity = 'warning')
    )
    select alert._send(
        channel,
        min(w.level) filter (where w.n = 1),
        min(format('Waypost %s: %s %s', w.level, w.rule, w.subject)) filter (where w.n = 1)
            || coalesce(', and ' || nullif(count(*) - 1, 0) || ' more', ''),
        string_agg(
            format(
                '%s: %s (alert %s of %s, %s)',
                initcap(w.level), w.summary, w.alert_id, w.code, alert._when(w.changed_at)
            ), e'\n' order by w.n
        ) filter (where w.n <= 20) || case
            when count(*) > 20 then format(e'\nThe console shows %s more.', count(*) - 20) else ''
        end
    )
    from news w
    having count(*) > 0
$$;

create or replace function alert.set_channel(
    tenant text, name text, url text, min_severity text default 'warning'
) returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    channel alert.channel;
begin
    if (length(url) <= 4000 and url ~* '^[a-z0-9]{1,32}://[^[:cntrl:]]*$') is not true then
        raise exception 'the channel''s URL is not one for Apprise'
        using errcode = 'WP400',
            hint = 'Give one such as mailtos://USER:PASSWORD@example.com or slack://TOKEN/CHANNEL.';
    end if;
    perform core._lock('alert.alerts', null);
    insert into alert.channel as c (tenant_id, name, url, min_severity)
    values (
        alert._owner_id(tenant), core._checked_name('channel''s name', name), url,
        alert._checked_severity(min_severity)
    )
    on conflict on constraint channel_tenant_id_name_key do update set
        url = excluded.url, min_severity = excluded.min_severity, last_error = null
    where (c.url, c.min_severity) <> (excluded.url, excluded.min_severity)
    returning c.* into channel;
    if found then
        perform core._hasten('alert.notices', channel.channel_id);
        perform alert._tell(channel, array(
            select a from alert.alert a
            where a.closed_at is null and a.announced_at is not null
                and a.silenced_until is null and a.acknowledged_at is null
        ));
    end if;
end
$$;
comment on function alert.set_channel is
'Sends a tenant''s alerts, or with a null tenant everyone''s, to an Apprise URL, beginning with '
'those that are open. The URL may name any address, so this is for the installation''s owner.';

create or replace function alert._channel_named(tenant text, name text)
returns alert.channel language plpgsql stable as $$
declare
    owner_id integer := alert._owner_id(tenant);
    channel alert.channel;
begin
    select c.* into channel
    from alert.channel c
    where c.tenant_id is not distinct from owner_id and c.name = _channel_named.name;
    if not found then
        raise exception 'there is no channel "%" of %', left(name, 60),
            coalesce('tenant "' || tenant || '"', 'the whole installation')
        using errcode = 'WP404', hint = 'The view alert.channels lists them.';
    end if;
    return channel;
end
$$;

create or replace function alert.remove_channel(tenant text, name text)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    channel alert.channel := alert._channel_named(tenant, name);
begin
    perform core._lock('alert.alerts', null), core._cancel('alert.notices', channel.channel_id);
    delete from alert.channel c where c.channel_id = channel.channel_id;
end
$$;
comment on function alert.remove_channel is 'Removes a channel, and the notices that wait for it.';

create or replace function alert.test_channel(tenant text, name text)
returns void language sql security definer set search_path = pg_catalog, pg_temp as $$
    select alert._send(
        alert._channel_named(tenant, name), 'test', 'Waypost test',
        format('The channel %s works. This test was asked for by %s.', name, core._actor())
    )
$$;
comment on function alert.test_channel is
'Queues a test notice for a channel. alert.channels shows how it went.';

create or replace function alert._requeue(tenant_id integer, items jsonb)
returns void language sql as $$
    select core._requeue('alert.notices', tenant_id, items)
$$;
call core._register_sender('alert.notices', 'alert._requeue', 'notice');

create or replace function alert._lease_notices(most integer, seconds integer)
returns table (message_id bigint, url text, level text, title text, body text)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    leased record;
begin
    for leased in
        select l.message_id, l.item, c.url
        from core._lease('alert.notices', most, seconds) l
        left join alert.channel c on c.channel_id = (l.item ->> 'to')::bigint
    loop
        if leased.url is null then
            perform core._settle('alert.notices', leased.message_id, null);
        else
            return query select
                leased.message_id, leased.url, leased.item ->> 'level', leased.item ->> 'title',
                leased.item ->> 'body';
        end if;
    end loop;
end
$$;
comment on function alert._lease_notices is
'Notices for the sender, one for each channel at most. It has so many seconds to settle them.';

create or replace function alert._settle_notice(message_id bigint, error text)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    destination bigint := core._settle('alert.notices', message_id, error);
begin
    update alert.channel c
    set last_error = error,
        last_sent_at = case when error is null then now() else c.last_sent_at end
    where c.channel_id = destination;
end
$$;
comment on function alert._settle_notice is 'Records that a notice was sent, or why it was not.';
