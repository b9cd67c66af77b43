-- What is wrong with the installation as a whole belongs to its own tenant, "default".

create or replace function alert._find_silent_customer(tenants text[])
returns setof alert.cause language sql as $$
    select
        c.code, c.code,
        case c.status
            when 'failing' then format('The pushes of the customer %s fail.', c.code)
            else format(
                'The customer %s has not pushed since %s.', c.code, alert._when(c.last_seen_at)
            )
        end,
        null::float8, c.last_seen_at, true
    from fleet._customer_statuses() c
    where c.code = any(tenants) and c.status in ('silent', 'failing')
$$;

create or replace function alert._find_link_down(tenants text[])
returns setof alert.cause language sql as $$
    select distinct on (o.tenant)
        o.tenant, 'hub',
        format(
            'The link of %s to its hub has been down since %s. %s',
            o.tenant, alert._when(o.since), o.remedy
        ),
        null::float8, o.since, true
    from fleet._link_outages() o
    where o.tenant = any(tenants)
    order by o.tenant, o.since, o.remedy
$$;

create or replace function alert._find_listener_away(tenants text[])
returns setof alert.cause language sql stable as $$
    select
        'default', l.client_id,
        format(
            'The listener %s has been away from %s since %s.',
            l.client_id, l.broker, alert._when(l.connected_at)
        ),
        null::float8, l.connected_at, true
    from core.listener l
    where 'default' = any(tenants) and not core._is_connected(l.connected_at)
$$;

-- Only new letters open an alert, and it stays open until none is left.
create or replace function alert._find_dead_letters(tenants text[])
returns setof alert.cause language sql stable as $$
    with counts as (
        select t.code, c.processor, c.letters, c.last_failed_at
        from core.tenant t
        cross join lateral (
            select d.* from core._dead_letter_counts d where d.tenant_id = t.tenant_id
        ) c
        where t.code = any(tenants)
        union all
        select 'default', c.processor, c.letters, c.last_failed_at
        from core._dead_letter_counts c
        where c.tenant_id is null and 'default' = any(tenants)
    )
    select
        c.code, c.processor, format('Dead letters of %s: %s.', c.processor, sum(c.letters)),
        sum(c.letters)::float8, null::timestamptz, max(c.last_failed_at) > now() - interval '1 day'
    from counts c
    group by c.code, c.processor
$$;

create or replace function alert._find_stalled_queue(tenants text[])
returns setof alert.cause language sql as $$
    select
        'default', q.queue, format('Work is stuck in the queue %s.', q.queue), null::float8,
        now() - q.oldest_age, true
    from core.list_queues() q
    where 'default' = any(tenants) and q.state = 'stuck'
$$;

create or replace function alert._find_failing_job(tenants text[])
returns setof alert.cause language sql stable as $$
    select
        'default', j.job, format('The job %s fails. "waypost status" tells why.', j.job),
        null::float8, j.first_failed_at, true
    from core._failing_jobs j
    where 'default' = any(tenants)
$$;
