create or replace function metering._problems()
returns setof core.problem language sql as $$
    select
        'warning', format('silent meters: %s, such as %s', count(*), min(s.device)),
        'See the view metering.silent_devices, and check their power and network.'
    from metering.silent_devices s
    having count(*) > 0
    union all
    select
        'warning',
        format('unknown meters whose rows wait: %s, such as %s', count(*), min(w.device)),
        'See the view metering.waiting, and add each with "waypost meters add".'
    from metering.waiting w
    having count(*) > 0
    union all
    select
        'warning',
        format(
            'meters with impossible readings found in the last week: %s, such as %s',
            count(distinct (a.tenant, a.device)), min(a.device)
        ),
        'They count nothing; see "waypost meters anomalies". If they are real, set the meter''s '
        'max_power_kw. If not, mend them with "waypost meters correct".'
    from metering.anomalies a
    where a.impossible and a.found_at > now() - interval '7 days'
    having count(*) > 0
$$;
call core._register_probe('problems', 'metering._problems');
