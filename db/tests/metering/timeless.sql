do $$
declare
    register jsonb := '{"energy_imported_kwh": 10}';
    amount jsonb := '{"interval_imported_kwh": 2, "interval_seconds": 900}';
begin
    perform metering.add_site('default', 'Plant'), metering.add_device('default', 'Plant', 'm');

    assert (metering.ingest_message('default', 'm', register)).accepted = 1,
        'a register without a time is dated by its receipt';
    assert (metering.ingest_message('default', 'm', amount)).rejected = 1,
        'an amount without a time could not be told from its second delivery';
    assert (select last_error like 'bad_time:%' from core.dead_letters);
    assert (
        metering.ingest_message('default', 'm', amount || '{"time": "2025-03-10T06:00:00Z"}')
    ).accepted = 1;
end
$$;
