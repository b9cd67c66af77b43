-- What happened to the nth basket in a span: it was packed, sighted or spoken for by a person.
--
-- Labels within two windows of each other may share a read, so of those one alone has the basket:
-- the one with most evidence, which is the reads' power weighted by their nearness to the label.
-- Where evidence is not weighed, it is the one nearest to any read.
create or replace function tracking._trip_events(
    tenant_id integer, epcs text[], sinces timestamptz[], untils timestamptz[],
    rules tracking.shipment_rules
) returns table (n bigint, at timestamptz, kind text, location_id integer, label tracking.label)
language sql stable as $$
    with baskets as materialized (
        select b.*, b.since - case
            when not rules.weighs or exists (
                select from tracking._labels_near(tenant_id, b.epc, b.since, rules.pack_window)
                offset 0
            ) then 3 * rules.pack_window else '0'
        end as first_at
        from unnest(epcs, sinces, untils) with ordinality b (epc, since, until, n)
    ), reads as materialized (
        select s.*
        from (
            select
                array_agg(b.first_at order by b.n) as sinces,
                array_agg(b.until + 3 * rules.pack_window order by b.n) as untils
            from baskets b
        ) c
        cross join tracking._sightings(tenant_id, epcs, c.sinces, c.untils, rules) s
    ), words as materialized (
        select b.n, c.action, c.image, c.effective_at, c.correction_id
        from baskets b
        cross join unnest(case
            when exists (select from tracking.tag x where x.tenant_id = _trip_events.tenant_id)
            then tracking._tags_of(tenant_id, b.epc) else array[b.epc]
        end) t (tag)
        cross join lateral (
            select * from tracking.correction x
            where (x.tenant_id, x.epc) = (_trip_events.tenant_id, t.tag collate "C")
                and x.undone_at is null and x.action not in ('ignore_reads', 'retag')
            offset 0
        ) c
    ), claims as (
        select distinct on (c.n, c.image) c.*
        from (
            select r.n, l.image, l.read_at, l.label, 0 as word, case
                when rules.weighs then sum(
                    tracking._power(r.rssi) * extract(epoch from rules.pack_window - l.distance)
                )
                else -extract(epoch from min(l.distance))
            end as strength
            from reads r
            cross join lateral (
                select
                    x.image, x.read_at, x as label,
                    greatest(r.read_at - x.read_at, x.read_at - r.read_at) as distance
                from tracking.label x
                where (x.tenant_id, x.location_id) = (_trip_events.tenant_id, r.location_id)
                    and x.read_at
                    between r.read_at - rules.pack_window and r.read_at + rules.pack_window
                offset 0
            ) l
            where r.has_labels
            group by r.n, l.image, l.read_at, l.label
            union all
            select w.n, l.image, l.read_at, l.label, w.correction_id, case
                when w.action = 'add_basket' then 0
            end
            from words w
            cross join lateral (
                select x.image, x.read_at, x as label from tracking.label x
                where (x.tenant_id, x.image) = (_trip_events.tenant_id, w.image)
                offset 0
            ) l
        ) c
        order by c.n, c.image, c.word desc
    ), ranked as (
        -- A person's word beats any read, and the later word the earlier.
        select c.*, row_number() over (
            order by c.word desc, c.strength desc, c.read_at, c.image
        ) as rank
        from claims c
        where c.strength is not null
    ), contested as (
        select r.*, min(r.rank) over (
            partition by r.n order by r.read_at
            range between 2 * rules.pack_window preceding and 2 * rules.pack_window following
        ) as best
        from ranked r
    )
    select e.*
    from (
        select c.n, c.read_at, 'pack', null::integer, c.label from contested c where c.rank = c.best
        union all
        select r.n, r.read_at, r.kind, r.location_id, null from reads r where r.kind is not null
        union all
        select w.n, w.effective_at, w.action, null, null from words w where w.image is null
    ) e (n, at, kind, location_id, label)
    where e.at between sinces[e.n] and untils[e.n]
$$;

-- Whether reads from `since` to `until` at a kind of place leave a basket's last trip as it is.
create or replace function tracking._is_spared(
    trip tracking.trip, role text, since timestamptz, until timestamptz,
    rules tracking.shipment_rules
) returns boolean language sql stable as $$
    select case
        when not rules.weighs and role = 'shipping' then trip.ended_at is null
            and trip.door_at < since and until <= trip.door_at + rules.reuse_window
        when not rules.weighs then role is distinct from 'returns'
            or trip.started_at is null or trip.ended_at < since
        -- At any door, a read's direction may start a trip.
        when role in ('shipping', 'returns') then false
        else trip.started_at is null or trip.ended_at < since or (
            trip.state in ('packed', 'cancelled') and trip.started_at < since
            and trip.turned_back_at is null
        )
    end is true
$$;

-- The baskets in items of [EPC, first time, last time, device] whose trips those reads can change,
-- and from when. That spares most reads, such as those of a basket indoors with no label near.
-- An item with no device, as a rebuild's is, is never spared.
create or replace function tracking._baskets_of_reads(
    tenant_id integer, items jsonb, rules tracking.shipment_rules
) returns table (epc text, since timestamptz) language sql stable as $$
    with zones as materialized (
        select * from tracking._watched_zones(tenant_id)
    ), spans as materialized (
        select
            (i ->> 0) collate "C" as epc,
            (i ->> 1)::timestamptz as since, (i ->> 2)::timestamptz as until,
            (i ->> 3)::integer as device_id
        from jsonb_array_elements(items) i
        where jsonb_typeof(i) = 'array'
    ), visits as materialized (
        select s.*, z.location_id, z.role, z.has_labels
        from spans s
        left join zones z using (device_id)
        where s.device_id is not null and (rules.weighs or z.device_id is not null)
    )
    select s.epc, s.since - 3 * rules.pack_window from spans s where s.device_id is null
    union all
    select v.epc, v.since - 3 * rules.pack_window
    from visits v
    where v.has_labels and exists (
        select from tracking.label l
        where (l.tenant_id, l.location_id) = (_baskets_of_reads.tenant_id, v.location_id)
            and l.read_at between v.since - rules.pack_window and v.until + rules.pack_window
        offset 0
    )
    union all
    select v.epc, v.since
    from visits v
    left join lateral (
        select x as trip from tracking.trip x
        where (x.tenant_id, x.epc) = (_baskets_of_reads.tenant_id, v.epc)
        order by x.started_at desc
        limit 1
    ) t on true
    where not tracking._is_spared(t.trip, v.role, v.since, v.until, rules)
$$;

-- The baskets that changed labels can win or lose, and from when.
create or replace function tracking._baskets_of_labels(
    tenant_id integer, labels tracking.label[], span interval
) returns table (epc text, since timestamptz) language sql stable as $$
    with changed as materialized (
        select distinct l.image, l.oblpn, l.location_id, l.read_at from unnest(labels) l
    ), readers as materialized (
        select distinct z.device_id, z.location_id, k.shift
        from tracking._zones(tenant_id) z
        cross join lateral (
            select interval '0' as shift
            union all
            select x.shift from iot._clocks(tenant_id) x where x.device_id = z.device_id
        ) k
    )
    select tracking._asset_of(tenant_id, r.epc), c.read_at - 2 * span
    from changed c
    join readers z using (location_id)
    cross join lateral (
        select distinct x.epc from iot.tag_read x
        where (x.tenant_id, x.device_id) = (_baskets_of_labels.tenant_id, z.device_id)
            and x.read_at between c.read_at - z.shift - span and c.read_at - z.shift + span
    ) r
    union all
    select b.epc, c.read_at - 2 * span
    from changed c
    cross join lateral (
        select t.epc from tracking.trip t
        where (t.tenant_id, t.oblpn, t.packed_at)
            = (_baskets_of_labels.tenant_id, c.oblpn, c.read_at)
        union all
        select tracking._asset_of(_baskets_of_labels.tenant_id, k.epc) from tracking.correction k
        where (k.tenant_id, k.image) = (_baskets_of_labels.tenant_id, c.image) and k.epc is not null
    ) b
$$;
