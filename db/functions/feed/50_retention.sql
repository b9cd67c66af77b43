call core._define_setting(
    'feed.retention', 'interval', '7 days',
    'How long the change feed keeps a change.', min => '1 second', max => '100 years'
);

-- What a webhook has not been sent by the end of the retention becomes dead letters. Returns how
-- many pages that was.
create or replace function feed._set_aside(tenant_id integer, expired bigint)
returns integer language plpgsql as $$
declare
    behind bigint;
begin
    for pages in 0..99 loop
        select w.webhook_id into behind
        from feed.webhook w
        where w.tenant_id = _set_aside.tenant_id and feed._position(w.cursor) < expired
        limit 1
        for no key update skip locked;
        if not found then
            return pages;
        end if;
        insert into core.dead_letter
            (tenant_id, processor, entity_id, entity_type, payload, attempts, last_error)
        select
            _set_aside.tenant_id, 'feed.webhooks', request ->> 'id', 'request', request, 0,
            'not sent within feed.retention. Mend the receiver or the sender, and retry it.'
        from feed._next_request(behind) request
        where request is not null;
    end loop;
    return 100;
end
$$;

create or replace function feed._expire()
returns bigint language plpgsql as $$
declare
    due record;
    deleted bigint;
    done bigint := 0;
begin
    for due in
        select h.tenant_id, e.position
        from feed.head h
        cross join core._span_setting(h.tenant_id, 'feed.retention') retention
        cross join lateral (
            select max(c.position) as position
            from (
                select x.position, x.committed_at from feed.change x
                where x.tenant_id = h.tenant_id and x.position > 0
                order by x.position
                limit 20000
            ) c
            where c.committed_at < now() - retention
        ) e
        where e.position is not null
    loop
        done := done + 200 * feed._set_aside(due.tenant_id, due.position);
        delete from feed.change c
        where c.tenant_id = due.tenant_id and c.position < least(due.position, (
            select min(feed._position(w.cursor)) from feed.webhook w
            where w.tenant_id = due.tenant_id
        ));
        get diagnostics deleted = row_count;
        done := done + deleted;
        exit when done >= 10000;
    end loop;
    -- A busy feed always has something to delete, so only a full round asks for another at once.
    return case when done >= 10000 then done else 0 end;
end
$$;
call core._register_job('feed.expire', 'feed._expire', '10 minutes');
