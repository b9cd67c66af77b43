create or replace function iot._problems()
returns setof core.problem language sql as $$
    with health as materialized (select * from iot.reader_health)
    select
        'warning',
        format('readers with the status %s: %s, such as %s', h.status, count(*), min(h.device)),
        'See "waypost readers list", and check their power, network and antennas.'
    from health h
    where h.status <> 'ok'
    group by h.status
    union all
    select
        'warning',
        format('readers whose clock is %s: %s, such as %s', h.clock, count(*), min(h.device)),
        'Set up NTP on them, and correct their past reads with "waypost readers offset".'
    from health h
    where h.clock <> 'ok'
    group by h.clock
    union all
    select
        'warning',
        format(
            'raw reads of tenant %s are kept for ever, and grow by %s a day: %s a year', s.tenant,
            pg_size_pretty(s.bytes_a_day), pg_size_pretty(s.projected_bytes)
        ),
        'Set iot.read_retention, such as to 90 days. History, stock and trips outlive the reads.'
    from iot.read_storage s
    where core._mode() = 'site' and s.retention is null and s.projected_bytes > 10 * 2 ^ 30
$$;
call core._register_probe('problems', 'iot._problems');

create or replace function iot._metrics()
returns setof core.metric language sql as $$
    select 'readers', 'Readers by status.', jsonb_build_object('status', h.status), count(*)::float8
    from iot.reader_health h
    group by h.status
$$;
call core._register_probe('metrics', 'iot._metrics');
