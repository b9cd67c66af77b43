do $$
declare
    pool record;
begin
    assert (select count(distinct uuid) from beacon.shards where tenant = 'default') = 64;
    assert (select sum(available) from beacon.shards where tenant = 'default') = 4194304;

    perform core.create_tenant('other');
    select * into pool from beacon.get_shard_pool('other');
    assert cardinality(pool.uuids) = 64, 'a new tenant gets a pool';
    assert not pool.uuids && (select uuids from beacon.get_shard_pool('default'));

    assert beacon.add_shards('other', 2) = pool.version + 1;
    assert (select cardinality(uuids) = 2 and not uuids && pool.uuids
        from beacon.get_shard_pool('other', pool.version)), 'since gives only the new ones';
    assert (select uuids = '{}' from beacon.get_shard_pool('other', pool.version + 1));
    assert (select cardinality(uuids) = 66 from beacon.get_shard_pool('other', 9999)),
        'a version from another pool gets everything';

    perform beacon.configure_shard('other', pool.uuids[1], is_active => false);
    assert (select pool.uuids[1] = any(uuids) from beacon.get_shard_pool('other')),
        'apps still scan for a closed shard';
    assert (select sum(available) from beacon.list_shards('other')) = 65 * 65536;
end
$$;
