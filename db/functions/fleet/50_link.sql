-- A site's link to its hub: turning it on and off, and what it shows.

call core._define_setting(
    'fleet.abandon_after', 'interval', '30 days',
    'With no pusher for this long, a site unlinks so that its outbox stops growing. Nothing is '
    'lost: the next pusher sends the history.', min => '1 hour', max => '100 years'
);

-- Ingest announces its readings only while some tenant is linked.
create or replace function fleet._subscribe()
returns void language plpgsql as $$
declare
    topic text;
begin
    perform core._lock('fleet.subscription', null);
    topic := case when exists (select from fleet.link) then 'metering.readings' end;
    call core._register_processor(
        'fleet.outbox', 'fleet._file_readings', 'measurement', topic, 'fleet_outbox'
    );
end
$$;
select fleet._subscribe();

-- A removed tenant is pushed under the code that it had, until the hub knows of its removal.
create or replace function fleet._linked_id(tenant text)
returns integer language sql stable as $$
    select coalesce(
        (
            select l.tenant_id from fleet.link l join core._callers_tenants v using (tenant_id)
            where l.removed_as = _linked_id.tenant
        ),
        core._tenant_id(tenant)
    )
$$;

-- Takes a link for writing. Its holders never wait for the hub, and ingest never waits for them.
create or replace function fleet._lock_link(tenant text)
returns fleet.link language plpgsql as $$
declare
    id integer := fleet._linked_id(tenant);
    link fleet.link;
begin
    select l.* into link from fleet.link l where l.tenant_id = id for no key update;
    if not found then
        raise exception 'tenant "%" is not linked to a hub', tenant
        using errcode = 'WP409', hint = 'Start "waypost push" again.';
    end if;
    return link;
end
$$;

create or replace function fleet._resend_catalog(tenant_id integer)
returns void language sql as $$
    update fleet.pushed_item p set version = null
    where p.tenant_id = _resend_catalog.tenant_id and p.version is not null
        and p.batch_type in ('sites', 'devices')
$$;

create or replace function fleet._open_link(
    tenant text, url text, token_digest bytea, at_once boolean default false
) returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := fleet._linked_id(tenant);
    link fleet.link;
begin
    perform fleet._require_mode('site');
    insert into fleet.link (tenant_id, url, token_digest) values (id, url, token_digest)
    on conflict do nothing;
    if found then
        delete from fleet.abandoned_link a where a.tenant_id = id;
        perform fleet._subscribe();
    end if;
    link := fleet._lock_link(tenant);
    if (link.url, link.token_digest) <> (url, token_digest) then
        perform fleet._resend_catalog(id);
        at_once := true;
    end if;
    update fleet.link l set
        url = _open_link.url, token_digest = _open_link.token_digest, row_limits = '{}',
        pusher_seen_at = now(), hub_asked_at = null,
        next_attempt_at = case when l.state = 'throttled' and not at_once then l.next_attempt_at end
    where l.tenant_id = id;
end
$$;
comment on function fleet._open_link(text, text, bytea, boolean) is
'Turns a tenant''s outbox on; the first time, with all its history to send. A pusher calls this '
'as it starts, which ends any backoff, and with at_once also a wait that the hub asked for.';

create or replace function fleet.unlink(tenant text)
returns boolean language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := fleet._linked_id(tenant);
begin
    delete from fleet.link l where l.tenant_id = id;
    if not found then
        delete from fleet.abandoned_link a where a.tenant_id = id;
        return found;
    end if;
    perform fleet._subscribe();
    return true;
end
$$;
comment on function fleet.unlink(text) is
'Turns a tenant''s outbox off and empties it, or clears the alarm of one that was abandoned; '
'false if there was neither. The readings stay, and linking again sends them all.';

-- The outbox goes, but the outage stays in sight.
create or replace function fleet._close_abandoned()
returns bigint language plpgsql as $$
declare
    link fleet.link;
    closed bigint := 0;
begin
    for link in
        select l.* from fleet.link l
        where l.pusher_seen_at < now() - core._setting(l.tenant_id, 'fleet.abandon_after')::interval
        for update
    loop
        perform fleet.unlink(fleet._code(link.tenant_id));
        insert into fleet.abandoned_link (tenant_id, pusher_seen_at)
        select link.tenant_id, link.pusher_seen_at where link.removed_as is null;
        closed := closed + 1;
    end loop;
    return closed;
end
$$;
call core._register_job('fleet.close_abandoned', 'fleet._close_abandoned', '1 hour');
