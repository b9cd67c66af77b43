-- What a basket's reads mean for its trips. Where evidence is weighed, a read counts only if the
-- basket was judged to be at its place. With no evidence window, every read at a door counts.

-- The devices at a door or where a label was ever read, with those places.
create or replace function tracking._watched_zones(tenant_id integer)
returns table (device_id integer, location_id integer, role text, has_labels boolean)
language plpgsql stable rows 20 as $$
begin
    return query
    select z.device_id, p.location_id, p.role, p.has_labels
    from (select distinct x.device_id, x.location_id from tracking._zones(tenant_id) x) z
    join tracking._places(tenant_id) p using (location_id)
    where p.role in ('shipping', 'returns') or p.has_labels;
end
$$;

create or replace function tracking._places(tenant_id integer)
returns table (location_id integer, role text, has_labels boolean) language sql stable as $$
    select p.location_id, (
        select r.role from tracking.location_role r
        where (r.tenant_id, r.location_id) = (_places.tenant_id, p.location_id)
    ), exists (
        select from tracking.label l
        where (l.tenant_id, l.location_id) = (_places.tenant_id, p.location_id)
        offset 0
    )
    from tracking.location p
    where p.tenant_id = _places.tenant_id
    offset 0
$$;

-- The nth basket's reads in a span that count. Their kind is shipping, returns, indoors or null.
-- Reads that tracking has yet to judge are left out: it passes them on when it has.
create or replace function tracking._sightings(
    tenant_id integer, epcs text[], sinces timestamptz[], untils timestamptz[],
    rules tracking.shipment_rules
) returns table (
    n bigint, read_at timestamptz, location_id integer, rssi real, kind text, has_labels boolean
) language sql stable as $$
    with places as materialized (select * from tracking._places(tenant_id))
    select r.n, r.read_at, r.location_id, r.rssi, case
        when p.role not in ('shipping', 'returns') or p.role is null
            then case when rules.weighs and p.role is distinct from 'outside' then 'indoors' end
        when not rules.weighs then p.role
        else coalesce((
            select case d.direction when 'out' then 'shipping' else 'returns' end
            from iot._direction_near(tenant_id, r.tag, r.device_id, r.device_at) d
        ), p.role)
    end, p.has_labels
    from tracking._reads(tenant_id, epcs, sinces, untils) r
    join places p using (location_id)
    where case
        when rules.weighs then r.location_id = (
            select j.location_id
            from tracking.asset a, tracking._place_at(a, r.read_at) j
            where (a.tenant_id, a.epc) = (_sightings.tenant_id, epcs[r.n] collate "C")
                and r.read_at <= a.last_seen_at
        )
        else rules.prefixes = '{}' or tracking._passes_filter(epcs[r.n], null, rules.prefixes)
    end
$$;

-- A basket's last sighting of some kinds before a time, and no earlier than another.
create or replace function tracking._last_sighting(
    tenant_id integer, epc text, kinds text[], before timestamptz, earliest timestamptz,
    rules tracking.shipment_rules, out at timestamptz, out kind text, out location_id integer
) language plpgsql stable as $$
declare
    span record;
begin
    for span in select * from tracking._steps_back(before, earliest) loop
        select s.read_at, s.kind, s.location_id into at, kind, location_id
        from tracking._sightings(
            tenant_id, array[epc], array[span.since], array[span.until], rules
        ) s
        where s.kind = any(kinds)
        order by s.read_at desc, s.kind desc
        limit 1;
        exit when found;
    end loop;
end
$$;

-- The labels on which a basket's reads in the three pack windows before a time can bear: those
-- read about then, at a place where it then was.
create or replace function tracking._labels_near(
    tenant_id integer, epc text, since timestamptz, span interval
) returns table (image text) language sql stable as $$
    select l.image
    from tracking.asset a
    cross join lateral (
        select * from tracking._place_at(a, since)
        union all
        select m.from_location_id from tracking.movement m
        where (m.tenant_id, m.epc) = (a.tenant_id, a.epc)
            and m.moved_at between since - 3 * span and since
    ) p
    cross join lateral (
        select x.image from tracking.label x
        where (x.tenant_id, x.location_id) = (a.tenant_id, p.location_id)
            and x.read_at between since - 2 * span and since + span
        limit 1
    ) l
    where (a.tenant_id, a.epc) = (_labels_near.tenant_id, _labels_near.epc collate "C")
$$;
