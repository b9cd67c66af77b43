-- Work that leaves the database, such as an e-mail. The sender leases an item, delivers it with no
-- transaction open, and settles it. A failed item waits as a dead letter, like any other work.
-- An item is an object with an "id" and the key of its destination, "to".

-- The sender named a.b has the queue a_b. Its handler calls core._requeue.
create or replace procedure core._register_sender(name text, handler text, entity_type text)
language plpgsql as $$
begin
    call core._register_processor(name, handler, entity_type);
    call core._define_setting(
        name || '.max_attempts', 'integer', '32',
        'How often a delivery is tried before it is given up on. The default lasts about a day.',
        min => '1', max => '1000'
    );
end
$$;

create or replace function core._queue_of(sender text)
returns text language sql immutable as $$
    select replace(sender, '.', '_')
$$;

create or replace function core._send(sender text, tenant_id integer, item jsonb)
returns void language sql as $$
    select pgmq.send(
        core._queue_of(sender), item,
        jsonb_build_object('tenant_id', tenant_id, 'id', item -> 'id', 'to', item -> 'to'),
        clock_timestamp()
    )
$$;

-- Puts dead letters that are due back on the queue. Each stays a dead letter until it is
-- delivered, and so keeps its count of attempts.
create or replace function core._requeue(sender text, tenant_id integer, items jsonb)
returns void language plpgsql as $$
declare
    queued text[];
begin
    execute format(
        'select array(select headers ->> ''id'' from pgmq.%I)', 'q_' || core._queue_of(sender)
    ) into queued;
    perform core._send(sender, tenant_id, item)
    from jsonb_array_elements(items) item
    where item ->> 'id' <> all(queued);

    update core.dead_letter d set next_attempt_at = now() + interval '1 hour'
    where d.processor = sender and d.next_attempt_at = 'infinity';
end
$$;

-- Hides the oldest item of each destination from other senders for a while, and returns it. So a
-- slow destination takes up one of a sender's slots at most, and a dead sender's items come back.
create or replace function core._lease(sender text, most integer, seconds integer)
returns table (message_id bigint, item jsonb) language plpgsql as $$
begin
    if core._try_lock(sender, null, 'lease') then
        return query execute format(
            $query$
            select m.msg_id, m.message
            from (
                select h.msg_id
                from (
                    select distinct on (headers ->> 'to') msg_id, vt
                    from pgmq.%I
                    order by headers ->> 'to', msg_id
                ) h
                where h.vt <= clock_timestamp()
                order by h.msg_id
                limit $2
            ) due
            cross join pgmq.set_vt($1, due.msg_id, $3) m
            $query$, 'q_' || core._queue_of(sender)
        ) using core._queue_of(sender), most, seconds;
    end if;
end
$$;

-- Takes a leased item off its queue: delivered if there is no error, and else to be tried again.
-- Returns its destination, or null if another sender settled it first or it was cancelled.
create or replace function core._settle(sender text, message_id bigint, error text)
returns bigint language plpgsql as $$
declare
    item jsonb;
    owner_id integer;
begin
    execute format(
        'delete from pgmq.%I where msg_id = $1 '
        'returning message, (headers ->> ''tenant_id'')::integer',
        'q_' || core._queue_of(sender)
    ) into item, owner_id using message_id;
    if error is null then
        delete from core.dead_letter d
        where (d.tenant_id = owner_id or d.tenant_id is null)
            and d.processor = sender and d.entity_id = item ->> 'id';
    elsif item is not null then
        perform core._fail(sender, owner_id, item ->> 'id', item, left(error, 500));
    end if;
    return (item ->> 'to')::bigint;
end
$$;

-- Forgets all that waits for a destination which is gone.
create or replace function core._cancel(sender text, destination bigint)
returns void language plpgsql as $$
begin
    execute format(
        'delete from pgmq.%I where headers -> ''to'' = $1', 'q_' || core._queue_of(sender)
    ) using to_jsonb(destination);
    delete from core.dead_letter d
    where d.processor = sender and d.payload -> 'to' = to_jsonb(destination);
end
$$;

-- Ends the wait before the retries for a destination that has been mended.
create or replace function core._hasten(sender text, destination bigint)
returns void language sql as $$
    update core.dead_letter d set next_attempt_at = now()
    where d.processor = sender and d.next_attempt_at > now()
        and d.payload -> 'to' = to_jsonb(destination)
$$;
