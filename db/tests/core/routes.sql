do $$
declare
    bad text;
begin
    perform core.create_tenant('other');
    perform core.add_route('default', '+/tevents', 'reads');
    perform core.add_route('default', 'zebra/+/+/data', 'reads', '{2}@{1}');
    perform core.add_route('other', 'zebra/north/+/data', 'reads');
    perform core.add_route('default', 'a.b(c)/#', 'reads', 'back\slash&');
    perform core.add_route('other', 'waypost/#', 'reads', 'thief');

    assert (select device from core._find_route('fx9600/tevents')) = 'fx9600';
    assert (select device from core._find_route('zebra/south/r1/data')) = 'r1@south';
    assert (select (tenant_id, device) = (core._tenant_id('other'), 'r1')
        from core._find_route('zebra/north/r1/data')), 'the most literal pattern wins';
    assert (select device from core._find_route('a.b(c)/x/y')) = 'back\slash&';
    assert (select device from core._find_route('a.b(c)')) = 'back\slash&', '# matches its parent';
    assert not exists (select from core._find_route('aXb(c)/x')), 'a dot is a dot';
    assert not exists (select from core._find_route('x/y/tevents')), '+ is one level';
    assert (select device from core._find_route('waypost/default/reads/r1')) = 'r1',
        'no route takes a default topic';
    assert '+/tevents' in (select core.subscriptions());

    foreach bad in array array['a/#/b', 'a+/b', '', '$SYS/+', 'no/wildcard'] loop
        begin
            perform core.add_route('default', bad, 'reads');
            assert false, bad;
        exception when sqlstate 'WP400' then
            null;
        end;
    end loop;
    begin
        perform core.add_route('other', '+/tevents', 'reads');
        assert false, 'a pattern has one tenant';
    exception when sqlstate 'WP409' then
        null;
    end;

    assert core.remove_route('default', '+/tevents');
    assert not exists (select from core._find_route('fx9600/tevents'));
end
$$;
