do $$
declare
    early jsonb := '{"image": "1.jpg", "time": 1772439330, "oblpn": " ob1 "}';
    late jsonb := '{"image": "1.jpg", "time": 1772439399, "oblpn": "OB2"}';
begin
    perform core.create_tenant('other');
    assert iot.ingest_camera_reads('default', 'c', jsonb_build_array(early, early))::text
        = '(1,1,0)';
    assert iot.ingest_camera_reads('default', 'c', early)::text = '(0,1,0)';

    -- Of two reads with one image name, the earlier keeps it, whichever comes first.
    assert iot.ingest_camera_reads('default', 'c', late)::text = '(0,0,1)';
    perform iot.ingest_camera_reads('other', 'c', late);
    perform iot.ingest_camera_reads('other', 'c', early);
    assert array(select oblpn from iot.camera_reads) = '{OB1,OB1}';
    assert array(select payload #>> '{event,oblpn}' from core.dead_letters) = '{OB2,OB2}';

    perform core.discard_dead_letters(null);
    assert iot.ingest_camera_reads('default', 'c', '[
        {"image_name": "2.jpg", "timestamp": 1772439330, "barcode": "]C100095212340000000013"},
        {"image": "3.jpg", "time": 1772439330}, {"image": "4.jpg", "time": 5, "oblpn": "A"},
        {"image": {}, "time": 1772439330, "oblpn": "A"}, 7
    ]')::text = '(1,0,4)';
    assert (select oblpn from iot.camera_reads where image = '2.jpg') = '095212340000000013';
    assert array(select split_part(last_error, ':', 1) from core.dead_letters order by 1)
        = '{bad_image,bad_image,bad_oblpn,implausible_time}';
end
$$;
