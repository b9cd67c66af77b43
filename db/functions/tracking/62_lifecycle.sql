create or replace function tracking._recount_stacks(
    tenant_id integer, load_ids bigint[], oblpns text[], rules tracking.shipment_rules
) returns void language plpgsql as $$
begin
    update tracking.stack s set (
        baskets_seen, baskets_shipped, baskets_returned, baskets_written_off, baskets_outstanding,
        packed_at, shipped_at
    ) = (
        select
            count(*), count(*) filter (where t.shipped_at is not null or t.state = 'returned'),
            count(*) filter (where t.state in ('returned', 'inferred')),
            count(*) filter (where t.state = 'written_off'),
            count(*) filter (where t.state = 'shipped'), min(t.packed_at), min(t.shipped_at)
        from tracking.trip t
        where (t.tenant_id, t.oblpn) = (_recount_stacks.tenant_id, s.oblpn)
            and t.load_id = s.load_id
            and t.packed_at between s.ship_at - rules.pack_before and s.ship_at + rules.pack_after
            and t.state <> 'unpacked'
    )
    where s.ctid = any(array(
        select (
            select x.ctid from tracking.stack x
            where (x.tenant_id, x.load_id, x.oblpn)
                = (_recount_stacks.tenant_id, k.load_id, k.oblpn collate "C")
        )
        from unnest(load_ids, oblpns) k (load_id, oblpn)
    ));
end
$$;

create or replace function tracking._load_findings(load tracking.load)
returns setof tracking.finding language sql stable as $$
    select
        'load ' || load.load_id, f.kind, load.load_number || ' ' || core._format_time(load.ship_at),
        load.ship_at, format(f.detail, load.load_number, f.count), load.load_id, null, null, null
    from (select load.state in ('shipped', 'partly_returned', 'returned') as has_left) l
    cross join lateral (values
        (
            'stacks_not_seen', l.has_left, load.stacks - load.stacks_seen,
            'Load %s has left, and no basket was seen in %s of its stacks.'
        ), (
            'basket_count', l.has_left, load.stacks_miscounted,
            'Load %s has left with more or fewer baskets than listed in %s of its stacks.'
        ), (
            'left_behind', l.has_left, load.baskets_seen - load.baskets_shipped,
            'Load %s has left, and no door read %s of its baskets.'
        ), (
            'shipped_after_cancel', load.state = 'cancelled', load.baskets_shipped,
            'Load %s is cancelled, but %s of its baskets left.'
        ), (
            'stack_count', load.state <> 'cancelled', abs(load.declared_stacks - load.stacks),
            'The stacks listed for load %s differ by %s from the number that its file declares.'
        )
    ) f (kind, applies, count, detail)
    where f.applies and f.count > 0
$$;

-- Adds up some loads from their stacks, and gives each the state that follows.
create or replace function tracking._recount_loads(tenant_id integer, load_ids bigint[])
returns void language plpgsql as $$
declare
    before text[] := array(
        select l.state from tracking.load l
        where l.tenant_id = _recount_loads.tenant_id and l.load_id = any(load_ids)
    );
    loads tracking.load[];
begin
    with counted as (
        update tracking.load l set (
            stacks, stacks_seen, stacks_miscounted, baskets_expected, baskets_seen, baskets_shipped,
            baskets_returned, baskets_written_off, baskets_outstanding, shipped_at, state
        ) = (
            select
                c.stacks, c.stacks_seen, c.miscounted, c.expected, c.seen, c.shipped, c.returned,
                c.written_off, c.outstanding,
                coalesce(c.shipped_at, case when l.status = 'shipped' then l.ship_at end),
                case
                    when l.status = 'cancelled' then 'cancelled'
                    when c.returned > 0 and c.returned + c.written_off = c.seen then 'returned'
                    when c.returned > 0 then 'partly_returned'
                    when c.shipped > 0 or l.status = 'shipped' then 'shipped'
                    when c.stacks > 0 and c.stacks_seen = c.stacks then 'packed'
                    else 'planned'
                end
            from (
                select
                    count(*) as stacks, count(*) filter (where s.baskets_seen > 0) as stacks_seen,
                    count(*) filter (where s.baskets_seen not in (0, s.baskets_expected))
                        as miscounted,
                    sum(s.baskets_expected) as expected, coalesce(sum(s.baskets_seen), 0) as seen,
                    coalesce(sum(s.baskets_shipped), 0) as shipped,
                    coalesce(sum(s.baskets_returned), 0) as returned,
                    coalesce(sum(s.baskets_written_off), 0) as written_off,
                    coalesce(sum(s.baskets_outstanding), 0) as outstanding,
                    min(s.shipped_at) as shipped_at
                from tracking.stack s
                where (s.tenant_id, s.load_id) = (_recount_loads.tenant_id, l.load_id)
            ) c
        )
        where l.tenant_id = _recount_loads.tenant_id and l.load_id = any(load_ids)
        returning l as load
    )
    select array(select c.load from counted c) into loads;

    perform tracking._count(tenant_id, 'load', before, array(select l.state from unnest(loads) l));
    perform tracking._replace_exceptions(
        tenant_id, array(select 'load ' || unnest(load_ids)),
        array(select f from unnest(loads) l, tracking._load_findings(l) f)
    );
end
$$;
