call core._define_setting(
    'metering.lost_after', 'interval', '7 days',
    'On a site, a meter in service that is silent for this long is an error, not a warning.',
    min => '1 minute', max => '100 years'
);

create or replace function metering._problems()
returns setof core.problem language sql as $$
    -- Materialized, so that a Citus hub looks up the setting on its coordinator.
    with silent as materialized (
        select l.tenant_id, l.device, l.known_until from metering._latest l where l.is_silent
    )
    select
        case when s.is_lost and core._mode() = 'site' then 'error' else 'warning' end,
        format(
            'silent meters%s: %s, such as %s',
            case when s.is_lost then ', for longer than metering.lost_after' end,
            count(*), min(s.device)
        ),
        'See the view metering.silent_devices, and check their power and network. Make a meter '
        'that is out of use inactive.'
    from (
        select l.device, (
            l.known_until < now() - core._span_setting(l.tenant_id, 'metering.lost_after')
        ) is true as is_lost
        from silent l
    ) s
    group by s.is_lost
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
        format('meters with impossible readings: %s, such as %s', count(*), min(a.device)),
        'They are not counted; see "waypost meters anomalies". If they are real, set the meter''s '
        'max_power_kw. If not, correct them with "waypost meters correct".'
    from metering._doubted_meters a
    having count(*) > 0
$$;
call core._register_probe('problems', 'metering._problems');

create or replace function metering._metrics()
returns setof core.metric language sql as $$
    select 'silent_meters', 'Meters in service that are silent.', '{}'::jsonb, count(*)::float8
    from metering.silent_devices
    union all
    select
        'meter_max_silence_seconds', 'The longest silence of a silent meter that has ever sent.',
        '{}', coalesce(date_part('epoch', max(s.silent_for)), 0)
    from metering.silent_devices s
    union all
    select 'meters_with_anomalies', 'Meters with unsettled impossible readings.', '{}', count(*)
    from metering._doubted_meters
$$;
call core._register_probe('metrics', 'metering._metrics');
