-- What listeners tell of their sessions at the broker, and the problems that follow from it.

call core._define_setting(
    'core.mqtt_quiet_after', 'interval', '00:15:00',
    'A broker that delivers nothing for this long is a problem. Zero turns the check off.',
    min => '0', max => '1 year'
);

-- Records a connection, and returns the filters that the broker may still hold for it.
create or replace function core._open_listener(
    client_id text, broker text, resumed boolean, expiry_seconds bigint
) returns text[] language sql security definer set search_path = pg_catalog, pg_temp as $$
    insert into core.listener as l (client_id, broker, session_expiry)
    values (client_id, broker, make_interval(secs => expiry_seconds))
    on conflict on constraint listener_pkey do update set
        broker = excluded.broker, session_expiry = excluded.session_expiry, connected_at = now(),
        lost_since = case when resumed or l.broker <> _open_listener.broker
            then l.lost_since else l.connected_at end,
        lost_until = case when resumed or l.broker <> _open_listener.broker
            then l.lost_until else now() end;

    select array(
        select f.filter from core.listener_filter f where f.client_id = _open_listener.client_id
    )
$$;

-- `filters` holds each filter of the session with the broker's refusal or null, and `heard` those
-- that brought a message since the last report.
create or replace function core._report_listener(client_id text, filters jsonb, heard text[])
returns void language sql security definer set search_path = pg_catalog, pg_temp as $$
    update core.listener l set connected_at = now() where l.client_id = _report_listener.client_id;

    delete from core.listener_filter f
    where f.client_id = _report_listener.client_id and not filters ? f.filter;

    insert into core.listener_filter as f (client_id, filter, refusal, heard_at)
    select l.client_id, e.key, e.value, case when e.key = any(heard) then now() end
    from core.listener l, jsonb_each_text(filters) e
    where l.client_id = _report_listener.client_id and (e.key = any(heard) or not exists (
        select from core.listener_filter same
        where (same.client_id, same.filter) = (_report_listener.client_id, e.key)
            and same.refusal is not distinct from e.value
    ))
    on conflict on constraint listener_filter_pkey do update set
        refusal = excluded.refusal, heard_at = coalesce(excluded.heard_at, f.heard_at)
$$;

create or replace function core.forget_listener(client_id text)
returns boolean language sql security definer set search_path = pg_catalog, pg_temp as $$
    with gone as (
        delete from core.listener l where l.client_id = forget_listener.client_id returning 1
    )
    select exists (select from gone)
$$;
comment on function core.forget_listener(text) is
'Stops watching a retired listener, and returns whether it was known. "waypost listen --leave" '
'does this too, and ends its session at the broker.';

create or replace function core._is_connected(connected_at timestamptz)
returns boolean language sql stable as $$
    select connected_at > now() - interval '1 minute'
$$;

create or replace function core._listener_problems()
returns setof core.problem language sql as $$
    with listener as (
        select
            l.*, format('the listener %s', l.client_id) as who,
            core._is_connected(l.connected_at) as is_connected,
            (select max(f.heard_at) from core.listener_filter f where f.client_id = l.client_id)
                as heard_at,
            now() - nullif(core._setting(null, 'core.mqtt_quiet_after')::interval, '0') as quiet_at
        from core.listener l
    )
    select p.severity, p.problem, p.remedy
    from listener l
    cross join lateral (values
        (
            not l.is_connected,
            case when exists (select from listener o where o.is_connected)
                then 'warning' else 'error'
            end,
            format('%s has been away from %s since %s', who, broker, connected_at::timestamptz(0))
                || coalesce(', and its session ends after ' || session_expiry, ''),
            format(
                'Start it, and check the broker. To retire it, run "waypost listen --client-id %s '
                '--leave", or core.forget_listener if its broker is gone.', client_id
            )
        ),
        (
            lost_until > now() - interval '1 day', 'warning',
            format(
                '%s lost the session of %s, and with it what was published from %s to %s',
                broker, who, lost_since::timestamptz(0), lost_until::timestamptz(0)
            ),
            'Have the broker save sessions and keep them for longer. See docs/guides/brokers.md.'
        ),
        (
            is_connected and session_expiry < interval '1 day', 'warning',
            format('%s keeps messages for only %s while %s is away', broker, session_expiry, who),
            'Raise the broker''s limit on session expiry, as docs/guides/brokers.md tells.'
        ),
        (
            is_connected and coalesce(heard_at, '-infinity') < quiet_at, 'warning',
            format(
                '%s has delivered no message to %s %s',
                broker, who, coalesce('since ' || heard_at::timestamptz(0), 'yet')
            ),
            'If devices are publishing, check that the broker''s ACL lets the listener read.'
        )
    ) p (holds, severity, problem, remedy)
    where p.holds
    union all
    select
        'error', format('%s refuses the filter %s to %s: %s', broker, f.filter, who, f.refusal),
        'Allow it at QoS 1 in the broker''s settings, or remove its route. The others go on.'
    from listener l
    join core.listener_filter f using (client_id)
    where l.is_connected and f.refusal is not null
    union all
    select
        'warning', format('the route %s has never brought a message to %s', r.pattern, who),
        'Check its spelling, and that the broker''s ACL lets the listener read it.'
    from listener l
    join core.listener_filter f using (client_id)
    join core.route r on r.pattern = regexp_replace(f.filter, '^\$share/[^/]*/', '')
    where l.is_connected and l.heard_at >= l.quiet_at
        and f.refusal is null and f.heard_at is null and f.asked_at < l.quiet_at
$$;
call core._register_probe('problems', 'core._listener_problems');
