-- A trip as it stood just before a time.
create or replace function tracking._rewind_trip(trip tracking.trip, since timestamptz)
returns tracking.trip language plpgsql immutable as $$
begin
    if trip.packed_at >= since then
        trip := tracking._label_trip(trip, null);
    end if;
    if trip.door_at >= since then
        trip.door_at := null;
        trip.door_location_id := null;
    end if;
    if trip.written_off_at >= since then
        trip.written_off_at := null;
    end if;
    trip.ended_at := null;
    trip.ended_by := null;
    trip.end_location_id := null;
    return trip;
end
$$;

create or replace function tracking._label_trip(trip tracking.trip, label tracking.label)
returns tracking.trip language sql immutable as $$
    select (
        trip.tenant_id, trip.epc, trip.started_at,
        label.read_at, label.image, label.oblpn, label.location_id,
        label.load_id, label.destination, label.due_at, label.load_status,
        trip.door_at, trip.door_location_id, trip.written_off_at,
        null, null, null, null, null, null
    )::tracking.trip
$$;

-- Ends a trip, or with null arguments leaves it open, and fills in what follows from its facts.
-- The manifest's word ships only a basket that was still in its stack at the ship time.
create or replace function tracking._conclude_trip(
    trip tracking.trip, zone text,
    ended_at timestamptz default null, ended_by text default null, location_id integer default null
) returns tracking.trip language plpgsql stable as $$
begin
    trip.ended_at := ended_at;
    trip.ended_by := ended_by;
    trip.end_location_id := location_id;
    trip.ended_on := (ended_at at time zone zone)::date;
    trip.shipped_at := case
        when trip.door_at is not null then greatest(trip.door_at, trip.packed_at)
        when trip.load_status = 'shipped' and (ended_at <= trip.due_at) is not true
            then greatest(trip.due_at, trip.packed_at)
    end;
    trip.state := case
        when ended_at is null then case
            when trip.written_off_at is not null then 'written_off'
            when trip.shipped_at is not null then 'shipped'
            when trip.load_status = 'cancelled' then 'cancelled'
            else 'packed'
        end
        when ended_by = 'next_trip'
            then case when trip.shipped_at is null then 'unpacked' else 'inferred' end
        when trip.shipped_at is null and (ended_at <= trip.due_at or trip.load_status = 'cancelled')
            then 'unpacked'
        else 'returned'
    end;
    return trip;
end
$$;

-- Goes through each basket's events from a time on, starting with the trip that it was then on,
-- and returns that trip and all later ones.
create or replace function tracking._fold_trips(
    tenant_id integer, epcs text[], sinces timestamptz[], stored tracking.trip[],
    rules tracking.shipment_rules
) returns setof tracking.trip language plpgsql stable as $$
declare
    e record;
    trip tracking.trip;
    since timestamptz;
    last_door_at timestamptz;
    last_return_at timestamptz;
    starts boolean;
begin
    for e in
        select * from (
            select
                b.epc collate "C" as epc, null as at, null as kind, null as location_id,
                null::tracking.label as label, b.since, s as resumed
            from unnest(epcs, sinces) b (epc, since)
            left join unnest(stored) s on s.epc = b.epc and s.started_at < b.since
            union all
            select v.epc collate "C", v.at, v.kind, v.location_id, v.label, null, null
            from tracking._trip_events(tenant_id, epcs, sinces, rules) v
        ) x
        order by
            x.epc, x.at nulls first,
            array_position('{returns,return_basket,pack,shipping,write_off}', x.kind), x.location_id
    loop
        starts := false;
        if e.kind is null then
            if trip.epc is not null then
                return next tracking._conclude_trip(trip, rules.time_zone);
            end if;
            since := e.since;
            trip := tracking._rewind_trip(e.resumed, since);
            last_door_at := '-infinity';
            last_return_at := '-infinity';
        elsif e.at < since then
            null;
        elsif e.kind in ('returns', 'return_basket') and trip.epc is not null then
            return next tracking._conclude_trip(
                trip, rules.time_zone, e.at,
                case e.kind when 'returns' then 'door' else 'correction' end, e.location_id
            );
            trip := null;
        elsif e.kind = 'write_off' then
            trip.written_off_at := coalesce(trip.written_off_at, e.at);
        elsif e.kind = 'pack' then
            if trip.packed_at is null and e.at < trip.started_at + rules.bounce_window then
                -- The door's reader saw the stack a moment before the camera did.
                trip := tracking._label_trip(trip, e.label);
            else
                -- A second picture of the same stack is no new trip.
                starts := (
                    trip.oblpn = (e.label).oblpn and e.at < trip.packed_at + rules.reuse_window
                    and trip.load_id is not distinct from (e.label).load_id
                ) is not true;
            end if;
        elsif e.kind = 'shipping' then
            if trip.epc is null then
                -- A basket at the door for returns may be heard by the next door too.
                starts := e.at >= last_return_at + rules.bounce_window;
            elsif (trip.door_at is not null or trip.load_status <> 'planned') and e.at
                > greatest(trip.started_at, trip.door_at, trip.due_at, last_door_at)
                    + rules.reuse_window
            then
                starts := not tracking._was_at_door(tenant_id, e.epc, e.at, rules.reuse_window);
            end if;
        end if;

        if starts then
            if trip.epc is not null then
                return next tracking._conclude_trip(trip, rules.time_zone, e.at, 'next_trip');
            end if;
            trip := null;
            trip.tenant_id := tenant_id;
            trip.epc := e.epc;
            trip.started_at := e.at;
            trip := tracking._label_trip(trip, e.label);
        end if;
        if e.kind = 'shipping' then
            last_door_at := e.at;
            if trip.door_at is null and e.at >= since then
                trip.door_at := e.at;
                trip.door_location_id := e.location_id;
            end if;
        elsif e.kind = 'returns' then
            last_return_at := e.at;
        end if;
    end loop;
    if trip.epc is not null then
        return next tracking._conclude_trip(trip, rules.time_zone);
    end if;
end
$$;

create or replace function tracking._count_cycles(
    tenant_id integer, stale tracking.trip[], fresh tracking.trip[]
) returns void language plpgsql as $$
#variable_conflict use_variable
begin
    insert into tracking.cycle_day as c
    select
        tenant_id, t.ended_on, coalesce(t.destination, ''),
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

-- Brings each basket's trips from a time on in line with its events. Returns the trips that
-- changed, as they were and as they are.
create or replace function tracking._settle_trips(
    tenant_id integer, epcs text[], sinces timestamptz[], rules tracking.shipment_rules,
    out stale tracking.trip[], out fresh tracking.trip[]
) language plpgsql as $$
#variable_conflict use_variable
declare
    stored tracking.trip[] := array(
        select t.trip
        from unnest(epcs, sinces) b (epc, since)
        cross join lateral (
            select x as trip, x.ended_at from tracking.trip x
            where (x.tenant_id, x.epc) = (tenant_id, b.epc collate "C") and x.started_at >= b.since
            union all (
                select x, x.ended_at from tracking.trip x
                where (x.tenant_id, x.epc) = (tenant_id, b.epc collate "C")
                    and x.started_at < b.since
                order by x.started_at desc
                limit 1
            )
        ) t
        where (t.ended_at < b.since) is not true
    );
begin
    with folded as materialized (
        select f from tracking._fold_trips(tenant_id, epcs, sinces, stored, rules) f
    )
    select
        array_agg(s) filter (where s.epc is not null),
        array_agg(n.f) filter (where (n.f).epc is not null)
    into stale, fresh
    from unnest(stored) s
    full join folded n on ((n.f).epc, (n.f).started_at) = (s.epc, s.started_at)
    where s is distinct from n.f;

    delete from tracking.trip where ctid = any(array(
        select (
            select t.ctid from tracking.trip t
            where (t.tenant_id, t.epc, t.started_at) = (tenant_id, s.epc, s.started_at)
        )
        from unnest(stale) s
    ));
    insert into tracking.trip select * from unnest(fresh);
    perform tracking._count_cycles(tenant_id, stale, fresh);
    perform tracking._replace_exceptions(
        tenant_id,
        array(
            select 'basket ' || t.epc from unnest(stale) t
            where t.oblpn is null and t.state = 'shipped'
        ),
        array(
            select (
                'basket ' || t.epc, 'unlabelled', t.epc || ' ' || core._format_time(t.started_at),
                t.started_at, 'The basket left in no stack. Add it to one.', null, null, null, t.epc
            )::tracking.finding
            from unnest(fresh) t
            where t.oblpn is null and t.state = 'shipped'
        )
    );
end
$$;
