do $$
begin
    perform core.create_tenant('roomy');
    perform core.set_setting('default', 'core.max_dead_letters', '100');
    perform metering.reject_rows('default', '[{"row": "the oldest of all"}]');
    perform iot.ingest_tag_reads(tenant, 'r1', (select jsonb_agg(n) from generate_series(1, 100) n))
    from unnest('{default,roomy}'::text[]) tenant;
    update core.dead_letter set last_failed_at = last_failed_at - interval '1 day';
    perform iot.ingest_tag_reads(tenant, 'r1', (select jsonb_agg(-n) from generate_series(1, 99) n))
    from unnest('{default,roomy}'::text[]) tenant;
    update core.dead_letter set next_attempt_at = 'infinity' where payload -> 'event' = '1';

    perform core.work('jobs');

    assert (
        select (count(*), count(*) filter (where payload -> 'event' < '0')) = (101, 99)
        from core.dead_letters where tenant = 'default' and processor = 'iot.tag_reads'
    ), 'the newest hundred stay, and the one that is being retried';
    assert (select count(*) from core.dead_letters where tenant = 'roomy') = 199;
    assert (select count(*) from core.dead_letters where processor = 'metering.rows') = 1;
    assert exists (
        select from core.list_problems()
        where severity = 'error' and problem like '%iot.tag_reads%core.max_dead_letters%'
    );
end
$$;
