-- core._visible_tenants, for views of tables that a hub may distribute. On Citus, db/distribute has
-- defined this over a reference table, so that each node can answer for its own shards.
do $$
begin
    if to_regclass('cluster.anchor') is null then
        create or replace view core._visible_on_nodes as
        select tenant_id, tenant from core._visible_tenants;
    end if;
end
$$;
