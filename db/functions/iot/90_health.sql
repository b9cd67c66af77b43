create or replace function iot._problems()
returns setof core.problem language sql as $$
    select
        'warning',
        format('readers with the status %s: %s, such as %s', h.status, count(*), min(h.device)),
        'See "waypost readers list", and check their power, network and antennas.'
    from iot.reader_health h
    where h.status <> 'ok'
    group by h.status
$$;
call core._register_probe('problems', 'iot._problems');

create or replace function iot._metrics()
returns setof core.metric language sql as $$
    select 'readers', 'Readers by status.', jsonb_build_object('status', h.status), count(*)::float8
    from iot.reader_health h
    group by h.status
$$;
call core._register_probe('metrics', 'iot._metrics');
