-- The listings of some load numbers, ranked: the highest is the latest word. One without a ship
-- time, as in Oracle's detail files, borrows that of its header: the listing in the same file,
-- else in the file of the matching name, else the one issued nearest to it.
create or replace function tracking._listings(tenant_id integer, numbers text[], span interval)
returns table (listing iot.listing, ship_at timestamptz, rank bigint) language sql stable as $$
    select
        l,
        coalesce(l.ship_at, (
            select h.ship_at
            from iot.listing h
            cross join lateral (
                select * from iot.file x
                where (x.tenant_id, x.file_id) = (_listings.tenant_id, h.file_id) limit 1
            ) g
            where (h.tenant_id, h.load_number) = (l.tenant_id, l.load_number)
                and h.issued_at > l.issued_at - span and h.issued_at < l.issued_at + span
                and h.ship_at is not null
            order by
                h.file_id <> l.file_id, upper(g.name) <> replace(upper(f.name), 'OBS', 'OBL'),
                abs(extract(epoch from h.issued_at - l.issued_at)), h.ship_at desc
            limit 1
        )),
        row_number() over (
            order by l.revision, l.issued_at, f.written_at, f.digest collate "C", l.ship_at desc
        )
    from iot.listing l
    cross join lateral (
        select * from iot.file x where (x.tenant_id, x.file_id) = (l.tenant_id, l.file_id) limit 1
    ) f
    where l.tenant_id = _listings.tenant_id and l.load_number = any(numbers)
$$;

-- The loads that some numbers stand for. Listings whose ship times follow one another within the
-- span are versions of one load, and each field is that of the latest version to give it.
create or replace function tracking._plan_loads(tenant_id integer, numbers text[], span interval)
returns setof tracking.load_plan language sql stable as $$
    with dated as (
        select
            (x.listing).*, x.ship_at as at, x.rank,
            x.ship_at - lag(x.ship_at) over (
                partition by (x.listing).load_number order by x.ship_at
            ) >= span as is_reuse
        from tracking._listings(tenant_id, numbers, span) x
        where x.ship_at is not null
    ), numbered as (
        select d.*, count(*) filter (where d.is_reuse) over (
            partition by d.load_number order by d.at
        ) as use
        from dated d
    ), versions as (
        select n.*, first_value(n.file_id) over (
            partition by n.load_number, n.use order by n.stacks is null, n.rank desc
        ) as stacks_file_id
        from numbered n
    ), loads as (
        select
            load_number, min(at) as first_at, max(at) as last_at,
            (array_agg(ship_at order by rank desc) filter (where ship_at is not null))[1]
                as ship_at,
            (array_agg(status order by rank desc) filter (where status is not null))[1] as status,
            (array_agg(destination order by rank desc) filter (where destination is not null))[1]
                as destination,
            (array_agg(trailer order by rank desc) filter (where trailer is not null))[1]
                as trailer,
            (array_agg(declared_stacks order by rank desc) filter (where ship_at is not null))[1]
                as declared_stacks,
            (array_agg(file_id order by rank desc))[1] as file_id,
            array_agg(listing_id order by listing_id) filter (where file_id = stacks_file_id) as ids
        from versions
        group by load_number, use
    )
    select
        (
            select min(o.load_id) from tracking.load o
            where (o.tenant_id, o.load_number) = (_plan_loads.tenant_id, l.load_number)
                and o.first_ship_at between l.first_at and l.last_at
        ),
        l.load_number, l.first_at, l.ship_at,
        coalesce((
            select case c.action when 'ship_load' then 'shipped' else 'cancelled' end
            from tracking.correction c
            where (c.tenant_id, c.load_number) = (_plan_loads.tenant_id, l.load_number)
                and c.undone_at is null and c.effective_at between l.first_at and l.last_at
            order by c.correction_id desc
            limit 1
        ), l.status, 'planned'),
        l.destination, l.trailer, l.declared_stacks, l.file_id, l.ids
    from loads l
$$;

create or replace function tracking._add_loads(tenant_id integer, plans tracking.load_plan[])
returns bigint[] language plpgsql as $$
declare
    ids bigint[];
begin
    with loads as (
        insert into tracking.load as l (
            tenant_id, load_id, load_number, first_ship_at, ship_at, status, destination, trailer,
            declared_stacks, file_id, listing_ids
        )
        select
            tenant_id,
            coalesce(p.load_id, nextval(pg_get_serial_sequence('tracking.load', 'load_id'))),
            p.load_number, p.first_ship_at, p.ship_at, p.status, p.destination, p.trailer,
            p.declared_stacks, p.file_id, p.listing_ids
        from unnest(plans) p
        returning l.*
    ), stacks as (
        insert into tracking.stack (
            tenant_id, load_id, oblpn, ship_at, destination, baskets_expected
        )
        select
            _add_loads.tenant_id, l.load_id, s.oblpn, l.ship_at,
            coalesce(min(s.destination collate "C"), l.destination collate "C"), max(s.baskets)
        from loads l
        cross join unnest(l.listing_ids) i (listing_id)
        cross join lateral (
            select * from iot.listing y
            where (y.tenant_id, y.listing_id) = (_add_loads.tenant_id, i.listing_id)
            offset 0
        ) x
        cross join jsonb_to_recordset(x.stacks)
            s (oblpn text, destination text, baskets integer, cancelled boolean)
        -- A cancelled load keeps its stacks; a stack that is cancelled alone leaves its load.
        where not s.cancelled or x.status = 'cancelled'
        group by l.load_id, l.ship_at, l.destination, s.oblpn
    )
    select array(select l.load_id from loads l) into ids;
    return ids;
end
$$;

create or replace function tracking._review_listings(
    tenant_id integer, numbers text[], span interval
) returns void language sql as $$
    select tracking._replace_exceptions(tenant_id, array(
        select 'number ' || unnest(numbers)
    ), array(
        select (
            'number ' || l.load_number, 'missing_ship_time', l.load_number || ' ' || f.digest,
            max(l.issued_at),
            format(
                '%s lists load %s without a ship time. Import its header file.',
                min(f.name collate "C"), l.load_number
            ),
            null, null, null, null
        )::tracking.finding
        from tracking._listings(tenant_id, numbers, span) x
        cross join lateral (select (x.listing).*) l
        cross join lateral (
            select * from iot.file y
            where (y.tenant_id, y.file_id) = (_review_listings.tenant_id, l.file_id) limit 1
        ) f
        where x.ship_at is null
        group by l.load_number, f.digest
    ))
$$;

-- Brings the loads of some numbers in line with their listings. Returns those that changed, and
-- their stacks as they were and as they are.
create or replace function tracking._settle_loads(
    tenant_id integer, numbers text[], span interval,
    out load_ids bigint[], out stacks tracking.stack[]
) language plpgsql as $$
declare
    plans tracking.load_plan[];
    stale bigint[];
    states text[];
begin
    with planned as materialized (
        select * from tracking._plan_loads(tenant_id, numbers, span)
    ), stored as materialized (
        select
            l.load_id, l.load_number, l.first_ship_at, l.ship_at, l.status, l.destination,
            l.trailer, l.declared_stacks, l.file_id, l.listing_ids
        from tracking.load l
        where l.tenant_id = _settle_loads.tenant_id and l.load_number = any(numbers)
    )
    select
        array(select p::tracking.load_plan from (table planned except table stored) p),
        array(select s.load_id from (table stored except table planned) s)
    into plans, stale;

    stacks := array(
        select s from tracking.stack s
        where s.tenant_id = _settle_loads.tenant_id and s.load_id = any(stale)
    );
    with gone as (
        delete from tracking.load l
        where l.tenant_id = _settle_loads.tenant_id and l.load_id = any(stale)
        returning l.state
    )
    select array(select g.state from gone g) into states;
    load_ids := tracking._add_loads(tenant_id, plans) || stale;
    stacks := stacks || array(
        select s from tracking.stack s
        where s.tenant_id = _settle_loads.tenant_id and s.load_id = any(load_ids)
    );
    perform tracking._count(
        tenant_id, 'load', states, array_fill('planned'::text, array[cardinality(plans)])
    );
    perform tracking._review_listings(tenant_id, numbers, span);
end
$$;
