-- Whoever opens, closes or silences alerts holds the lock alert.alerts.

-- Brings the alerts of one kind in line with its causes, and returns those that closed.
create or replace function alert._judge(tenants text[], kind text, causes alert.cause[])
returns setof alert.alert language plpgsql as $$
begin
    return query
    with rules as materialized (
        select r.* from alert._rules r
        where r.tenant = any(tenants) and r.kind = _judge.kind and r.enabled
    ), matches as materialized (
        select
            r.tenant_id, r.name as rule, c.subject, r.severity, c.value, c.since,
            c.summary || case
                when r.threshold is not null and k.unit = 'kW'
                then format(' The limit is %s kW.', r.threshold) else ''
            end as summary,
            c.may_open and (c.since + r.delay > now() and r.delay > '0') is not true as may_open
        from unnest(causes) c
        join rules r on r.tenant = c.tenant and coalesce(r.subject, c.subject) = c.subject
        join alert.kinds k on k.kind = r.kind
        where r.threshold is null or c.value > r.threshold
    ), compared as materialized (
        select
            tenant_id, rule, subject, a.alert_id, m.severity, m.summary, m.value, m.since,
            m.may_open,
            (a.severity, a.summary, a.value) is distinct from (m.severity, m.summary, m.value)
                as differs
        from matches m
        full join (
            select o.* from core.tenant t join alert.alert o using (tenant_id)
            where t.code = any(tenants) and o.kind = _judge.kind and o.closed_at is null
        ) a using (tenant_id, rule, subject)
    ), opened as (
        insert into alert.alert (tenant_id, rule, kind, subject, severity, summary, value, since)
        select c.tenant_id, c.rule, _judge.kind, c.subject, c.severity, c.summary, c.value, c.since
        from compared c
        join core.tenant t using (tenant_id)
        where c.alert_id is null and c.may_open
        order by c.tenant_id, c.rule, c.subject
        -- A tenant that is being removed is passed over.
        for key share of t skip locked
    ), revised as (
        update alert.alert a set severity = c.severity, summary = c.summary, value = c.value
        from compared c
        where (a.tenant_id, a.alert_id) = (c.tenant_id, c.alert_id)
            and c.summary is not null and c.differs
    )
    update alert.alert a
    set closed_at = clock_timestamp(), closed_because = 'cause_ended'
    from compared c
    where (a.tenant_id, a.alert_id) = (c.tenant_id, c.alert_id) and c.summary is null
    returning a.*;
end
$$;

-- A kind that fails leaves its alerts as they are and shows as a failing job. The others go on.
create or replace function alert._evaluate_kind(tenants text[], kind text)
returns alert.alert[] language plpgsql as $$
declare
    job text := 'alert.' || kind;
    causes alert.cause[];
    closed alert.alert[];
begin
    execute format('select array(select c from alert.%I($1) c)', '_find_' || kind)
    into causes using tenants;
    if causes <> '{}' or exists (
        select from core.tenant t join alert.alert a using (tenant_id)
        where t.code = any(tenants) and a.kind = _evaluate_kind.kind and a.closed_at is null
    ) then
        closed := array(select a from alert._judge(tenants, kind, causes) a);
    end if;
    delete from core.dead_letter d where d.tenant_id is null and d.processor = job;
    return closed;
exception when others then
    if not core._is_transient(sqlstate) then
        perform core._fail(job, null, job, null, format('%s: %s', sqlstate, sqlerrm));
    end if;
    return null;
end
$$;

-- Tells the channels of alerts that are new to them, and of those that they knew and that closed.
create or replace function alert._announce(tenant_ids integer[], closed alert.alert[])
returns void language plpgsql as $$
declare
    news alert.alert[];
begin
    with announced as (
        update alert.alert a set announced_at = now()
        where a.tenant_id = any(tenant_ids) and a.closed_at is null and a.announced_at is null
            and a.silenced_until is null and a.acknowledged_at is null
        returning a
    )
    select array(
        select n.a from announced n
        union all
        select c from unnest(closed) c where c.announced_at is not null and c.silenced_until is null
    ) into news;
    perform alert._tell(c, news)
    from alert.channel c
    where news <> '{}'
        and (c.tenant_id is null or c.tenant_id in (select n.tenant_id from unnest(news) n));
end
$$;

create or replace function alert._evaluate(tenant_ids integer[])
returns void language plpgsql set plan_cache_mode = force_custom_plan as $$
declare
    watched record;
    closed alert.alert[];
begin
    with orphaned as (
        update alert.alert a set closed_at = clock_timestamp(), closed_because = 'rule_removed'
        where a.tenant_id = any(tenant_ids) and a.closed_at is null and not exists (
            select from alert._rules r
            where (r.tenant_id, r.name, r.kind) = (a.tenant_id, a.rule, a.kind) and r.enabled
                and coalesce(r.subject, a.subject) = a.subject and r.tenant_id = any(tenant_ids)
        )
        returning a
    )
    select array(select o.a from orphaned o) into closed;

    for watched in
        select r.kind, array_agg(distinct r.tenant) as tenants
        from alert._rules r
        where r.tenant_id = any(tenant_ids) and r.enabled
        group by r.kind
        order by r.kind
    loop
        closed := closed || alert._evaluate_kind(watched.tenants, watched.kind);
    end loop;
    perform alert._apply_silences(tenant_ids);
    perform alert._announce(tenant_ids, closed);
end
$$;

create or replace function alert.evaluate(tenant text)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    owner_id integer := core._tenant_id(tenant);
begin
    perform core._lock('alert.alerts', null);
    perform alert._evaluate(array[owner_id]);
end
$$;
comment on function alert.evaluate is
'Applies a tenant''s rules now. The worker does so by itself, about twice a minute.';

-- A round takes the next 250 tenants, and asks for another until the pass is finished.
create or replace function alert._evaluate_next()
returns bigint language plpgsql as $$
declare
    size constant integer := 250;
    tenant_ids integer[];
begin
    if not core._try_lock('alert.alerts', null) then
        return 0;
    end if;
    tenant_ids := array(
        select t.tenant_id from core.tenant t
        where t.tenant_id > (select p.last_tenant_id from alert.progress p)
        order by t.tenant_id
        limit size
    );
    perform alert._evaluate(tenant_ids);
    if cardinality(tenant_ids) = size then
        update alert.progress set last_tenant_id = tenant_ids[size];
        return size;
    end if;
    update alert.progress set last_tenant_id = 0, finished_at = now();
    return 0;
end
$$;
call core._register_job('alert.evaluate', 'alert._evaluate_next', '30 seconds');

create or replace function alert._stand_in()
returns void language sql security definer
set search_path = pg_catalog, pg_temp set lock_timeout = '5s' as $$
    select alert._evaluate_next()
    from alert.progress p
    where p.finished_at < now() - interval '2 minutes'
$$;
comment on function alert._stand_in is
'Does a round of evaluation if the worker has not. The sender calls it, so that a dead worker '
'raises an alert too.';
