-- Errors that say nothing about the item: lost connections, deadlocks, lock waits, a full disk.
create or replace function core._is_transient(state text)
returns boolean language sql immutable as $$
    select left(state, 2) in ('08', '40', '53', '57', '58') or state = '55P03'
$$;

-- Runs a handler. If it fails, runs each half of the items, down to the single items that fail
-- alone: those become dead letters, and all others take effect.
create or replace function core._handle(
    processor core.processor, tenant_id integer, items jsonb, entity_ids text[] default null
) returns void language plpgsql as $$
declare
    half integer := jsonb_array_length(items) / 2;
    reason text;
begin
    begin
        execute format('select %s($1, $2)', processor.handler) using tenant_id, items;
        return;
    exception when others or assert_failure then
        if core._is_transient(sqlstate) then
            raise;
        end if;
        reason := format('%s: %s', sqlstate, sqlerrm);
    end;
    if half = 0 then
        perform core._fail(
            processor.name, tenant_id,
            coalesce(entity_ids[1], items -> 0 ->> 'id', core._entity_id(items -> 0)),
            items -> 0, reason
        );
    else
        perform core._handle(
            processor, tenant_id, jsonb_agg(item order by n), array_agg(entity_ids[n] order by n)
        )
        from jsonb_array_elements(items) with ordinality e (item, n)
        group by n > half
        order by n > half;
    end if;
end
$$;

-- Retries a tenant's due dead letters. Failing again replaces the mark, so those that still
-- carry it afterwards have succeeded.
create or replace function core._retry(processor core.processor, tenant_id integer)
returns bigint language plpgsql as $$
declare
    ids bigint[];
    entity_ids text[];
    items jsonb;
begin
    with marked as (
        update core.dead_letter d set next_attempt_at = 'infinity'
        where d.dead_letter_id in (
            select due.dead_letter_id
            from core.dead_letter due
            where due.processor = processor.name and due.next_attempt_at <= now()
                and due.tenant_id is not distinct from _retry.tenant_id
            order by due.next_attempt_at
            limit 200
            for update skip locked
        )
        returning d.dead_letter_id, d.entity_id, d.payload
    )
    select array_agg(m.dead_letter_id), array_agg(m.entity_id), jsonb_agg(m.payload)
    into ids, entity_ids, items
    from marked m;
    if ids is null then
        return 0;
    end if;
    perform core._handle(processor, tenant_id, items, entity_ids);
    delete from core.dead_letter d
    where d.dead_letter_id = any(ids) and d.next_attempt_at = 'infinity';
    return cardinality(ids);
end
$$;

-- Takes a tenant's oldest items off a queue, up to about 5,000. A rollback puts them back. The
-- caller holds the tenant's lock, so no other worker is after these messages.
create or replace function core._take(queue text, tenant_id integer)
returns jsonb language plpgsql as $$
declare
    id bigint;
    size integer;
    ids bigint[];
    taken integer := 0;
    items jsonb;
begin
    for id, size in execute format(
        'select msg_id, jsonb_array_length(message) from pgmq.%I '
        'where headers -> ''tenant_id'' = $1 order by msg_id limit 200', 'q_' || queue
    ) using coalesce(to_jsonb(tenant_id), 'null') loop
        ids := ids || id;
        taken := taken + size;
        exit when taken >= 4000;
    end loop;
    execute format(
        'with gone as (delete from pgmq.%I where msg_id = any($1) returning msg_id, message) '
        'select jsonb_agg(e.item order by g.msg_id, e.n) '
        'from gone g, jsonb_array_elements(g.message) with ordinality e (item, n)', 'q_' || queue
    ) into items using ids;
    return items;
end
$$;

-- The tenant, other than some, whose work has waited longest: no row if there is none.
create or replace function core._next_tenant(processor core.processor, passed integer[])
returns table (tenant_id integer) language plpgsql as $$
begin
    if processor.queue is not null then
        return query execute format(
            'select (headers ->> ''tenant_id'')::integer from pgmq.%I '
            'where array_position($1, (headers ->> ''tenant_id'')::integer) is null '
            'order by msg_id limit 1', 'q_' || processor.queue
        ) using passed;
    end if;
    if not found then
        return query
        select d.tenant_id
        from core.dead_letter d
        where d.processor = (_next_tenant.processor).name and d.next_attempt_at <= now()
            and array_position(passed, d.tenant_id) is null
        order by d.next_attempt_at
        limit 1;
    end if;
end
$$;

-- One turn of a tenant whose lock is held: its oldest items, then its due dead letters.
create or replace function core._run_tenant(processor core.processor, tenant_id integer)
returns bigint language plpgsql as $$
declare
    items jsonb := case
        when processor.queue is not null then core._take(processor.queue, tenant_id)
    end;
begin
    -- Work for a tenant that was deleted meanwhile goes with it.
    if items is not null and (
        tenant_id is null
        or exists (select from core.tenant t where t.tenant_id = _run_tenant.tenant_id)
    ) then
        perform core._handle(processor, tenant_id, items);
    end if;
    return coalesce(jsonb_array_length(items), 0) + core._retry(processor, tenant_id);
exception when others then
    if not core._is_transient(sqlstate) then
        raise;
    end if;
    raise warning 'the work of % will be retried later: %', processor.name, sqlerrm;
    perform core._enqueue(processor.queue, tenant_id, items);
    return 0;
end
$$;

-- One worker at a time has a tenant of a processor, and the others pass that tenant over. A round
-- takes no further tenant once it is full or long, which leaves those to other workers.
create or replace function core._run_processor(processor core.processor)
returns bigint language plpgsql as $$
declare
    deadline timestamptz := clock_timestamp() + interval '250 milliseconds';
    passed integer[] := '{}'::integer[];
    id integer;
    done bigint := 0;
begin
    loop
        select t.tenant_id into id from core._next_tenant(processor, passed) t;
        exit when not found;
        passed := array_append(passed, id);
        if core._try_lock(processor.name, id) then
            done := done + core._run_tenant(processor, id);
        end if;
        exit when done >= 2000 or (done > 0 and clock_timestamp() > deadline);
    end loop;
    return done;
end
$$;

-- A failing job shows as a dead letter until it succeeds, and is never given up on.
create or replace function core._run_job(job core.job)
returns bigint language plpgsql as $$
declare
    done bigint := 0;
    rest interval;
begin
    begin
        execute format('select coalesce(%s(), 0)', job.handler) into done;
        rest := case when done = 0 then job.every else '0' end;
        delete from core.dead_letter d where d.tenant_id is null and d.processor = job.name;
    exception when others or assert_failure then
        done := 0;
        rest := least(job.every, '10 seconds');
        if not core._is_transient(sqlstate) then
            perform core._fail(job.name, null, job.name, null, format('%s: %s', sqlstate, sqlerrm));
            select core._backoff('10 seconds', d.attempts) into rest
            from core.dead_letter d where d.tenant_id is null and d.processor = job.name;
        end if;
    end;
    update core.job j set last_run_at = now(), next_run_at = now() + rest where j.name = job.name;
    return done;
end
$$;

create or replace function core.work(lane text default null)
returns bigint language plpgsql security definer
set search_path = pg_catalog, pg_temp set lock_timeout = '5s' as $$
declare
    processor core.processor;
    job core.job;
    done bigint := 0;
begin
    if lane not in ('queues', 'jobs') then
        raise exception 'there is no lane "%"', lane
        using errcode = 'WP400', hint = 'Give queues, jobs, or nothing for both.';
    end if;
    for processor in
        select * from core.processor where lane is distinct from 'jobs' order by name
    loop
        done := done + core._run_processor(processor);
    end loop;
    for job in
        select * from core.job
        where lane is distinct from 'queues' and next_run_at <= now()
        order by name
    loop
        if core._try_lock(job.name, null, 'job') then
            done := done + core._run_job(job);
        end if;
    end loop;
    return done;
end
$$;
comment on function core.work(text) is
'Does one bounded round of due work and returns how much; 0 when idle. Safe in any number of '
'workers and from pg_cron. The lane "queues" or "jobs" keeps to queued items or to upkeep.';
