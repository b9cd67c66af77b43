do $$
begin
    perform tracking.map_device('default', 'a', 'A'), tracking.map_device('default', 'b', 'B');
    perform iot.ingest_tag_reads('default', 'a', '[{"epc": "aa01", "time": 1772439330},
        {"epc": "aa02", "time": 1772439330}, {"epc": "aa03", "time": 1772439330}]');
    perform iot.ingest_tag_reads('default', 'b', '{"epc": "AA01", "time": 1772439340}');
    perform core.work();
    assert (select jsonb_object_agg(location, assets) from tracking.stock) = '{"A": 2, "B": 1}';

    perform tracking.unmap_device('default', 'a'), core.work();
    assert (select jsonb_object_agg(location, assets) from tracking.stock) = '{"A": 0, "B": 1}';
    assert not exists (select from tracking.movements);
    assert (select first_seen_at from tracking.assets) = to_timestamp(1772439340);
end
$$;
