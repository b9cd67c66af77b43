call core._define_setting(
    'tracking.pack_window', 'interval', '00:00:30',
    'A basket read at a camera''s location within this of a label joins its stack.',
    min => '0', max => '1 hour', on_change => 'tracking._queue_shipments'
);
call core._define_setting(
    'tracking.pack_before', 'interval', '3 days',
    'A label belongs to a load if it is read at most this long before the ship time.',
    min => '0', max => '90 days', on_change => 'tracking._queue_shipments'
);
call core._define_setting(
    'tracking.pack_after', 'interval', '06:00:00',
    'A label belongs to a load if it is read at most this long after the ship time.',
    min => '0', max => '90 days', on_change => 'tracking._queue_shipments'
);
call core._define_setting(
    'tracking.reuse_window', 'interval', '12:00:00',
    'A load number, label or shipping door met again sooner than this is the same departure.',
    min => '1 minute', max => '90 days', on_change => 'tracking._queue_shipments'
);
call core._define_setting(
    'tracking.shortest_trip', 'interval', '00:10:00',
    'A basket that is read indoors sooner than this after a shipping door has not left, and a '
    'return this soon is an exception.',
    min => '0', max => '1 day', on_change => 'tracking._queue_shipments'
);
call core._define_setting(
    'tracking.lost_after', 'interval', '14 days',
    'A basket that has been out for longer than this is presumed lost.',
    min => '1 minute', max => '10 years'
);
call core._define_setting(
    'tracking.time_zone', 'text', '',
    'The zone of manifests whose times name none, and of the days of cycle times (else UTC).',
    on_change => 'tracking._change_time_zone'
);

create or replace function tracking._shipment_rules(tenant_id integer)
returns tracking.shipment_rules language plpgsql stable as $$
begin
    return (
        core._span_setting(tenant_id, 'tracking.pack_window'),
        core._span_setting(tenant_id, 'tracking.pack_before'),
        core._span_setting(tenant_id, 'tracking.pack_after'),
        core._span_setting(tenant_id, 'tracking.reuse_window'),
        core._span_setting(tenant_id, 'tracking.bounce_window'),
        core._setting(tenant_id, 'tracking.epc_filter')::text[],
        coalesce(nullif(core._setting(tenant_id, 'tracking.time_zone'), ''), 'UTC'),
        core._span_setting(tenant_id, 'tracking.evidence_window') > '0',
        core._span_setting(tenant_id, 'tracking.shortest_trip'),
        iot._horizon(tenant_id)
    )::tracking.shipment_rules;
end
$$;

-- Has the worker work out again what one camera saw or, with none, all shipments.
create or replace function tracking._queue_shipments(tenant_id integer, camera text default null)
returns void language sql as $$
    select core._enqueue(
        'tracking_shipments', tenant_id, jsonb_build_array(jsonb_build_object('rebuild', camera))
    )
$$;

create or replace function tracking._change_time_zone(tenant_id integer)
returns void language sql as $$
    select core._checked_time_zone(zone)
    from core._setting(tenant_id, 'tracking.time_zone') zone
    where zone <> '';

    select tracking._queue_shipments(tenant_id);
$$;

create or replace function tracking.set_location_role(tenant text, location text, role text)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    place integer;
    previous text;
begin
    if role not in ('packing', 'shipping', 'returns', 'outside') then
        raise exception 'there is no role "%"', left(role, 60)
        using errcode = 'WP400',
            hint = 'Give packing, shipping, returns or outside, or null for none.';
    end if;
    place := tracking._location_id(id, location);
    delete from tracking.location_role r where (r.tenant_id, r.location_id) = (id, place)
    returning r.role into previous;
    insert into tracking.location_role (tenant_id, location_id, role)
    select id, place, role where role is not null;
    if previous is distinct from role then
        perform tracking._queue_shipments(id);
    end if;
end
$$;
comment on function tracking.set_location_role(text, text, text) is
'Makes a location, which is created if new, a place of packing, a shipping door, a door for '
'returns or a place outside; null takes its role away. It holds for past reads too.';

create or replace view tracking.location_roles with (security_barrier) as
select v.tenant, l.name as location, r.role
from tracking.location_role r
join tracking.location l using (tenant_id, location_id)
join core._visible_tenants v using (tenant_id);
comment on view tracking.location_roles is 'The locations that have a role in shipments.';
