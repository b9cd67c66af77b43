do $$
begin
    perform iot.ingest_tag_reads('default', 'r1', '[1, 2, {"epc": "AAAA", "time": 1772439330}]');
    update core.dead_letter set last_failed_at = now() - interval '91 days'
    where payload -> 'event' = '1';
    update core.tally set minute = minute - interval '2 days';
    perform iot.ingest_tag_reads('default', 'r1', jsonb_build_array(
        jsonb_build_object('type', 'heartbeat', 'timestamp', 1772439330),
        jsonb_build_object('type', 'heartbeat', 'timestamp', 1772439390),
        jsonb_build_object('epc', 'AAAA', 'time', 1772439330)
    ));
    update iot.reader_event set received_at = now() - interval '31 days';

    perform core.work('jobs');

    assert (select array_agg(payload ->> 'event') from core.dead_letters) = '{2}';
    assert (select count(*) from core.ingest_rates) = 1, 'old minutes are folded';
    assert (select (accepted, duplicates, rejected) = (1, 1, 2) from core.ingest_totals);
    assert (select array_agg(occurred_at) from iot.reader_events) = array[to_timestamp(1772439390)],
        'the last heartbeat stays';
end
$$;
