-- Every table of Waypost's that has a tenant_id. A user's own tables are not ours to empty.
create or replace view fleet._tenant_tables as
select c.oid::regclass as relation
from pg_class c
join pg_attribute a on a.attrelid = c.oid and a.attname = 'tenant_id'
where c.relkind in ('r', 'p') and not c.relispartition and c.relnamespace in (
    select to_regnamespace(split_part(m.identity, '.', 1)) from core.managed_object m
);

-- A table that others still refer to waits for the next round.
create or replace function fleet._erase_rows(tenant_id integer)
returns void language plpgsql as $$
declare
    remaining regclass[] := array(
        select t.relation from fleet._tenant_tables t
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

create or replace function fleet.decommission_customer(
    code text, reason text default null,
    out sites bigint, out devices bigint, out measurements bigint
) language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := (fleet._find_customer(code)).tenant_id;
begin
    perform core._lock('fleet.decommission', id);
    -- This waits for the pushes in flight, and turns away those that follow.
    delete from fleet.customer_state s where s.tenant_id = id;
    select count(*) into sites from metering.site s where s.tenant_id = id;
    select count(*) into devices from metering.meter m where m.tenant_id = id;
    measurements := metering._erase_tenant(id);
    perform fleet._note_change(code, 'decommissioned', jsonb_strip_nulls(jsonb_build_object(
        'sites', sites, 'devices', devices, 'measurements', measurements,
        'reason', left(reason, 500)
    )));
    perform fleet._erase_rows(id);
end
$$;
comment on function fleet.decommission_customer(text, text) is
'Deletes a customer, its tenant and every row of theirs for good, and returns how much that was. '
'Only its lines in fleet.customer_changes stay.';
