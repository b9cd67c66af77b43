-- Runs before "waypost migrate --distribute" changes anything.

do $$
begin
    if current_setting('waypost.mode') <> 'hub' then
        raise exception 'only a hub can be distributed, and this is a site'
        using errcode = 'WP409', hint = 'Leave out --distribute, or give a hub''s DATABASE_URL.';
    elsif not exists (select from pg_extension where extname = 'citus') then
        raise exception 'this database does not have the extension citus'
        using errcode = 'WP409',
            hint = 'As a superuser, run "create extension citus" in it on every node.';
    elsif current_setting('server_version_num')::integer < 180000 then
        raise exception 'a distributed hub needs PostgreSQL 18'
        using errcode = 'WP409',
            hint = 'Upgrade: before 18, Citus cannot plan SQL functions that take arguments.';
    end if;
    if not citus_is_coordinator() then
        raise exception 'this server is a worker of its cluster'
        using errcode = 'WP409', hint = 'Give the coordinator''s DATABASE_URL.';
    elsif not exists (select from pg_dist_node where groupid = 0)
        or not exists (select from pg_dist_node where groupid <> 0 and isactive)
    then
        raise exception 'the cluster lacks its coordinator''s address or a worker'
        using errcode = 'WP409',
            hint = 'As a superuser, call citus_set_coordinator_host, and citus_add_node for each.';
    end if;
end
$$;
