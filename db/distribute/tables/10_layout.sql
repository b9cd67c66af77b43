-- Holds no rows. A statement that names a tenant_id of it goes to that tenant's node, and all
-- distributed tables are co-located with it.
create table if not exists cluster.anchor (
    tenant_id integer primary key
);

create table if not exists cluster.tenant (
    tenant_id integer primary key,
    code text not null unique
);

-- The scope is a tenant_id, or 0 for all tenants, or -1 for the default.
create table if not exists cluster.setting (
    key text not null,
    scope integer not null,
    value text not null,
    primary key (key, scope)
);

-- A null tenant_id stands for all tenants.
create table if not exists cluster.tenant_grant (
    role_name name not null,
    tenant_id integer,
    unique nulls not distinct (role_name, tenant_id)
);

create or replace function cluster._is_managed(relation regclass)
returns boolean language sql stable as $$
    select exists (select from pg_dist_partition p where p.logicalrelid = relation)
$$;

-- A foreign key cannot lead from a node to the coordinator's core.tenant. What it did is left to
-- fleet.decommission_customer, which empties every table itself.
create or replace procedure cluster._detach(relation regclass)
language plpgsql as $$
declare
    key name;
begin
    for key in
        select c.conname from pg_constraint c
        where c.conrelid = relation and c.confrelid = 'core.tenant'::regclass
    loop
        execute format('alter table %s drop constraint %I', relation, key);
    end loop;
end
$$;

do $$
declare
    small regclass[] := '{cluster.tenant,cluster.setting,cluster.tenant_grant,fleet.customer}';
    pending regclass[] := array(
        select t from unnest(small || array(select cluster._tenant_tables())) t
        where not cluster._is_managed(t)
    );
    relation regclass;
begin
    if not cluster._is_managed('cluster.anchor') then
        -- Without a primary key, it could not be copied to a new node while it is written to.
        alter table cluster.tenant_grant replica identity full;
        perform create_distributed_table('cluster.anchor', 'tenant_id', colocate_with => 'none');
    end if;
    -- All locks first: giving way to traffic is cheap only until the copying starts.
    foreach relation in array pending loop
        execute format('lock table %s in access exclusive mode', relation);
        call cluster._detach(relation);
    end loop;
    foreach relation in array pending loop
        if relation = any(small) then
            perform create_reference_table(relation);
        else
            perform create_distributed_table(
                relation, 'tenant_id', colocate_with => 'cluster.anchor'
            );
        end if;
    end loop;
    foreach relation in array pending loop
        perform truncate_local_data_after_distributing_table(relation);
    end loop;
end
$$;
