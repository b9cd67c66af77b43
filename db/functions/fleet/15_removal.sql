-- Removing a tenant. A hub's customer is one.

-- Every table of Waypost's that has a tenant_id. A user's own tables are not ours to empty.
create or replace view fleet._tenant_tables as
select c.oid::regclass as relation
from pg_class c
join pg_attribute a on a.attrelid = c.oid and a.attname = 'tenant_id'
where c.relkind in ('r', 'p') and not c.relispartition and c.relnamespace in (
    select to_regnamespace(split_part(m.identity, '.', 1)) from core.managed_object m
);

-- A table that others still refer to waits for the next round.
create or replace function fleet._erase_rows(tenant_id integer, sparing regclass[] default '{}')
returns void language plpgsql as $$
declare
    remaining regclass[] := array(
        select t.relation from fleet._tenant_tables t where t.relation <> all(sparing)
        order by t.relation = 'core.tenant'::regclass, t.relation desc
    );
    relation regclass;
    queue text;
begin
    for rounds_left in reverse cardinality(remaining)..0 loop
        foreach relation in array remaining loop
            begin
                execute format('delete from %s where tenant_id = $1', relation) using tenant_id;
                remaining := array_remove(remaining, relation);
            exception when foreign_key_violation or restrict_violation then
                if rounds_left = 0 then
                    raise;
                end if;
            end;
        end loop;
    end loop;
    for queue in select q.name from core.queue q loop
        execute format('delete from pgmq.%I where headers -> ''tenant_id'' = $1', 'q_' || queue)
        using to_jsonb(tenant_id);
    end loop;
end
$$;

-- A tenant that is pushed leaves its removals behind, under another code, until the hub has them.
create or replace function fleet._leave_removals(tenant_id integer, reason text, author text)
returns bigint language plpgsql as $$
declare
    readings bigint;
begin
    select coalesce(
        sum(metering._remove_site(_leave_removals.tenant_id, s.site_id, reason, author)), 0
    )
    into readings
    from metering.site s where s.tenant_id = _leave_removals.tenant_id;
    perform fleet._erase_rows(tenant_id, sparing => array[
        'core.tenant', 'metering.removal', 'fleet.link', 'fleet.pushed_item', 'fleet.identity'
    ]::regclass[]);
    update fleet.link l set removed_as = fleet._code(_leave_removals.tenant_id)
    where l.tenant_id = _leave_removals.tenant_id;
    -- No tenant can be created with such a code.
    update core.tenant t set code = '~removed-' || _leave_removals.tenant_id
    where t.tenant_id = _leave_removals.tenant_id;
    return readings;
end
$$;

create or replace function fleet._remove_tenant(code text, reason text, author text)
returns fleet.removed_tenant language plpgsql as $$
declare
    id integer := core._tenant_id(code);
    removed fleet.removed_tenant;
begin
    perform core._lock('fleet.decommission', id);
    -- Another may have removed it meanwhile.
    perform core._tenant_id(code);
    -- This waits for the pushes in flight, and turns away those that follow.
    delete from fleet.customer_state s where s.tenant_id = id;
    perform core._lock('metering.catalog', id);
    select count(*) into removed.sites from metering.site s where s.tenant_id = id;
    select count(*) into removed.devices from metering.meter m where m.tenant_id = id;
    perform from fleet.link l where l.tenant_id = id and l.removed_as is null for update;
    if found then
        removed.measurements := fleet._leave_removals(id, reason, author);
    else
        removed.measurements := metering._erase_tenant(id);
        if exists (select 1 from fleet.customer c where c.tenant_id = id) then
            perform fleet._note_change(code, 'decommissioned', jsonb_strip_nulls(jsonb_build_object(
                'sites', removed.sites, 'devices', removed.devices,
                'measurements', removed.measurements, 'reason', left(reason, 500)
            )));
        end if;
        perform fleet._erase_rows(id);
    end if;
    insert into fleet.removed_tenant as r
        (code, reason, sites, devices, measurements, removed_by, former_id)
    values (
        code, left(reason, 1000), removed.sites, removed.devices, removed.measurements,
        metering._author(author), id
    )
    returning r.* into removed;
    return removed;
end
$$;

-- Ingest takes no lock on its tenant, so one that was under way may commit rows after the removal.
-- For an hour those are looked for, and so is what waited for the hub.
create or replace function fleet._sweep_removed()
returns bigint language plpgsql as $$
declare
    due record;
begin
    for due in
        select r.removal_id, r.former_id, r.removed_at from fleet.removed_tenant r
        where r.former_id is not null
    loop
        if exists (select from fleet.link l where l.tenant_id = due.former_id) then
            continue when exists (
                select from fleet._unsent_items u where u.tenant_id = due.former_id
            );
            perform fleet.unlink(fleet._code(due.former_id));
        end if;
        perform fleet._erase_rows(due.former_id);
        update fleet.removed_tenant r set former_id = null
        where r.removal_id = due.removal_id and due.removed_at < now() - interval '1 hour';
    end loop;
    return 0;
end
$$;
call core._register_job('fleet.sweep_removed', 'fleet._sweep_removed', '5 minutes');

create or replace function fleet.remove_tenant(
    code text, reason text, author text default null,
    out sites bigint, out devices bigint, out measurements bigint
) language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    if code = 'default' then
        raise exception 'the tenant "default" cannot be removed'
        using errcode = 'WP409', hint = 'Remove its sites with "waypost sites remove".';
    end if;
    select r.sites, r.devices, r.measurements into sites, devices, measurements
    from fleet._remove_tenant(code, metering._checked_reason(reason), author) r;
end
$$;
comment on function fleet.remove_tenant(text, text, text) is
'Deletes a tenant and every row of it for good, and returns how much of metering that was. Only '
'its line in fleet.removed_tenants stays. If it is pushed to a hub, its sites are removed there.';

create or replace function fleet.decommission_customer(
    code text, reason text default null,
    out sites bigint, out devices bigint, out measurements bigint
) language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    perform fleet._find_customer(code);
    select r.sites, r.devices, r.measurements into sites, devices, measurements
    from fleet._remove_tenant(code, reason, null) r;
end
$$;
comment on function fleet.decommission_customer(text, text) is
'Deletes a customer, its tenant and every row of theirs for good, and returns how much that was. '
'Only its lines in fleet.customer_changes and fleet.removed_tenants stay.';

create or replace view fleet.removed_tenants with (security_barrier) as
select r.code, r.removed_at, r.removed_by, r.reason, r.sites, r.devices, r.measurements
from fleet.removed_tenant r
where exists (select from core._visible_tenants v where v.tenant = 'default');
comment on view fleet.removed_tenants is
'The tenants that were removed, by whom and why. It shows to those who reach "default".';
