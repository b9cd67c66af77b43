-- Messages that are neither stored nor kept are counted.

create or replace function core._count_passed_over(
    kind text, tenant_id integer, arrivals core.arrival[], outcomes core.outcome[]
) returns void language sql as $$
    insert into core.pass_count as c
        (tenant_id, kind, mapping, reason, backend, messages, last_topic, last_at)
    select
        tenant_id, kind, coalesce(o.mapping, ''), o.passed_over, pg_backend_pid(),
        count(distinct o.n), (array_agg(left(a.topic, 500) order by a.n desc))[1], now()
    from unnest(outcomes) o
    join unnest(arrivals) a using (n)
    where o.passed_over is not null
    group by o.mapping, o.passed_over
    on conflict on constraint pass_count_pkey do update set
        messages = c.messages + excluded.messages,
        last_topic = excluded.last_topic, last_at = excluded.last_at
$$;

-- The rows of connections that have gone quiet fold into one.
create or replace function core._fold_pass_counts()
returns bigint language sql as $$
    with aged as (
        delete from core.pass_count where backend <> 0 and last_at < now() - interval '1 hour'
        returning *
    ), folded as (
        insert into core.pass_count as c
            (tenant_id, kind, mapping, reason, backend, messages, last_topic, last_at)
        select
            tenant_id, kind, mapping, reason, 0, sum(messages),
            (array_agg(last_topic order by last_at desc))[1], max(last_at)
        from aged
        group by tenant_id, kind, mapping, reason
        on conflict on constraint pass_count_pkey do update set
            messages = c.messages + excluded.messages,
            last_topic = excluded.last_topic, last_at = excluded.last_at
    )
    select count(*) from aged
$$;
call core._register_job('core.fold_pass_counts', 'core._fold_pass_counts', '1 hour');

create or replace view core.passed_over with (security_barrier) as
select
    v.tenant,
    c.kind,
    nullif(c.mapping, '') as mapping,
    c.reason,
    sum(c.messages)::bigint as messages,
    (array_agg(c.last_topic order by c.last_at desc))[1] as last_topic,
    max(c.last_at) as last_at
from core.pass_count c
join core._visible_tenants v using (tenant_id)
group by v.tenant, c.kind, c.mapping, c.reason;
comment on view core.passed_over is
'How many messages were passed over, and why: the topic is not named by the mapping, its '
'pass_over holds, or the message was retained and has no time.';

create or replace function core._pass_metrics()
returns setof core.metric language sql as $$
    select
        'passed_over_messages_total', 'Messages that were passed over by a rule.',
        jsonb_build_object('kind', c.kind, 'reason', c.reason), sum(c.messages)::float8
    from core.pass_count c
    group by c.kind, c.reason
$$;
call core._register_probe('metrics', 'core._pass_metrics');
