create or replace function alert._problems()
returns setof core.problem language sql as $$
    select
        'warning', format('alerts that nobody has acknowledged: %s', count(*)),
        'See "waypost alerts list".'
    from alert.alerts a
    where a.closed_at is null and a.state = 'open'
    having count(*) > 0
    union all
    select
        'warning', format('the alert channel %s fails: %s', c.name, c.last_error),
        'Mend it, or set its URL again with "waypost alerts channels set". Notices are retried.'
    from alert.channel c
    where c.last_error is not null
$$;
call core._register_probe('problems', 'alert._problems');

create or replace function alert._metrics()
returns setof core.metric language sql as $$
    select
        'alerts', 'Alerts that have not closed.',
        jsonb_build_object('kind', a.kind, 'severity', a.severity, 'state', a.state),
        count(*)::float8
    from alert.alerts a
    where a.closed_at is null
    group by a.kind, a.severity, a.state
    union all
    select
        'alert_evaluation_age_seconds', 'The time since all rules were last applied.', '{}',
        date_part('epoch', now() - p.finished_at)
    from alert.progress p
    union all
    select
        'failing_channels', 'Channels whose latest delivery failed.', '{}', count(c.last_error)
    from alert.channel c
$$;
call core._register_probe('metrics', 'alert._metrics');
