-- A processor's handler is a function of (tenant_id integer, items jsonb). It gets what is
-- published on its topic, and its dead letters when they are retried. Without a topic it only
-- gets the latter. An item's "id", if it has one, names it among the dead letters.
create or replace procedure core._register_processor(
    name text, handler text, entity_type text, topic text default null, queue text default null
) language plpgsql as $$
begin
    insert into core.processor (name, handler, entity_type, topic, queue)
    values (name, handler, entity_type, topic, queue)
    on conflict on constraint processor_pkey do update set
        handler = excluded.handler, entity_type = excluded.entity_type,
        topic = excluded.topic, queue = excluded.queue;
    call core._define_setting(
        name || '.max_attempts', 'integer', '5',
        'How often a failing item is tried before it is given up on.', min => '1', max => '1000'
    );
    call core._define_setting(
        name || '.retry_delay', 'interval', '00:00:10',
        'The wait after an item''s first failure. It doubles with each, up to an hour.',
        min => '0', max => '1 hour'
    );
end
$$;

-- A job's handler takes nothing, does one bounded piece of work and returns how much it did.
-- It runs in every round until it returns 0, and then rests for the interval.
create or replace procedure core._register_job(name text, handler text, every interval)
language sql as $$
    insert into core.job (name, handler, every) values (name, handler, every)
    on conflict on constraint job_pkey do update set
        handler = excluded.handler, every = excluded.every
$$;

create or replace function core._has_subscribers(topic text)
returns boolean language plpgsql stable as $$
begin
    return exists (select from core.processor p where p.topic = _has_subscribers.topic);
end
$$;

-- One message carries up to 1,000 items, which bounds a round of work.
create or replace function core._enqueue(queue text, tenant_id integer, items jsonb)
returns void language plpgsql as $$
begin
    if jsonb_array_length(items) > 1000 then
        perform core._enqueue(queue, tenant_id, jsonb_agg(item order by n))
        from jsonb_array_elements(items) with ordinality e (item, n)
        group by (n - 1) / 1000
        order by (n - 1) / 1000;
    elsif jsonb_array_length(items) > 0 then
        perform pgmq.send(
            queue, items, jsonb_build_object('tenant_id', tenant_id), clock_timestamp()
        );
    end if;
end
$$;

-- Queues items for each processor of a topic. They commit or vanish with the caller's rows.
create or replace function core._publish(topic text, tenant_id integer, items jsonb)
returns void language plpgsql as $$
begin
    perform core._enqueue(p.queue, tenant_id, items)
    from core.processor p
    where p.topic = _publish.topic;
end
$$;
