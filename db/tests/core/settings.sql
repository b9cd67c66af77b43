do $$
declare
    code text := core.create_tenant('other');
    other integer := core._tenant_id(code);
    own integer := core._tenant_id('default');
    bad text;
begin
    assert core._setting(own, 'core.clock_tolerance') = '00:10:00';
    perform core.set_setting(null, 'core.clock_tolerance', '1 minute');
    perform core.set_setting('other', 'core.clock_tolerance', '2 minutes');
    assert core._setting(own, 'core.clock_tolerance') = '00:01:00', 'the shared value applies';
    assert core._setting(other, 'core.clock_tolerance') = '00:02:00', 'a tenant''s own wins';
    assert (
        select array_agg(value order by tenant) from core.settings
        where key = 'core.clock_tolerance'
    ) = '{00:01:00, 00:02:00}';
    perform core.set_setting('other', 'core.clock_tolerance', null);
    assert core._setting(other, 'core.clock_tolerance') = '00:01:00', 'null restores';

    foreach bad in array array['soon', '-1 minute', '2 days', '''); drop table x; --'] loop
        begin
            perform core.set_setting('default', 'core.clock_tolerance', bad);
            assert false, bad;
        exception when sqlstate 'WP400' then
            null;
        end;
    end loop;

    assert not exists (
        select from core.setting_definition d
        where core._checked_setting(d, d.default_value) is null
    ), 'every default is a valid value';
end
$$;
