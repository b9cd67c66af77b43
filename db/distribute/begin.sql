-- Opens the transaction that loads db/functions on a distributed hub.

select set_config('citus.enable_ddl_propagation', 'on', true);
-- One connection to each node, so that each statement sees what the earlier ones made there.
select set_config('citus.multi_shard_modify_mode', 'sequential', true);

-- As in before.sql, but for the nodes: when this meets live traffic, this gives way.
-- In a block, because Citus passes on the whole text that a SET came in.
do $$
begin
    set local citus.propagate_set_commands = 'local';
    set local lock_timeout = '500ms';
    set local citus.propagate_set_commands = 'none';
end
$$;

create schema if not exists cluster;
