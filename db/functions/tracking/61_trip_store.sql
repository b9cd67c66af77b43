create or replace function tracking._count_cycles(
    tenant_id integer, stale tracking.trip[], fresh tracking.trip[]
) returns void language plpgsql as $$
begin
    insert into tracking.cycle_day as c (tenant_id, day, destination, returned, inferred, seconds)
    select
        _count_cycles.tenant_id, t.ended_on, coalesce(t.destination, ''),
        coalesce(sum(t.step) filter (where t.state = 'returned'), 0),
        coalesce(sum(t.step) filter (where t.state = 'inferred'), 0),
        coalesce(sum(t.step * extract(epoch from t.ended_at - t.shipped_at))
            filter (where t.state = 'returned'), 0)
    from (select *, -1 as step from unnest(stale) union all select *, 1 from unnest(fresh)) t
    where t.state in ('returned', 'inferred') and t.shipped_at is not null
    group by 2, 3
    on conflict on constraint cycle_day_pkey do update set
        returned = c.returned + excluded.returned, inferred = c.inferred + excluded.inferred,
        seconds = c.seconds + excluded.seconds;
end
$$;

create or replace function tracking._trip_owner(trip tracking.trip)
returns text language sql stable as $$
    select 'trip ' || trip.epc || ' ' || core._format_time(trip.started_at)
$$;

-- What is suspect about a trip.
create or replace function tracking._trip_findings(
    trip tracking.trip, rules tracking.shipment_rules
) returns setof tracking.finding language sql stable as $$
    select
        tracking._trip_owner(trip), f.kind, substr(tracking._trip_owner(trip), 6), f.at, f.detail,
        trip.load_id, null, trip.oblpn, trip.epc
    from (values
        (
            'quick_return', trip.ended_at,
            trip.ended_by = 'door' and trip.ended_at < trip.shipped_at + rules.shortest_trip,
            'The basket came back too soon after it shipped. If a door misheard, ignore its reads.'
        ), (
            'turned_back', trip.turned_back_at,
            trip.turned_back_at is not null and trip.shipped_at is null
                and (trip.ended_at is null or trip.packed_at is null),
            'The basket was read indoors just after a shipping door, so it has not left. '
            'If it has, ignore that read, or give its location the role outside.'
        )
    ) f (kind, at, applies, detail)
    where f.applies and rules.weighs
$$;

-- A trip that is open where a round stops ends, until the next round, as what is stored suggests.
create or replace function tracking._join_trip(trip tracking.trip, until timestamptz, zone text)
returns tracking.trip language plpgsql stable as $$
declare
    later tracking.trip;
begin
    select * into later from tracking.trip t
    where (t.tenant_id, t.epc) = (trip.tenant_id, trip.epc)
        and greatest(t.started_at, t.ended_at) > until
    order by t.started_at
    limit 1;
    return case
        when later.started_at > until
            then tracking._conclude_trip(trip, zone, later.started_at, 'next_trip')
        else tracking._conclude_trip(
            trip, zone, later.ended_at, later.ended_by, later.end_location_id
        )
    end;
end
$$;

-- Brings each basket's trips in a span in line with its events. Returns the trips that changed,
-- as they were and as they are.
create or replace function tracking._settle_trips(
    tenant_id integer, epcs text[], sinces timestamptz[], untils timestamptz[],
    rules tracking.shipment_rules, out stale tracking.trip[], out fresh tracking.trip[]
) language plpgsql as $$
declare
    last integer := cardinality(epcs);
    stored tracking.trip[] := array(
        select t.trip
        from unnest(epcs, sinces, untils) b (epc, since, until)
        cross join lateral (
            select x as trip, x.ended_at from tracking.trip x
            where (x.tenant_id, x.epc) = (_settle_trips.tenant_id, b.epc collate "C")
                and x.started_at between b.since and b.until
            union all (
                select x, x.ended_at from tracking.trip x
                where (x.tenant_id, x.epc) = (_settle_trips.tenant_id, b.epc collate "C")
                    and x.started_at < b.since
                order by x.started_at desc
                limit 1
            )
        ) t
        where (t.ended_at < b.since) is not true
    );
    folded tracking.trip[] := array(
        select case
            when f.ended_at is null and f.epc = epcs[last] and untils[last] < 'infinity'
            then tracking._join_trip(f, untils[last], rules.time_zone) else f
        end
        from tracking._fold_trips(tenant_id, epcs, sinces, untils, stored, rules) f
    );
begin
    select
        array_agg(s) filter (where s.epc is not null),
        array_agg(f) filter (where f.epc is not null)
    into stale, fresh
    from unnest(stored) s
    full join unnest(folded) f on (f.epc, f.started_at) = (s.epc, s.started_at)
    where s is distinct from f;

    delete from tracking.trip where ctid = any(array(
        select (
            select t.ctid from tracking.trip t
            where (t.tenant_id, t.epc, t.started_at)
                = (_settle_trips.tenant_id, s.epc, s.started_at)
        )
        from unnest(stale) s
    ));
    insert into tracking.trip (
        tenant_id, epc, started_at, packed_at, image, oblpn, pack_location_id, load_id, destination,
        due_at, load_status, door_at, door_location_id, written_off_at, ended_at, ended_by,
        end_location_id, shipped_at, state, ended_on, turned_back_at
    ) select * from unnest(fresh);
    perform tracking._count_cycles(tenant_id, stale, fresh);
    perform tracking._replace_exceptions(
        tenant_id,
        array(
            select 'basket ' || t.epc from unnest(stale) t
            where t.oblpn is null and t.state = 'shipped'
            union all
            select tracking._trip_owner(t) from unnest(stored) t
            where t.ended_at is not null or t.turned_back_at is not null
        ),
        array(
            select (
                'basket ' || t.epc, 'unlabelled', t.epc || ' ' || core._format_time(t.started_at),
                t.started_at, 'The basket left in no stack. Add it to one.', null, null, null, t.epc
            )::tracking.finding
            from unnest(fresh) t
            where t.oblpn is null and t.state = 'shipped'
            union all
            select f from unnest(folded) t, tracking._trip_findings(t, rules) f
        )
    );
end
$$;
