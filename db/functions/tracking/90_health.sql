create or replace function tracking._problems()
returns setof core.problem language sql as $$
    select
        'warning',
        format('devices with no location: %s, such as %s', count(*), min(u.device)),
        'Their reads wait. Use "waypost readers map DEVICE LOCATION".'
    from tracking.unmapped_devices u
    having count(*) > 0
    union all
    select
        'warning',
        format(
            'tenants on the old movement rule, where the last read wins: %s, such as %s',
            count(*), min(t.code)
        ),
        format(
            'To ignore stray reads, which also recomputes their history, run '
            'select core.set_setting(%L, ''tracking.evidence_window'', ''5 s'');', min(t.code)
        )
    from core._settings s
    join core.tenant t using (tenant_id)
    where s.key = 'tracking.evidence_window' and core._span_setting(t.tenant_id, s.key) = '0'
    having count(*) > 0
$$;
call core._register_probe('problems', 'tracking._problems');
