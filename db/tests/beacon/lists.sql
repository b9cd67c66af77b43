do $$
begin
    perform beacon.onboard_businesses(
        'default', '{-1, 2, 3, 4, 5}', '{"Zoe''s 100%", "Blue Cafe", "cafe Azul", "Bar 2", Gone}'
    );
    perform beacon.remove_business('default', 5);
    assert array(select business_id from beacon.list_businesses('default')) = '{-1, 2, 3, 4}';
    assert array(select business_id from beacon.list_businesses('default', '', 2, 1)) = '{3}';
    assert array(select business_id from beacon.list_businesses('default', 'CAFE')) = '{2, 3}';
    assert array(select business_id from beacon.list_businesses('default', 'cafe', 2)) = '{3}';
    assert array(select business_id from beacon.list_businesses('default', '2')) = '{4, 2}',
        'a number finds an id and names, in name order';
    assert array(select business_id from beacon.list_businesses('default', '%')) = '{-1}',
        'a wildcard is text';
    assert not exists (select from beacon.list_businesses('default', 'gone'));

    perform beacon.onboard_service_points('default', 2, '{7, 8, 9}', '{Table 1, Table 2, Bar}');
    assert array(select service_point_id from beacon.list_service_points('default', 2, 'tab', 7))
        = '{8}';
    assert beacon.add_service_point('default', 2, null, 'Bar') = 9, 'a known name is found';
    assert beacon.add_service_point('default', 2, null, 'Patio') = 10;

    perform beacon.add_hardware('default', id)
    from unnest('{aabbcc001122, AA-BB-CC-00-11-33, "tag 9"}'::text[]) id;
    assert (select count(*) from beacon.list_hardware('default', 'aa-bbc')) = 2;
    assert (select hardware_id from beacon.list_hardware('default', '1133')) = 'AA:BB:CC:00:11:33';
    assert array(select hardware_id from beacon.list_hardware(
        'default', status => 'unassigned', after => 'AA:BB:CC:00:11:33'
    )) = '{"tag 9"}';
    assert not exists (select from beacon.list_hardware('default', business_id => 2));

    -- Past 50,000 beacons a search keeps to the starts of ids.
    insert into beacon.unit (tenant_id, hardware_id)
    select id, 'stock ' || n from core._tenant_id('default') id, generate_series(1, 50000) n;
    assert (select count(*) from beacon.list_hardware('default', 'aa-bbc')) = 2;
    assert (select count(*) from beacon.list_hardware('default', 'stock 4999')) = 11;
    assert not exists (select from beacon.list_hardware('default', '1133'));
end
$$;
