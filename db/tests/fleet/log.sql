update core.installation set mode = 'hub';

do $$
declare
    kept text := fleet.register_customer('kept', 'Keeps a year');
    plain text := fleet.register_customer('plain', 'Keeps the default');
begin
    perform core.set_setting('kept', 'fleet.event_retention', '1 year');
    perform fleet.ingest(token, 'sites', '[]') from unnest(array[kept, plain, 'unknown']) token;
    update fleet.ingest_event set received_at = received_at - interval '31 days';
    perform fleet.ingest(plain, 'sites', '[]');

    perform fleet._expire_events();

    assert array(select customer from fleet.ingest_events order by received_at) = '{kept,plain}',
        'only lines past their customer''s retention go, and those of unknown tokens';
end
$$;
