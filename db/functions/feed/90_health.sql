create or replace function feed._problems()
returns setof core.problem language sql as $$
    select
        'warning',
        format('webhooks that fail: %s, such as %s', count(*), min(w.name || ': ' || w.last_error)),
        'See "waypost feed webhooks list". Their changes wait, and are retried.'
    from feed.webhook w
    where w.last_error is not null
    having count(*) > 0
$$;
call core._register_probe('problems', 'feed._problems');

create or replace function feed._metrics()
returns setof core.metric language sql as $$
    select m.name, m.description, '{}'::jsonb, m.value::float8
    from (
        select count(last_error) as failing, coalesce(max(backlog), 0) as backlog from feed.webhooks
    ) w
    cross join lateral (values
        ('failing_webhooks', 'Webhooks whose latest request failed.', w.failing),
        ('webhook_max_backlog_changes', 'The most changes that wait for one webhook.', w.backlog)
    ) m (name, description, value)
$$;
call core._register_probe('metrics', 'feed._metrics');
