-- A trip as it stood just before a time. Where evidence is weighed, it is at or through a door if
-- that is where it was last sighted. A label before the horizon may still change its load.
create or replace function tracking._rewind_trip(
    trip tracking.trip, since timestamptz, rules tracking.shipment_rules
) returns tracking.trip language plpgsql stable as $$
declare
    last record;
begin
    if trip.packed_at >= since then
        trip := tracking._label_trip(trip, null);
    elsif trip.packed_at < rules.horizon then
        trip := tracking._label_trip(trip, coalesce((
            select l from tracking.label l
            where (l.tenant_id, l.image, l.read_at) = (trip.tenant_id, trip.image, trip.packed_at)
        ), (
            trip.tenant_id, trip.image, trip.packed_at, trip.oblpn, trip.pack_location_id,
            trip.load_id, trip.destination, trip.due_at, trip.load_status, null
        )::tracking.label));
    end if;
    if trip.door_at >= since or (trip.door_at is null and trip.turned_back_at is not null) then
        trip.door_at := null;
        trip.door_location_id := null;
        if rules.weighs then
            last := tracking._last_sighting(
                trip.tenant_id, trip.epc, '{shipping,indoors}', since, trip.started_at, rules
            );
            if last.kind = 'shipping' then
                trip.door_at := last.at;
                trip.door_location_id := last.location_id;
            end if;
        end if;
    end if;
    if trip.turned_back_at >= since then
        trip.turned_back_at := null;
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
        null, null, null, null, null, null, trip.turned_back_at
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
        when trip.shipped_at is null and (
            ended_at <= trip.due_at or trip.load_status = 'cancelled' or trip.packed_at is null
        ) then 'unpacked'
        else 'returned'
    end;
    return trip;
end
$$;

-- Goes through each basket's events in a span, starting with the trip that it was then on, and
-- returns that trip and the later ones, the last as it stands at the span's end.
create or replace function tracking._fold_trips(
    tenant_id integer, epcs text[], sinces timestamptz[], untils timestamptz[],
    stored tracking.trip[], rules tracking.shipment_rules
) returns setof tracking.trip language plpgsql stable as $$
declare
    e record;
    trip tracking.trip;
    last_door_at timestamptz;
    last_return_at timestamptz;
    starts boolean;
    ends text;
begin
    for e in
        select * from (
            select
                b.n, null as at, null as kind, null as location_id, null::tracking.label as label,
                s as resumed
            from unnest(epcs, sinces) with ordinality b (epc, since, n)
            left join unnest(stored) s on s.epc = b.epc and s.started_at < b.since
            union all
            select v.*, null from tracking._trip_events(tenant_id, epcs, sinces, untils, rules) v
        ) x
        order by
            x.n, x.at nulls first,
            array_position('{returns,return_basket,pack,indoors,shipping,write_off}', x.kind),
            x.location_id
    loop
        starts := false;
        ends := null;
        if e.kind is null then
            if trip.epc is not null then
                return next tracking._conclude_trip(trip, rules.time_zone);
            end if;
            trip := tracking._rewind_trip(e.resumed, sinces[e.n], rules);
            last_door_at := null;
            last_return_at := null;
        elsif e.kind in ('returns', 'return_basket') then
            ends := case e.kind when 'returns' then 'door' else 'correction' end;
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
        elsif e.kind = 'indoors' then
            if trip.door_at is not null
                and e.at < greatest(trip.door_at + rules.shortest_trip, trip.due_at)
            then
                -- It was only near the door, and stays in its stack if it has one.
                trip.door_at := null;
                trip.door_location_id := null;
                trip.turned_back_at := coalesce(trip.turned_back_at, e.at);
                ends := case when trip.packed_at is null then 'indoors' end;
            elsif trip.door_at is not null or trip.written_off_at is not null or (
                -- A lorry may leave hours after the time on its manifest.
                trip.load_status = 'shipped'
                and e.at > greatest(trip.due_at, trip.packed_at) + rules.reuse_window
            ) then
                ends := 'indoors';
            end if;
        elsif trip.epc is null then
            -- A basket at the door for returns may be heard by the next door too.
            last_return_at := coalesce(last_return_at, (tracking._last_sighting(
                tenant_id, epcs[e.n], '{returns}', sinces[e.n], e.at - rules.bounce_window, rules
            )).at, '-infinity');
            starts := e.at >= last_return_at + rules.bounce_window;
        elsif (trip.door_at is not null or trip.load_status <> 'planned') and e.at
            > greatest(trip.started_at, trip.door_at, trip.due_at, last_door_at)
                + rules.reuse_window
        then
            starts := rules.weighs or (tracking._last_sighting(
                tenant_id, trip.epc, '{shipping}', e.at, e.at - rules.reuse_window, rules
            )).at is null;
        end if;

        if (starts or ends is not null) and trip.epc is not null then
            return next tracking._conclude_trip(
                trip, rules.time_zone, e.at, coalesce(ends, 'next_trip'),
                case when not starts then e.location_id end
            );
            trip := null;
        end if;
        if starts then
            trip := null;
            trip.tenant_id := tenant_id;
            trip.epc := epcs[e.n];
            trip.started_at := e.at;
            trip := tracking._label_trip(trip, e.label);
        end if;
        if e.kind = 'returns' then
            last_return_at := e.at;
        elsif e.kind = 'shipping' and trip.epc is not null then
            -- A basket that lingers has left when the door last reads it.
            if rules.weighs or trip.door_at is null then
                trip.door_at := e.at;
                trip.door_location_id := e.location_id;
            end if;
            last_door_at := case when not rules.weighs then e.at end;
        end if;
    end loop;
    if trip.epc is not null then
        return next tracking._conclude_trip(trip, rules.time_zone);
    end if;
end
$$;
