update core.installation set mode = 'hub';

do $$
declare
    token text := fleet.register_customer('A', 'Bakery');
    id uuid := gen_random_uuid();
    customer fleet.customers;
begin
    perform fleet.register_customer('B', 'Dairy');
    perform fleet.ingest(token, kind, convert_to(json_build_array(item)::text, 'UTF8'))
    from (values
        ('sites', json_build_object('id', id, 'name', 'Plant')),
        ('devices', json_build_object('id', id, 'siteId', id)),
        ('measurements', json_build_object(
            'deviceId', id, 'time', now() - interval '30 hours', 'activePowerKw', 9
        )),
        ('measurements', json_build_object(
            'deviceId', id, 'time', now(), 'activePowerKw', 2,
            'intervalImportedKwh', 3, 'intervalSeconds', 1
        ))
    ) batch (kind, item);

    customer := fleet.get_customer('A');
    assert customer.status = 'pushing' and customer.sites = 1 and customer.devices = 1;
    assert customer.live_power_kw = 2;
    assert customer.kwh_imported_today = (select kwh_imported_today from metering.tenant_overview);
    assert customer.kwh_imported_today > 0;
    assert (
        select (customers, active_customers, live_power_kw, kwh_imported_today)
            = (2, 1, 2, customer.kwh_imported_today)
        from fleet.overview
    );
    assert (
        select (count(*), sum(batches), round(max(max_lag_seconds) / 3600)) = (24, 2, 30)
        from fleet.hourly_lag
    );
    assert array(select code from fleet.list_customers('dAIry')) = '{B}';

    perform core.set_setting(null, 'fleet.large_fleet', '2'), fleet._keep_headline();
    perform fleet.register_customer('C', 'Mill');
    assert (select (customers, live_power_kw) = (2, 2) from fleet.overview), 'the worker''s count';
    update fleet.headline set counted_at = counted_at - interval '1 minute';
    assert (select customers = 3 from fleet.overview), 'a stale count is not used';

    update fleet.customer_state set last_seen_at = last_seen_at - interval '2 hours';
    assert array(select code from fleet.list_customers(status => 'silent')) = '{A}';
end
$$;
