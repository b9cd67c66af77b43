-- A load number and a label that come round every day stand for a new load and stack each day.
do $$
begin
    perform tracking.map_device('default', device, 'Gantry') from unnest('{r,c}'::text[]) device;
    perform
        iot.ingest_manifest('default', 'loads', jsonb_build_array(jsonb_build_object(
            'load', 'R1', 'oblpn', 'OB1', 'destination', 'Shop ' || day,
            'ship_at', format('2026-03-0%sT06:00Z', day)
        ))),
        iot.ingest_camera_reads('default', 'c', jsonb_build_object(
            'image', day, 'oblpn', 'OB1', 'time', format('2026-03-0%sT20:00Z', day - 1)
        )),
        iot.ingest_tag_reads('default', 'r', jsonb_build_object(
            'epc', 'AA0' || day, 'time', format('2026-03-0%sT20:00Z', day - 1)
        ))
    from generate_series(2, 4) day;
    perform core.work();
    assert (select jsonb_object_agg(epc, destination) from tracking.trips)
        = '{"AA02": "Shop 2", "AA03": "Shop 3", "AA04": "Shop 4"}';
    assert (select loads from tracking.load_counts where state = 'packed') = 3;
end
$$;
