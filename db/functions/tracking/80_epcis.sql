call core._define_setting(
    'tracking.epcis_base_uri', 'text', '',
    'What the EPCIS ids of locations, loads and labels start with, such as '
    'https://example.com/id/. If empty, urn:waypost:TENANT: is used.',
    on_change => 'tracking._check_base_uri'
);

create or replace function tracking._check_base_uri(tenant_id integer)
returns void language plpgsql stable as $$
begin
    if core._setting(tenant_id, 'tracking.epcis_base_uri') collate "C"
        !~ '^([a-z][a-z0-9+.-]*:[A-Za-z0-9._~:/-]*[:/])?$'
    then
        raise exception 'that cannot be the start of a URI'
        using errcode = 'WP400', hint = 'End it in / or :, such as https://example.com/id/.';
    end if;
end
$$;

create or replace function tracking._percent_encode(name text)
returns text language plpgsql immutable strict as $$
begin
    if name collate "C" ~ '^[A-Za-z0-9._~-]*$' then
        return name;
    end if;
    return (
        select string_agg(case
            when c collate "C" ~ '[A-Za-z0-9._~-]' then c
            else regexp_replace(upper(encode(convert_to(c, 'UTF8'), 'hex')), '..', '%\&', 'g')
        end, '' order by n)
        from string_to_table(name, null) with ordinality s (c, n)
    );
end
$$;

create or replace function tracking._epcis_id(base text, kind text, name text)
returns text language sql immutable as $$
    select base || kind || right(base, 1) || tracking._percent_encode(name)
$$;

-- A label that is an SSCC, check digit and all, has a GS1 Digital Link.
create or replace function tracking._stack_uri(base text, oblpn text)
returns text language sql immutable as $$
    select case
        when oblpn collate "C" !~ '^[0-9]{18}$' then tracking._epcis_id(base, 'oblpn', oblpn)
        when (
            select sum(substr(oblpn, i, 1)::integer * (1 + i % 2 * 2)) % 10 = 0
            from generate_series(1, 18) i
        ) then 'https://id.gs1.org/00/' || oblpn
        else tracking._epcis_id(base, 'oblpn', oblpn)
    end
$$;

-- One row for each basket in each step from "since" to just before "until".
create or replace function tracking._epcis_steps(
    tenant_id integer, since timestamptz, until timestamptz
) returns table (
    step text, at timestamptz, epc text, location_id integer, oblpn text, load_id bigint,
    destination text
) language sql stable as $$
    select 'arriving', m.moved_at, m.epc, m.to_location_id, null, null, null
    from tracking.movement m
    where m.tenant_id = _epcis_steps.tenant_id and m.moved_at >= since and m.moved_at < until
        and m.withdrawn_at is null
    union all
    select s.step, s.at, t.epc, s.location_id, s.oblpn, s.load_id, s.destination
    from (
        select * from tracking.trip x
        where x.tenant_id = _epcis_steps.tenant_id and x.ended_at is null and x.started_at < until
        union all
        select * from tracking.trip x
        where x.tenant_id = _epcis_steps.tenant_id and x.ended_at >= since and x.started_at < until
    ) t
    cross join lateral (values
        ('packing', t.packed_at, t.pack_location_id, t.oblpn, null, null),
        ('shipping', t.shipped_at, t.door_location_id, null, t.load_id, t.destination),
        ('unpacking', case when t.oblpn is not null then t.ended_at end, t.end_location_id,
            t.oblpn, null, null),
        ('receiving', case when t.state = 'returned' then t.ended_at end, t.end_location_id,
            null, t.load_id, t.destination)
    ) s (step, at, location_id, oblpn, load_id, destination)
    where s.at >= since and s.at < until
$$;

-- Its id follows from its content, so that exporting a range twice repeats the same events.
create or replace function tracking._epcis_event(
    base text, step text, at timestamptz, epcs text[], location text, oblpn text,
    load text, destination text
) returns jsonb language sql stable as $$
    select e.event || jsonb_build_object('eventID', 'urn:uuid:' || overlay(overlay(
        left(encode(core._digest(base || e.event::text), 'hex'), 32) placing '8' from 13
    ) placing '8' from 17)::uuid)
    from (
        select jsonb_strip_nulls(jsonb_build_object(
            'type', case when oblpn is null then 'ObjectEvent' else 'AggregationEvent' end,
            'eventTime', core._format_time(at),
            'eventTimeZoneOffset', '+00:00',
            'action', case step
                when 'packing' then 'ADD' when 'unpacking' then 'DELETE' else 'OBSERVE'
            end,
            'parentID', tracking._stack_uri(base, oblpn),
            case when oblpn is null then 'epcList' else 'childEPCs' end, epcs,
            'bizStep', step,
            'disposition', case step
                when 'shipping' then 'in_transit' when 'receiving' then 'returned'
                else 'in_progress'
            end,
            'readPoint', p.place,
            -- What is in transit is at no business location.
            'bizLocation', case when step <> 'shipping' then p.place end,
            'bizTransactionList', case when load is not null then jsonb_build_array(
                jsonb_build_object('type', 'desadv', 'bizTransaction', load)
            ) end,
            p.side || 'List', case when destination is not null then jsonb_build_array(
                jsonb_build_object(
                    'type', 'location', p.side, tracking._epcis_id(base, 'destination', destination)
                )
            ) end
        )) as event
        from (
            select
                case when location is not null
                    then jsonb_build_object('id', tracking._epcis_id(base, 'location', location))
                end as place,
                case step when 'receiving' then 'source' else 'destination' end as side
        ) p
        offset 0
    ) e
$$;

create or replace function tracking.epcis_events(
    tenant text, since timestamptz default null, until timestamptz default null
) returns setof jsonb language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set plan_cache_mode = force_custom_plan as $$
declare
    id integer := core._tenant_id(tenant);
    base text := coalesce(
        nullif(core._setting(id, 'tracking.epcis_base_uri'), ''), 'urn:waypost:' || tenant || ':'
    );
begin
    perform core._check_range(since, until);
    return query
    select tracking._epcis_event(base, g.step, g.at, g.epcs, p.name, g.oblpn, (
        -- Load numbers recur, so a load's id also holds its ship time.
        select tracking._epcis_id(base, 'load', l.load_number) || right(base, 1)
            || to_char(l.ship_at at time zone 'UTC', 'YYYYMMDD"T"HH24MISS"Z"')
        from tracking.load l where (l.tenant_id, l.load_id) = (id, g.load_id)
    ), g.destination)
    from (
        select s.step, s.at, s.location_id, s.oblpn, s.load_id, s.destination, array_agg(coalesce(
            (select a.epc_uri from tracking.asset a where (a.tenant_id, a.epc) = (id, s.epc)),
            'urn:epc:raw:' || length(s.epc) * 4 || '.x' || s.epc
        ) order by s.epc) as epcs
        from tracking._epcis_steps(id, coalesce(since, '-infinity'), coalesce(until, 'infinity')) s
        group by s.step, s.at, s.location_id, s.oblpn, s.load_id, s.destination
    ) g
    left join tracking.location p on (p.tenant_id, p.location_id) = (id, g.location_id)
    order by
        g.at, array_position('{arriving,receiving,unpacking,packing,shipping}', g.step), g.epcs;
end
$$;
comment on function tracking.epcis_events(text, timestamptz, timestamptz) is
'Movements, packing, shipping and returns as EPCIS 2.0 events in time order, from "since" to just '
'before "until" (null: open-ended).';

create or replace function tracking.epcis_document(events jsonb default '[]')
returns jsonb language sql stable security definer set search_path = pg_catalog, pg_temp as $$
    select jsonb_build_object(
        '@context', array['https://ref.gs1.org/standards/epcis/2.0.0/epcis-context.jsonld'],
        'type', 'EPCISDocument',
        'schemaVersion', '2.0',
        'creationDate', core._format_time(now()),
        'epcisBody', jsonb_build_object('eventList', events)
    )
$$;
comment on function tracking.epcis_document(jsonb) is 'Wraps events in an EPCIS 2.0 document.';

create or replace function tracking.export_epcis(
    tenant text, since timestamptz default null, until timestamptz default null
) returns jsonb language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set plan_cache_mode = force_custom_plan as $$
declare
    id integer := core._tenant_id(tenant);
begin
    if exists (
        select
        from tracking._epcis_steps(id, coalesce(since, '-infinity'), coalesce(until, 'infinity'))
        offset 50000
    ) then
        raise exception 'the range holds more than 50,000 movements and shipment steps'
        using errcode = 'WP413', hint = 'Ask for a shorter range, or use "waypost export epcis".';
    end if;
    return tracking.epcis_document(
        to_jsonb(array(select tracking.epcis_events(tenant, since, until)))
    );
end
$$;
comment on function tracking.export_epcis(text, timestamptz, timestamptz) is
'The events of tracking.epcis_events as one EPCIS 2.0 document, of up to 50,000 steps of baskets.';

grant execute on function
tracking.epcis_events(text, timestamptz, timestamptz), tracking.epcis_document(jsonb),
tracking.export_epcis(text, timestamptz, timestamptz),
tracking.summarize_cycle_times(text, date, date)
to waypost_analyst;
