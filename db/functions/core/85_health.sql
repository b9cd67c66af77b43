-- A probe takes nothing, and returns setof core.problem ('problems') or core.metric ('metrics').
create or replace procedure core._register_probe(kind text, handler text)
language sql as $$
    insert into core.probe (kind, handler) values (kind, handler)
    on conflict on constraint probe_pkey do update set kind = excluded.kind
$$;

create or replace function core._probe_query(kind text)
returns text language sql stable as $$
    select string_agg(format('select * from %s()', p.handler), ' union all ' order by p.handler)
    from core.probe p
    where p.kind = _probe_query.kind
$$;

create or replace function core.list_problems()
returns setof core.problem language plpgsql security definer
set search_path = pg_catalog, pg_temp as $$
begin
    return query execute core._probe_query('problems') || ' order by 1, 2';
end
$$;
comment on function core.list_problems() is
'What is wrong with the installation, each with its remedy. An error means that data is not '
'flowing or not safe; a warning wants a person''s attention.';

create or replace function core.list_metrics()
returns setof core.metric language plpgsql security definer
set search_path = pg_catalog, pg_temp as $$
begin
    return query execute core._probe_query('metrics') || ' order by 1, 3';
end
$$;
comment on function core.list_metrics() is
'The figures behind /metrics, summed over all tenants. Names that end in _total are counters.';

create or replace view core._failing_jobs as
select processor as job, last_error, first_failed_at
from core.dead_letter
where tenant_id is null and entity_type = 'job';

create or replace function core._work_problems()
returns setof core.problem language sql as $$
    select
        'error', format('work has waited in the queue %s for %s', q.queue, q.oldest_age),
        format('Check that "waypost %s" or "waypost up" is running.', case
            when exists (select from core.processor p where p.queue = q.queue) then 'work'
            else 'notify'
        end)
    from core.list_queues() q
    where q.state = 'stuck'
    union all
    select
        'warning', 'no worker has run in the last 5 minutes',
        'Start "waypost work" or "waypost up".'
    where not exists (select from core.job where last_run_at > now() - interval '5 minutes')
    union all
    select
        'error', format('the job %s fails: %s', j.job, j.last_error),
        'Fix the cause. The job is retried automatically.'
    from core._failing_jobs j
    union all
    select
        case when bool_or(c.letters >= c.most) then 'error' else 'warning' end,
        format('dead letters of %s: %s', c.processor, sum(c.letters)) || case
            when bool_or(c.letters >= c.most)
            then ', and past core.max_dead_letters the oldest are deleted' else ''
        end,
        format('Read them with "waypost dead-letters list --processor %s".', c.processor)
    from core._dead_letter_counts c
    group by c.processor
$$;
call core._register_probe('problems', 'core._work_problems');

create or replace function core._metrics()
returns setof core.metric language sql as $$
    select
        'ingested_rows_total', 'Rows received, by kind and outcome.',
        jsonb_build_object('kind', t.kind, 'outcome', o.outcome), sum(o.count)::float8
    from core.tally t
    cross join lateral (values
        ('accepted', t.accepted), ('duplicate', t.duplicates), ('rejected', t.rejected)
    ) o (outcome, count)
    group by t.kind, o.outcome
    union all
    select m.name, m.description, jsonb_build_object('queue', q.queue), m.value
    from core.list_queues() q
    cross join lateral (values
        ('queue_messages', 'Messages that wait, of up to 1,000 items each.', q.messages::float8),
        (
            'queue_oldest_age_seconds', 'The age of the oldest message that waits.',
            coalesce(date_part('epoch', q.oldest_age), 0)
        )
    ) m (name, description, value)
    union all
    select
        'dead_letters', 'Rejected input and failed work.',
        jsonb_build_object('processor', d.processor, 'state', d.state), sum(d.count)::float8
    from (
        select
            processor, case when next_attempt_at is null then 'dead' else 'retrying' end, count(*)
        from core.dead_letter group by 1, 2
        union all
        select name, unnest(array['dead', 'retrying']), 0 from core.processor
    ) d (processor, state, count)
    group by d.processor, d.state
    union all
    select
        'worker_idle_seconds', 'The time since any worker last ran a job.', '{}',
        date_part('epoch', now() - max(last_run_at))
    from core.job
    having max(last_run_at) is not null
$$;
call core._register_probe('metrics', 'core._metrics');

create or replace function core._scrape_metrics(tenant text)
returns setof core.metric language plpgsql security definer
set search_path = pg_catalog, pg_temp as $$
begin
    if tenant is distinct from 'default' then
        raise exception 'the metrics cover the whole installation, so this tenant may not read them'
        using errcode = 'WP403', hint = 'Use a read token of the tenant "default".';
    end if;
    return query select * from core.list_metrics();
end
$$;
comment on function core._scrape_metrics(text) is
'core.list_metrics, for the tenant of an API token: only the installation''s own, "default".';
