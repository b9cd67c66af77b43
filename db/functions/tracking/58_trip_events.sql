-- The zones of the devices that can matter to a trip: those at a door or where a label was read.
create or replace function tracking._watched_zones(tenant_id integer)
returns table (
    device_id integer, antenna smallint, since timestamptz, min_rssi real, location_id integer,
    precedence bigint, role text, has_labels boolean
) language plpgsql stable rows 20 as $$
begin
    return query
    with places as materialized (
        select z.*, (
            select nullif(r.role, 'packing') from tracking.location_role r
            where (r.tenant_id, r.location_id) = ($1, z.location_id)
        ) as role, exists (
            select from tracking.label l
            where (l.tenant_id, l.location_id) = ($1, z.location_id)
            offset 0
        ) as labels
        from tracking._zones($1) z
    )
    select
        p.device_id, p.antenna, p.since, p.min_rssi, p.location_id, p.precedence, p.role, p.labels
    from places p
    where p.device_id = any(array(
        select w.device_id from places w where w.role is not null or w.labels
    ));
end
$$;

-- Each basket's reads at watched devices from a time on, and where they were.
create or replace function tracking._watched_reads(
    tenant_id integer, epcs text[], sinces timestamptz[], prefixes text[]
) returns table (
    epc text, read_at timestamptz, location_id integer, role text, has_labels boolean
) language sql stable as $$
    select distinct on (b.epc collate "C", r.read_at, r.device_id, r.antenna)
        b.epc collate "C", r.read_at, z.location_id, z.role, z.has_labels
    from unnest(epcs, sinces) b (epc, since)
    cross join lateral (
        select x.read_at, x.device_id, x.antenna, x.rssi
        from iot.tag_read x
        where x.tenant_id = $1 and x.epc = b.epc collate "C" and x.read_at >= b.since
        offset 0
    ) r
    join tracking._watched_zones($1) z
        on z.device_id = r.device_id and coalesce(z.antenna, r.antenna) = r.antenna
        and z.since <= r.read_at and (r.rssi < z.min_rssi) is not true
    where prefixes = '{}' or tracking._passes_filter(b.epc, null, prefixes)
    order by b.epc collate "C", r.read_at, r.device_id, r.antenna, z.precedence
$$;

-- What happened to each basket from a time on: it was packed, read at a door or spoken for by a
-- person. Reads at doors start a little earlier, since they decide what the next ones mean.
--
-- A label's distance from a basket is that of the basket's nearest read. Labels within two
-- windows of each other may share a read, so of those the nearest alone has the basket.
create or replace function tracking._trip_events(
    tenant_id integer, epcs text[], sinces timestamptz[], rules tracking.shipment_rules
) returns table (epc text, at timestamptz, kind text, location_id integer, label tracking.label)
language sql stable as $$
    with reads as materialized (
        select * from tracking._watched_reads($1, epcs, array(
            select s - greatest(3 * rules.pack_window, rules.bounce_window) from unnest(sinces) s
        ), rules.prefixes)
    ), words as materialized (
        select c.epc, c.action, c.image, c.effective_at, c.correction_id
        from tracking.correction c
        where c.tenant_id = $1 and c.epc = any(epcs) and c.undone_at is null
    ), claims as (
        select distinct on (c.epc, c.image) c.*
        from (
            select
                r.epc collate "C" as epc, l.image, l.read_at, l.label,
                greatest(r.read_at - l.read_at, l.read_at - r.read_at) as distance, 0 as word
            from reads r
            cross join lateral (
                select x.image, x.read_at, x as label from tracking.label x
                where (x.tenant_id, x.location_id) = ($1, r.location_id) and x.read_at
                    between r.read_at - rules.pack_window and r.read_at + rules.pack_window
                offset 0
            ) l
            where r.has_labels
            union all
            -- A person's word beats any read, and the later word the earlier.
            select w.epc, l.image, l.read_at, l.label, case
                when w.action = 'add_basket' then w.correction_id * interval '-1 microsecond'
            end, w.correction_id
            from words w
            cross join lateral (
                select x.image, x.read_at, x as label from tracking.label x
                where (x.tenant_id, x.image) = ($1, w.image)
                offset 0
            ) l
        ) c
        order by c.epc, c.image, c.word desc, c.distance
    ), ranked as (
        select c.*, row_number() over (order by c.distance, c.read_at, c.image) as rank
        from claims c
        where c.distance is not null
    ), contested as (
        select r.*, min(r.rank) over (
            partition by r.epc order by r.read_at
            range between 2 * rules.pack_window preceding and 2 * rules.pack_window following
        ) as best
        from ranked r
    )
    select c.epc, c.read_at, 'pack', null, c.label from contested c where c.rank = c.best
    union all
    select r.epc, r.read_at, r.role, r.location_id, null from reads r where r.role is not null
    union all
    select w.epc, w.effective_at, w.action, null, null from words w where w.image is null
$$;

-- Whether a basket was read at a shipping door in the span before a time.
create or replace function tracking._was_at_door(
    tenant_id integer, epc text, moment timestamptz, span interval
) returns boolean language plpgsql stable as $$
begin
    return exists (
        select from tracking._watched_reads(tenant_id, array[epc], array[moment - span], '{}') r
        where r.role = 'shipping' and r.read_at < moment
    );
end
$$;

-- The baskets in items of [EPC, first time, last time] whose trips those reads can change, and
-- from when. That spares most reads: those elsewhere, those with no label near, and those of a
-- basket that lingers at a door. A rebuild starts at -infinity and is never spared. An item
-- whose reads are all of one device may name it last, which saves looking them up.
create or replace function tracking._baskets_of_reads(
    tenant_id integer, items jsonb, rules tracking.shipment_rules
) returns table (epc text, since timestamptz) language sql stable as $$
    with zones as materialized (
        select * from tracking._watched_zones($1)
    ), spans as materialized (
        select
            (i ->> 0) collate "C" as epc,
            (i ->> 1)::timestamptz as since, (i ->> 2)::timestamptz as until,
            (i ->> 3)::integer as device_id
        from jsonb_array_elements(items) i
        where jsonb_typeof(i) = 'array' and (
            i ->> 3 is null or (i ->> 3)::integer = any(array(select z.device_id from zones z))
        )
    ), visits as materialized (
        select
            s.epc, z.location_id, z.role, z.has_labels, min(s.since) as since, max(s.until) as until
        from spans s
        cross join lateral (
            select s.device_id where s.device_id is not null
            union all
            select distinct x.device_id from iot.tag_read x
            where s.device_id is null
                and x.tenant_id = $1 and x.epc = s.epc and x.read_at between s.since and s.until
                -- No index can serve this test, which keeps the look-up to the basket's own reads.
                and array_position((select array_agg(z.device_id) from zones z), x.device_id) > 0
            offset 0
        ) r
        cross join lateral (select * from zones x where x.device_id = r.device_id offset 0) z
        where s.since > '-infinity'
        group by s.epc, z.location_id, z.role, z.has_labels
    )
    select s.epc, s.since from spans s where s.since = '-infinity'
    union all
    select v.epc, v.since - 3 * rules.pack_window
    from visits v
    where v.has_labels and exists (
        select from tracking.label l
        where (l.tenant_id, l.location_id) = ($1, v.location_id)
            and l.read_at between v.since - rules.pack_window and v.until + rules.pack_window
        offset 0
    )
    union all
    select v.epc, v.since
    from visits v
    left join lateral (
        select x.started_at, x.door_at, x.ended_at from tracking.trip x
        where (x.tenant_id, x.epc) = ($1, v.epc)
        order by x.started_at desc
        limit 1
    ) t on true
    where v.role is not null and case v.role
        when 'returns' then t.started_at is null or t.ended_at < v.since
        else t.ended_at is null and t.door_at < v.since
            and v.until <= t.door_at + rules.reuse_window
    end is not true
$$;

-- The baskets that changed labels can win or lose, and from when.
create or replace function tracking._baskets_of_labels(
    tenant_id integer, labels tracking.label[], span interval
) returns table (epc text, since timestamptz) language sql stable as $$
    with changed as materialized (
        select distinct l.image, l.oblpn, l.location_id, l.read_at from unnest(labels) l
    ), readers as materialized (
        select distinct z.device_id, z.location_id from tracking._zones($1) z
    )
    select r.epc, c.read_at - 2 * span
    from changed c
    cross join lateral (select * from readers x where x.location_id = c.location_id offset 0) z
    cross join lateral (
        select x.epc from iot.tag_read x
        where (x.tenant_id, x.device_id) = ($1, z.device_id)
            and x.read_at between c.read_at - span and c.read_at + span
        offset 0
    ) r
    union all
    select b.epc, c.read_at - 2 * span
    from changed c
    cross join lateral (
        select t.epc from tracking.trip t
        where (t.tenant_id, t.oblpn, t.packed_at) = ($1, c.oblpn, c.read_at)
        union all
        select k.epc from tracking.correction k
        where (k.tenant_id, k.image) = ($1, c.image) and k.epc is not null
    ) b
$$;
