-- Majors and minors span 0 to 65,535: a shard holds 65,536 businesses, not 65,535.
do $$
declare
    ids bigint[] := array(select generate_series(1, 65535));
    names text[] := array_fill('x'::text, array[65535]);
    first_shard uuid := (select uuid from beacon.shards where tenant = 'default' and shard_id = 1);
begin
    assert (select (min(major), max(major), count(distinct major)) = (0, 65534, 65535)
        and bool_and(shard_uuid = first_shard)
        from beacon.onboard_businesses('default', ids, names));
    perform beacon.add_business('default', n, 'Late') from generate_series(65536, 65537) n;
    assert beacon.allocate_business_namespace('default', 65536) = (first_shard, 65535);
    assert (select shard_uuid <> first_shard and major = 0
        from beacon.allocate_business_namespace('default', 65537));

    assert (select (min(minor), max(minor), count(distinct minor)) = (0, 65534, 65535)
        from beacon.onboard_service_points('default', 65536, ids, names));
    perform beacon.add_service_point('default', 65536, n, 'Late')
    from generate_series(65536, 65537) n;
    assert beacon.allocate_service_point_minor('default', 65536, 65536) = 65535;
    assert (select (business_id, service_point_id) = (65536, 65536)
        from beacon.resolve_service_point('default', first_shard, 65535, 65535));

    -- Past 50,000 businesses a search keeps to the index: ids and the starts of names.
    assert (select count(*) from beacon.list_businesses('default', 'LAT')) = 2;
    assert (select count(*) from beacon.list_businesses('default', 'ate')) = 0;
    assert (select business_id from beacon.list_businesses('default', 'late', 65536)) = 65537;
    assert (select name from beacon.list_businesses('default', '65537')) = 'Late';
    begin
        perform beacon.allocate_service_point_minor('default', 65536, 65537);
        assert false, 'a 65,537th minor was allocated';
    exception when sqlstate 'WP409' then
        assert sqlerrm like 'business 65536 is full%';
    end;
end
$$;
