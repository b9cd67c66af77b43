-- Camera reads as people corrected them, each at its camera's place and with the stack of its
-- OBLPN that ships nearest in time. A cancelled load comes last.
create or replace function tracking._plan_labels(
    tenant_id integer, images text[], rules tracking.shipment_rules
) returns setof tracking.label language sql stable as $$
    select
        tenant_id, c.image, c.read_at, w.oblpn,
        (
            select m.location_id
            from tracking.device_map m
            where (m.tenant_id, m.device) = (_plan_labels.tenant_id, c.device)
                and m.antenna is null and m.since <= c.read_at
            order by m.since desc
            limit 1
        ),
        s.load_id, s.destination, s.ship_at, s.status, null
    from (select distinct unnest(images) collate "C" as image) i
    cross join lateral (
        select x.image, x.oblpn, d.name as device,
            iot._true_time(_plan_labels.tenant_id, d.name, x.read_at) as read_at
        from iot.camera_read x
        join iot.device d using (tenant_id, device_id)
        where (x.tenant_id, x.image) = (_plan_labels.tenant_id, i.image)
        limit 1
    ) c
    left join lateral (
        select k.action, k.oblpn
        from tracking.correction k
        where (k.tenant_id, k.image) = (_plan_labels.tenant_id, c.image) and k.undone_at is null
            and k.action in ('relabel', 'ignore_label')
        order by k.correction_id desc
        limit 1
    ) k on true
    cross join lateral (select coalesce(k.oblpn, c.oblpn) as oblpn) w
    left join lateral (
        select x.load_id, x.destination, x.ship_at, l.status
        from tracking.stack x
        cross join lateral (
            select * from tracking.load o
            where (o.tenant_id, o.load_id) = (_plan_labels.tenant_id, x.load_id) limit 1
        ) l
        where (x.tenant_id, x.oblpn) = (_plan_labels.tenant_id, w.oblpn)
            and x.ship_at between c.read_at - rules.pack_after and c.read_at + rules.pack_before
        order by
            l.status = 'cancelled', abs(extract(epoch from x.ship_at - c.read_at)),
            x.ship_at desc, l.load_number
        limit 1
    ) s on true
    where k.action is distinct from 'ignore_label'
$$;

-- One look-up for each image. Without statistics, PostgreSQL 15 answers "= any(images)" by
-- reading all of a tenant's labels.
create or replace function tracking._find_labels(tenant_id integer, images text[])
returns table (row_id tid, label tracking.label) language sql stable as $$
    select l.*
    from (select distinct unnest(images) collate "C" as image) i
    cross join lateral (
        select x.ctid, x from tracking.label x
        where (x.tenant_id, x.image) = (_find_labels.tenant_id, i.image) limit 1
    ) l
$$;

-- Brings some labels in line with their facts. Returns those that changed, as they were and are.
create or replace function tracking._settle_labels(
    tenant_id integer, images text[], rules tracking.shipment_rules
) returns tracking.label[] language plpgsql as $$
declare
    stale tracking.label[];
    fresh tracking.label[];
begin
    with stored as materialized (
        select (f.label).* from tracking._find_labels(tenant_id, images) f
    ), planned as materialized (
        select
            p.tenant_id, p.image, p.read_at, p.oblpn, p.location_id, p.load_id, p.destination,
            p.due_at, p.load_status, (
                select l.waiting from tracking.label l
                where (l.tenant_id, l.image) = (_settle_labels.tenant_id, p.image)
            )
        from tracking._plan_labels(tenant_id, images, rules) p
    )
    select
        array(select s::tracking.label from (table stored except table planned) s),
        array(select p::tracking.label from (table planned except table stored) p)
    into stale, fresh;

    delete from tracking.label where ctid = any(array(
        select f.row_id
        from tracking._find_labels(
            _settle_labels.tenant_id, array(select s.image from unnest(stale) s)
        ) f
    ));
    insert into tracking.label (
        tenant_id, image, read_at, oblpn, location_id, load_id, destination, due_at, load_status,
        waiting
    ) select * from unnest(fresh);
    return stale || fresh;
end
$$;

create or replace function tracking._waiting_reason(label tracking.label)
returns text language sql immutable as $$
    select case
        when label.waiting = 'missing_stack'
            then format('No manifest lists %s near this time. Import it, or relabel.', label.oblpn)
        when label.location_id is null
            then 'The camera is at no location. Place it with tracking.map_device.'
        else format('No basket was read near %s. Check the reader, or add them.', label.oblpn)
    end
$$;

-- Notes what some labels wait for. Starting to wait counts as a failed attempt, as does each
-- retry in vain; a label that waits no longer leaves the dead letters.
create or replace function tracking._review_labels(
    tenant_id integer, images text[], retried text[], span interval
) returns void language plpgsql as $$
declare
    turned text[];
    waiting tracking.label[];
begin
    with judged as materialized (
        select f.row_id, case
            when l.load_id is null then 'missing_stack'
            when not exists (
                select from tracking.trip t
                where (t.tenant_id, t.oblpn) = (_review_labels.tenant_id, l.oblpn)
                    and t.load_id = l.load_id
                    and t.packed_at > l.read_at - span and t.packed_at < l.read_at + span
                offset 0
            ) then 'no_baskets'
        end as cause, l.waiting as was
        from tracking._find_labels(tenant_id, images) f, lateral (select (f.label).*) l
    ), updated as (
        update tracking.label l set waiting = j.cause
        from judged j
        where l.ctid = j.row_id and j.cause is distinct from j.was
        returning l.image
    )
    select array(select u.image from updated u) into turned;
    waiting := array(
        select f.label from tracking._find_labels(tenant_id, images) f
        where (f.label).waiting is not null
    );

    -- A new cause starts a new count of attempts.
    perform core._resolve('tracking.shipments', tenant_id, turned || array(
        select unnest(images) except select w.image from unnest(waiting) w
    ));
    perform core._fail(
        'tracking.shipments', _review_labels.tenant_id, w.image, jsonb_build_object('id', w.image),
        w.waiting || ': ' || tracking._waiting_reason(w)
    )
    from unnest(waiting) w
    where w.image in (select unnest(turned || retried));
    perform tracking._replace_exceptions(tenant_id, array(select 'label ' || unnest(images)), array(
        select (
            'label ' || w.image, w.waiting, w.image, w.read_at, tracking._waiting_reason(w),
            w.load_id, w.image, w.oblpn, null
        )::tracking.finding
        from unnest(waiting) w
    ));
end
$$;
