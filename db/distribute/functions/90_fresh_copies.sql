-- The nodes drop their copies of the old functions. The lock waits for the calls under way.
lock table cluster.anchor in access exclusive mode;

do $$
declare
    resident integer;
begin
    -- One tenant_id of each node, whether or not a tenant has it.
    for resident in
        select min(n)
        from generate_series(1, 20 * (
            select count(*)::integer from pg_dist_shard
            where logicalrelid = 'cluster.anchor'::regclass
        )) n
        join pg_dist_placement p
            on p.shardid = get_shard_id_for_distribution_column('cluster.anchor', n)
        group by p.groupid
    loop
        perform 1
        from (select count(*) from cluster.anchor a where a.tenant_id = resident) node,
            cluster._drop_shard_code() f;
    end loop;
end
$$;
