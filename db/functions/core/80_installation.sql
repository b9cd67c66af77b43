create or replace function core.describe_installation()
returns table (
    installation_id uuid, mode text, code_version text, code_checksum text, pgmq_version text
) language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    select i.installation_id, i.mode, i.code_version, i.code_checksum, i.pgmq_version
    from core.installation i
$$;
comment on function core.describe_installation() is
'This database''s mode, and the release whose functions it holds.';

create or replace function core._mode()
returns text language sql stable as $$
    select mode from core.installation
$$;

create or replace function core.list_queues()
returns table (queue text, messages bigint, oldest_age interval, state text)
language sql security definer set search_path = pg_catalog, pg_temp as $$
    select q.name, m.queue_length, make_interval(secs => m.oldest_msg_age_sec), case
        when m.queue_length = 0 then 'idle'
        when m.oldest_msg_age_sec > 60 then 'stuck'
        else 'working'
    end
    from core.queue q, pgmq.metrics(q.name) m
    order by q.name
$$;
comment on function core.list_queues() is
'Each queue''s depth, in messages of up to 1,000 items, and the age of its oldest. Its state is '
'idle, working, or stuck once that age is over a minute.';
