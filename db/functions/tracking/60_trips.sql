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

create or replace function tracking._start_trip(
    tenant_id integer, epc text, at timestamptz, label tracking.label
) returns tracking.trip language plpgsql immutable as $$
declare
    trip tracking.trip;
begin
    trip.tenant_id := tenant_id;
    trip.epc := epc;
    trip.started_at := at;
    return tracking._label_trip(trip, label);
end
$$;

-- A second picture of the same stack is no new trip.
create or replace function tracking._is_same_stack(
    trip tracking.trip, at timestamptz, label tracking.label, rules tracking.shipment_rules
) returns boolean language sql stable as $$
    select (
        trip.oblpn = label.oblpn and at < trip.packed_at + rules.reuse_window
        and trip.load_id is not distinct from label.load_id
    ) is true
$$;

-- Whether a basket that is read indoors at this time was only near the shipping door.
create or replace function tracking._turns_back(
    trip tracking.trip, at timestamptz, rules tracking.shipment_rules
) returns boolean language sql stable as $$
    select trip.door_at is not null
        and at < greatest(trip.door_at + rules.shortest_trip, trip.due_at)
$$;

-- Whether a basket had left by this time. A lorry may leave hours after the time on its manifest.
create or replace function tracking._has_left(
    trip tracking.trip, at timestamptz, rules tracking.shipment_rules
) returns boolean language sql stable as $$
    select trip.door_at is not null or trip.written_off_at is not null or (
        trip.load_status = 'shipped'
        and at > greatest(trip.due_at, trip.packed_at) + rules.reuse_window
    )
$$;

-- Whether a shipping door's read at this time is too long after a trip to belong to it.
create or replace function tracking._is_long_after(
    trip tracking.trip, at timestamptz, last_door_at timestamptz, rules tracking.shipment_rules
) returns boolean language sql stable as $$
    select (trip.door_at is not null or trip.load_status <> 'planned') and at
        > greatest(trip.started_at, trip.door_at, trip.due_at, last_door_at) + rules.reuse_window
$$;

-- Each basket's events in order, after a row without a kind that has the trip it was then on.
create or replace function tracking._events_in_order(
    tenant_id integer, epcs text[], sinces timestamptz[], untils timestamptz[],
    stored tracking.trip[], rules tracking.shipment_rules
) returns table (
    n bigint, at timestamptz, kind text, location_id integer, label tracking.label,
    resumed tracking.trip
) language sql stable as $$
    select * from (
        select b.n, null as at, null as kind, null as location_id, null::tracking.label, s
        from unnest(epcs, sinces) with ordinality b (epc, since, n)
        left join unnest(stored) s on s.epc = b.epc and s.started_at < b.since
        union all
        select v.*, null from tracking._trip_events(tenant_id, epcs, sinces, untils, rules) v
    ) x
    order by
        x.n, x.at nulls first,
        array_position('{returns,return_basket,pack,indoors,shipping,write_off}', x.kind),
        x.location_id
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
    for e in select * from tracking._events_in_order(tenant_id, epcs, sinces, untils, stored, rules)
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
                starts := not tracking._is_same_stack(trip, e.at, e.label, rules);
            end if;
        elsif e.kind = 'indoors' then
            if tracking._turns_back(trip, e.at, rules) then
                -- It stays in its stack, if it has one.
                trip.door_at := null;
                trip.door_location_id := null;
                trip.turned_back_at := coalesce(trip.turned_back_at, e.at);
                ends := case when trip.packed_at is null then 'indoors' end;
            elsif tracking._has_left(trip, e.at, rules) then
                ends := 'indoors';
            end if;
        elsif trip.epc is null then
            -- A basket at the door for returns may be heard by the next door too.
            last_return_at := coalesce(last_return_at, (tracking._last_sighting(
                tenant_id, epcs[e.n], '{returns}', sinces[e.n], e.at - rules.bounce_window, rules
            )).at, '-infinity');
            starts := e.at >= last_return_at + rules.bounce_window;
        elsif tracking._is_long_after(trip, e.at, last_door_at, rules) then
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
            trip := tracking._start_trip(tenant_id, epcs[e.n], e.at, e.label);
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
