create or replace function tracking._problems()
returns setof core.problem language sql as $$
    select
        'warning',
        format('devices with no location: %s, such as %s', count(*), min(u.device)),
        'Their reads wait. Use "waypost readers map DEVICE LOCATION".'
    from tracking.unmapped_devices u
    having count(*) > 0
$$;
call core._register_probe('problems', 'tracking._problems');
