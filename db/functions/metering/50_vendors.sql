-- Meters' messages: our own shape as devices send it, and what a mapping may give.

-- The fields that say what a meter used or made. The others only go with them.
create or replace function metering._gist_fields()
returns text[] language sql immutable as $$
    select array[
        'active_power_kw', 'energy_imported_kwh', 'energy_exported_kwh',
        'interval_imported_kwh', 'interval_exported_kwh'
    ]
$$;

-- A foreign payload may happen to have one of our lesser fields, such as power_factor.
create or replace function metering._is_own_row(item jsonb)
returns boolean language sql immutable as $$
    select case when jsonb_typeof(item) <> 'object' then false else
        item ?| metering._gist_fields() or item ?| metering._fields() and item - metering._fields()
            - array['device', 'source', 'serial', core._time_key(item)] = '{}'
    end
$$;

create or replace function metering._shape_problem(document jsonb)
returns text language plpgsql immutable as $$
begin
    if document = '[]' or metering._is_own_row(coalesce(document -> 0, document)) then
        return null;
    end if;
    return 'no_values: the message holds no energy or power in a known shape. '
        'Give a field such as active_power_kw or energy_imported_kwh, or name a mapping.'
    where not exists (
        select from jsonb_path_query(document, '$[*]') i where metering._is_own_row(i)
    );
end
$$;

-- An item with its meter and its time. A gateway sends many meters under one name: an item goes to
-- <device>:<serial> if that meter exists, or if the message holds other serials too.
create or replace function metering._message_row(
    tenant_id integer, device text, received_at timestamptz, has_serials boolean, item jsonb
) returns jsonb language plpgsql stable as $$
declare
    own_meter text := device || ':' || (item ->> 'serial');
begin
    if own_meter is not null then
        -- Citus fails on an EXISTS that the planner can fold away.
        perform 1 from metering.meter m
        where m.tenant_id = _message_row.tenant_id and m.device = own_meter;
        if found or has_serials then
            device := own_meter;
        end if;
    end if;
    return jsonb_build_object('device', device) || case
        when not metering._is_own_row(item) then jsonb_build_object('payload', item)
        when item ? 'time' then item
        when core._time_key(item) is not null
            then item || jsonb_build_object('time', item -> core._time_key(item))
        -- Dated by its receipt, an interval's energy would count again with each delivery.
        when item ?| '{interval_imported_kwh,interval_exported_kwh}' then item
        else item || jsonb_build_object('time', received_at)
    end;
end
$$;

-- A Shelly tells a channel's power and its energy in separate components of one message. They are
-- one row, unless they disagree on a field.
create or replace function metering._joined_components(items jsonb)
returns jsonb language sql immutable as $$
    select case
        when count(distinct f.key) = count(distinct f) then jsonb_object_agg(f.key, f.value)
        else items
    end
    from jsonb_array_elements(items) item, jsonb_each(jsonb_strip_nulls(item)) f
$$;

create or replace function metering._ingest_messages(tenant_id integer, messages core.message[])
returns core.ingest_result language plpgsql as $$
begin
    return (metering._ingest(tenant_id, (
        with marked as materialized (
            select u.*, u.payload -> 1 is not null and u.payload @? '$[*].serial' and (
                select count(distinct coalesce(i ->> 'serial', '')) > 1
                from jsonb_path_query(u.payload, '$[*]') i
            ) as has_serials
            from unnest(messages) u
        )
        select coalesce(json_agg(
            metering._message_row(tenant_id, m.device, m.received_at, m.has_serials, item)
        ), '[]')
        from marked m
        cross join jsonb_path_query(case
            when m.payload #>> '{1,source}' like 'shelly%'
                and not m.payload @? 'strict $[*] ? (@.type() != "object")'
            then metering._joined_components(m.payload) else m.payload
        end, '$[*]') item
    ), (select max(m.received_at) from unnest(messages) m))).result;
end
$$;
call core._register_message_kind('meters', 'metering._ingest_messages');

call core._register_shape('meters', 'metering._shape_problem', '[
    {"field": "active_power_kw", "type": "number", "unit": "kW", "role": "essential"},
    {"field": "energy_imported_kwh", "type": "number", "unit": "kWh", "role": "essential"},
    {"field": "energy_exported_kwh", "type": "number", "unit": "kWh", "role": "essential"},
    {"field": "interval_imported_kwh", "type": "number", "unit": "kWh", "role": "essential",
        "needs_time": true},
    {"field": "interval_exported_kwh", "type": "number", "unit": "kWh", "role": "essential",
        "needs_time": true},
    {"field": "interval_seconds", "type": "number", "unit": "s"},
    {"field": "reactive_power_kvar", "type": "number", "unit": "kvar", "role": "extra"},
    {"field": "apparent_power_kva", "type": "number", "unit": "kVA", "role": "extra"},
    {"field": "power_factor", "type": "number", "unit": "/", "role": "extra"},
    {"field": "voltage_v", "type": "number", "unit": "V", "role": "extra"},
    {"field": "frequency_hz", "type": "number", "unit": "Hz", "role": "extra"},
    {"field": "time", "type": "local_time"},
    {"field": "serial", "type": "text"}
]');

create or replace function metering.ingest_message(tenant text, device text, payload text)
returns core.ingest_result language sql security definer set search_path = pg_catalog, pg_temp as $$
    select core._ingest_payload('meters', tenant, device, payload)
$$;
comment on function metering.ingest_message(text, text, text) is
'Stores one message as a Tasmota, Shelly or AcuLink device sent it, or rows in our own shape, '
'for one device. Counts as metering.ingest does.';

create or replace function metering.ingest_message(tenant text, device text, payload jsonb)
returns core.ingest_result language sql security definer set search_path = pg_catalog, pg_temp as $$
    select core._ingest_payload('meters', tenant, device, payload)
$$;
comment on function metering.ingest_message(text, text, jsonb) is 'The same for jsonb.';

create or replace function metering.ingest_message(tenant text, device text, payload bytea)
returns core.ingest_result language sql security definer set search_path = pg_catalog, pg_temp as $$
    select core._ingest_payload('meters', tenant, device, payload)
$$;
comment on function metering.ingest_message(text, text, bytea) is 'The same for raw bytes.';

grant execute on function
metering.ingest_message(text, text, text), metering.ingest_message(text, text, jsonb),
metering.ingest_message(text, text, bytea)
to waypost_ingest;
