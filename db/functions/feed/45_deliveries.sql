-- A webhook has one request under way at a time, queued or waiting for its retry. So its changes
-- arrive in order, and while its receiver is down they wait in the feed and not in the queue.

create or replace function feed._due_webhooks()
returns table (webhook_id bigint) language sql stable as $$
    select w.webhook_id
    from feed.webhook w
    join feed.head h using (tenant_id)
    where w.cursor is distinct from h.cursor
        and not exists (
            select from pgmq.q_feed_webhooks q where q.headers -> 'to' = to_jsonb(w.webhook_id)
        )
        and not exists (
            select from core.dead_letter d
            where d.processor = 'feed.webhooks' and d.next_attempt_at is not null
                and d.tenant_id = w.tenant_id and d.payload -> 'to' = to_jsonb(w.webhook_id)
        )
$$;

-- Moves a locked webhook on by a page, and returns the request for it; null if it is empty.
create or replace function feed._next_request(webhook_id bigint)
returns jsonb language sql as $$
    with page as materialized (
        select w.webhook_id, w.name, t.code, p.changes, p.cursor
        from feed.webhook w
        join core.tenant t using (tenant_id)
        cross join feed.read_page(t.code, w.cursor, 100, w.entities) p
        where w.webhook_id = _next_request.webhook_id
    ), moved as (
        update feed.webhook w set cursor = p.cursor from page p where w.webhook_id = p.webhook_id
    )
    select jsonb_build_object(
        'id', 'msg_' || replace(gen_random_uuid()::text, '-', ''), 'to', p.webhook_id,
        'webhook', p.name,
        'body', jsonb_build_object(
            'type', 'feed.changes', 'timestamp', core._format_time(now()),
            'data', jsonb_build_object('tenant', p.code, 'changes', p.changes, 'cursor', p.cursor)
        )
    )
    from page p
    where p.changes <> '[]'
$$;

-- The sender calls this, to be prompt. So does the worker, so that a missing sender shows as a
-- stuck queue.
create or replace function feed._queue_requests()
returns bigint language plpgsql as $$
declare
    due record;
begin
    if not exists (select from feed.webhook) then
        return 0;
    end if;
    for due in
        select w.webhook_id, w.tenant_id from feed.webhook w
        where w.webhook_id in (select d.webhook_id from feed._due_webhooks() d)
        limit 100
        for no key update skip locked
    loop
        -- Another may have queued one between that look and the lock.
        continue when not exists (
            select from feed._due_webhooks() d where d.webhook_id = due.webhook_id
        );
        perform core._send('feed.webhooks', due.tenant_id, request)
        from feed._next_request(due.webhook_id) request
        where request is not null;
    end loop;
    return 0;
end
$$;
call core._register_job('feed.queue_requests', 'feed._queue_requests', '1 minute');

create or replace function feed._requeue(tenant_id integer, items jsonb)
returns void language sql as $$
    select core._requeue('feed.webhooks', tenant_id, items)
$$;
call core._register_sender('feed.webhooks', 'feed._requeue', 'request');

create or replace function feed._lease_requests(most integer, seconds integer)
returns table (message_id bigint, tenant text, url text, secrets text[], id text, body text)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    leased record;
begin
    perform feed._queue_requests();
    for leased in
        select l.message_id, l.item, t.code, w.url, array_remove(array[
            w.secret, case when w.rotated_at > now() - interval '1 day' then w.previous_secret end
        ], null) as secrets
        from core._lease('feed.webhooks', most, seconds) l
        left join feed.webhook w on w.webhook_id = (l.item ->> 'to')::bigint
        left join core.tenant t using (tenant_id)
    loop
        if leased.url is null then
            perform core._settle('feed.webhooks', leased.message_id, null);
        else
            return query select
                leased.message_id, leased.code, leased.url, leased.secrets, leased.item ->> 'id',
                leased.item ->> 'body';
        end if;
    end loop;
end
$$;
comment on function feed._lease_requests is
'Requests for the sender, one for each webhook at most. It has so many seconds to settle them.';

create or replace function feed._settle_request(message_id bigint, error text)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    destination bigint := core._settle('feed.webhooks', message_id, error);
begin
    update feed.webhook w
    set last_error = error,
        last_delivered_at = case when error is null then now() else w.last_delivered_at end
    where w.webhook_id = destination;
end
$$;
comment on function feed._settle_request is 'Records that a request was taken, or why it was not.';
