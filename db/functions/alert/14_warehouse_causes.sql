create or replace function alert._find_silent_reader(tenants text[])
returns setof alert.cause language sql stable as $$
    select
        h.tenant, h.device,
        format(
            case h.status
                when 'offline' then 'The reader %s went offline at %s.'
                when 'quiet' then 'The reader %s has sent nothing since %s.'
                else 'All that the reader %s sends is rejected.'
            end, h.device, alert._when(h.last_heard_at)
        ),
        null::float8, case when h.status = 'rejected' then h.last_read_at else h.last_heard_at end,
        true
    from iot.reader_health h
    where h.tenant = any(tenants) and h.status in ('offline', 'quiet', 'rejected')
$$;

create or replace function alert._find_silent_beacon(tenants text[])
returns setof alert.cause language sql stable as $$
    select
        t.code, u.hardware_id,
        format(
            'No scan has reported the beacon %s %s.', u.hardware_id,
            coalesce('since ' || alert._when(u.last_seen_at), 'yet')
        ),
        null::float8, u.last_seen_at, true
    from core.tenant t
    join beacon._vital_signs u using (tenant_id)
    where t.code = any(tenants) and u.is_silent
$$;

create or replace function alert._find_low_battery(tenants text[])
returns setof alert.cause language sql stable as $$
    select
        t.code, u.hardware_id,
        format(
            'The battery of the beacon %s is low: %s.', u.hardware_id,
            concat_ws(', ', u.battery_percent || '%', u.battery_mv || ' mV')
        ),
        null::float8, null::timestamptz, true
    from core.tenant t
    join beacon._vital_signs u using (tenant_id)
    where t.code = any(tenants) and u.has_low_battery
$$;

-- It lasts until the load's exceptions are mended or dismissed. A load number may be used again,
-- so the subject has the time as well.
create or replace function alert._find_short_load(tenants text[])
returns setof alert.cause language sql stable as $$
    select
        t.code, l.load_number || ' ' || alert._when(l.first_ship_at),
        string_agg(e.detail, ' ' order by e.kind), null::float8, min(l.shipped_at), true
    from core.tenant t
    join tracking.exception e using (tenant_id)
    join tracking.load l using (tenant_id, load_id)
    where t.code = any(tenants) and not e.dismissed
        and e.kind in ('stacks_not_seen', 'left_behind', 'basket_count')
        and (e.kind <> 'basket_count' or exists (
            select from tracking.stack s
            where (s.tenant_id, s.load_id) = (l.tenant_id, l.load_id)
                and s.baskets_seen between 1 and s.baskets_expected - 1
        ))
    group by 1, 2
$$;

create or replace function alert._find_overdue_baskets(tenants text[])
returns setof alert.cause language sql stable as $$
    select
        o.tenant, coalesce(o.destination, ''),
        format(
            'Baskets are overdue at %s: %s. The first left at %s.',
            coalesce(min(o.destination), 'an unknown destination'), sum(o.presumed_lost),
            alert._when(min(o.oldest_shipped_at))
        ),
        sum(o.presumed_lost)::float8, min(o.oldest_shipped_at), true
    from tracking.outstanding_by_destination o
    where o.tenant = any(tenants) and o.presumed_lost > 0
    group by 1, 2
$$;
