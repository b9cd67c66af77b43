-- What a node must know of the coordinator's tables: tenants, settings and grants. Triggers copy
-- each change to a reference table in the same transaction. Were the originals reference tables,
-- every table with a foreign key to core.tenant would come under Citus's planner and its limits.

create or replace function cluster._copy_tenant()
returns trigger language plpgsql as $$
begin
    if tg_op <> 'INSERT' then
        delete from cluster.tenant t where t.tenant_id = old.tenant_id;
    end if;
    if tg_op <> 'DELETE' then
        insert into cluster.tenant (tenant_id, code) values (new.tenant_id, new.code);
    end if;
    return null;
end
$$;

create or replace function cluster._copy_setting()
returns trigger language plpgsql as $$
begin
    if tg_op <> 'INSERT' then
        delete from cluster.setting s
        where s.key = old.key and s.scope = coalesce(old.tenant_id, 0);
    end if;
    if tg_op <> 'DELETE' then
        insert into cluster.setting (key, scope, value)
        values (new.key, coalesce(new.tenant_id, 0), new.value);
    end if;
    return null;
end
$$;

create or replace function cluster._copy_grant()
returns trigger language plpgsql as $$
declare
    -- core.global_grant has no such column.
    old_tenant integer := to_jsonb(old) ->> 'tenant_id';
    new_tenant integer := to_jsonb(new) ->> 'tenant_id';
begin
    if tg_op <> 'INSERT' then
        delete from cluster.tenant_grant g
        where g.role_name = old.role_name and g.tenant_id is not distinct from old_tenant;
    end if;
    if tg_op <> 'DELETE' then
        insert into cluster.tenant_grant (role_name, tenant_id) values (new.role_name, new_tenant);
    end if;
    return null;
end
$$;

create or replace trigger copy_to_nodes after insert or update or delete on core.tenant
for each row execute function cluster._copy_tenant();
create or replace trigger copy_to_nodes after insert or update or delete on core.setting
for each row execute function cluster._copy_setting();
create or replace trigger copy_to_nodes after insert or update or delete on core.tenant_grant
for each row execute function cluster._copy_grant();
create or replace trigger copy_to_nodes after insert or update or delete on core.global_grant
for each row execute function cluster._copy_grant();

delete from cluster.tenant;
insert into cluster.tenant (tenant_id, code) select tenant_id, code from core.tenant;

delete from cluster.setting;
insert into cluster.setting (key, scope, value)
select key, coalesce(tenant_id, 0), value from core.setting
union all
select key, -1, default_value from core.setting_definition;

delete from cluster.tenant_grant;
insert into cluster.tenant_grant (role_name, tenant_id)
select role_name, tenant_id from core.tenant_grant
union all
select role_name, null from core.global_grant;

create or replace function core._setting(tenant_id integer, key text)
returns text language plpgsql stable as $$
begin
    return (
        select s.value from cluster.setting s
        where s.key = _setting.key and s.scope in (tenant_id, 0, -1)
        order by s.scope desc
        limit 1
    );
end
$$;

create or replace function fleet._code(tenant_id integer)
returns text language plpgsql stable as $$
declare
    code text;
begin
    select t.code into code from cluster.tenant t where t.tenant_id = _code.tenant_id;
    return code;
end
$$;

create or replace function fleet._node(tenant_id integer, out host text, out port integer)
language plpgsql stable as $$
declare
    shard bigint := get_shard_id_for_distribution_column('cluster.anchor', tenant_id);
begin
    select n.nodename, n.nodeport into host, port
    from pg_dist_placement p
    join pg_dist_node n using (groupid)
    where p.shardid = shard and n.noderole = 'primary' and n.hasmetadata and n.groupid <> 0;
end
$$;

-- The queues are the coordinator's. Of what runs on a node, only a site's outbox subscribes to
-- anything, and a site is never distributed.
create or replace function core._has_subscribers(topic text)
returns boolean language plpgsql stable as $$
begin
    if not citus_is_coordinator() then
        return false;
    end if;
    return exists (select from core.processor p where p.topic = _has_subscribers.topic);
end
$$;
