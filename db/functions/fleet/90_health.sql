-- Functions, because Citus cannot plan these views in one query with the coordinator's fleet.links.
create or replace function fleet._customer_statuses()
returns table (
    code text, status text, is_active boolean, last_seen_at timestamptz, contested_at timestamptz
) language sql as $$
    select c.code, c.status, c.is_active, c.last_seen_at, c.contested_at
    from fleet._visible_customers c
$$;

create or replace function fleet._doubles(out count bigint, out example text)
language sql as $$
    select count(*), min(d.tenant || ' ' || d.device) from fleet.doubled_devices d
$$;

create or replace function fleet._link_outages()
returns table (tenant text, since timestamptz, severity text, problem text, remedy text)
language sql as $$
    select
        l.tenant, coalesce(l.last_synced_at, l.linked_at),
        'error', format('the link of %s to its hub is %s: %s', l.tenant, l.state, l.last_error),
        case l.state
            when 'unauthorized' then 'Ask the hub''s operator for a new WAYPOST_FLEET_TOKEN.'
            else 'Check the hub and the network. The backlog is kept, and sent by itself.'
        end
    from fleet.links l
    where l.state in ('failing', 'unauthorized')
    union all
    select
        l.tenant, l.pusher_seen_at,
        case when l.oldest_queued_at < now() - interval '1 hour' then 'error' else 'warning' end,
        format('nothing is pushing %s; %s measurements wait', l.tenant, l.backlog_measurements),
        'Start "waypost push", or end the link with "waypost fleet unlink".'
    from fleet.links l
    where not l.pusher_running
    union all
    select
        v.tenant, a.pusher_seen_at, 'error',
        format(
            'nothing has pushed %s since %s, so its outbox was turned off', v.tenant,
            a.pusher_seen_at::date
        ),
        'Start "waypost push", which sends the history, or end the link with '
        '"waypost fleet unlink".'
    from fleet.abandoned_link a
    join core._visible_tenants v using (tenant_id)
$$;

create or replace function fleet._problems()
returns setof core.problem language sql as $$
    select o.severity, o.problem, o.remedy from fleet._link_outages() o
    union all
    select
        'warning',
        format(
            'the hub of %s is too old for %s corrections, removals, settings or tariffs, so its '
            'totals may differ', l.tenant, l.awaiting_hub_upgrade
        ),
        'Upgrade the hub. They are kept, and sent by themselves then.'
    from fleet.links l
    where l.awaiting_hub_upgrade > 0
    union all
    select
        'error', format('two installations push with the token of %s, and one is refused', c.code),
        'Register a customer for the second, or stop it. If it replaces the first, give it a token '
        'from "waypost customers rotate".'
    from fleet._customer_statuses() c
    where c.contested_at > now() - interval '1 hour'
    union all
    select
        'warning', format('meters that may count twice: %s, such as %s', d.count, d.example),
        'See "waypost customers doubles", and merge them with "waypost customers merge".'
    from fleet._doubles() d
    where d.count > 0
    union all
    select
        'warning',
        format(
            'sub-meters in no total, as their parents are missing or form a cycle: %s, such as %s',
            count(*), min(s.tenant || ' ' || s.device)
        ),
        'If this lasts, run "waypost fleet verify --repair" at the site, or give the meter another '
        'parent with "waypost meters update".'
    from fleet._stranded_meters() s
    having count(*) > 0
    union all
    select
        'warning', format('%s customers: %s, such as %s', c.status, count(*), min(c.code)),
        'See why with "waypost customers events CODE".'
    from fleet._customer_statuses() c
    where c.status in ('failing', 'silent')
    group by c.status
$$;
call core._register_probe('problems', 'fleet._problems');

create or replace function fleet._metrics()
returns setof core.metric language sql as $$
    select m.name, m.description, '{}'::jsonb, m.value
    from (
        select min(oldest_queued_at) as oldest, sum(backlog_measurements) as backlog
        from (
            select k.oldest_queued_at, k.backlog_measurements from fleet.links k
            union all
            select a.pusher_seen_at, 0 from fleet.abandoned_link a
        ) w
        having count(*) > 0
    ) l
    cross join lateral (values
        (
            'push_lag_seconds', 'How long the oldest measurement has waited for the hub.',
            coalesce(date_part('epoch', now() - l.oldest), 0)
        ),
        ('push_backlog_measurements', 'Measurements that wait for the hub.', l.backlog::float8)
    ) m (name, description, value)
    union all
    select 'links_down', 'Tenants whose link to the hub is down.', '{}', count(distinct o.tenant)
    from fleet._link_outages() o
    having core._mode() = 'site'
    union all
    select 'customers', 'Customers by status.', jsonb_build_object('status', c.status), count(*)
    from fleet._customer_statuses() c
    group by c.status
    union all
    select
        'customer_max_silence_seconds', 'The longest time since an active customer pushed.', '{}',
        date_part('epoch', now() - min(c.last_seen_at))
    from fleet._customer_statuses() c
    where c.is_active
    having min(c.last_seen_at) is not null
$$;
call core._register_probe('metrics', 'fleet._metrics');
