-- Vendors' messages as rows in our own shape. Units are converted in numeric, so that 5310.442 Wh
-- is stored as the double nearest to 5.310442 kWh.

-- Tasmota gives a value for the whole device, or an array with one for each channel. A sum that
-- lacks a channel would look like a drop, so it is left out.
create or replace function metering._channel_sum(value jsonb)
returns numeric language sql immutable as $$
    select case when count(*) = count(core._to_number(c)) then sum(core._to_number(c)) end
    from jsonb_path_query(value, 'lax $[*]') c
$$;

-- Phases that are not connected read zero.
create or replace function metering._channel_mean(value jsonb)
returns numeric language sql immutable as $$
    select round(coalesce(avg(nullif(core._to_number(c), 0)), max(core._to_number(c))), 3)
    from jsonb_path_query(value, 'lax $[*]') c
$$;

create or replace function metering._power_factor(active numeric, apparent numeric)
returns numeric language sql immutable as $$
    select round(active / nullif(apparent, 0), 3)
$$;

-- A device that has not set its clock counts from 1970, and one without a clock gives no time.
-- The time of receipt then stands in, and the source says so.
create or replace function metering._vendor_row(
    device text, vendor text, own_time text, received_at timestamptz, fields jsonb
) returns setof jsonb language sql stable as $$
    select f.known || case
        when own_time is null or own_time ~ '^(19[67]\d-|\d{1,8}(\.|$))' then jsonb_build_object(
            'device', device, 'time', received_at, 'source', vendor || ', time of receipt'
        )
        else jsonb_build_object('device', device, 'time', own_time, 'source', vendor)
    end
    from jsonb_strip_nulls(fields) f (known)
    where f.known <> '{}'
$$;

create or replace function metering._tasmota_rows(
    device text, sensor jsonb, received_at timestamptz
) returns setof jsonb language sql stable as $$
    select metering._vendor_row(device, 'tasmota', own_time, received_at, jsonb_build_object(
        'active_power_kw', metering._channel_sum(e -> 'Power') * 0.001,
        'reactive_power_kvar', metering._channel_sum(e -> 'ReactivePower') * 0.001,
        'apparent_power_kva', metering._channel_sum(e -> 'ApparentPower') * 0.001,
        'power_factor', coalesce(core._to_number(e -> 'Factor'), metering._power_factor(
            metering._channel_sum(e -> 'Power'), metering._channel_sum(e -> 'ApparentPower')
        )),
        'voltage_v', metering._channel_mean(e -> 'Voltage'),
        'frequency_hz', metering._channel_mean(e -> 'Frequency'),
        'energy_imported_kwh', metering._channel_sum(e -> 'Total'),
        'energy_exported_kwh', metering._channel_sum(e -> 'ExportActive')
    ))
    from (select sensor ->> 'Time', sensor -> 'ENERGY') parts (own_time, e)
$$;

-- The fields of a Shelly component: switch, cover, light, pm1, em, em1, emdata or em1data.
-- aenergy counts both directions, so what was returned is taken off it.
create or replace function metering._shelly_fields(c jsonb)
returns jsonb language sql immutable as $$
    select jsonb_build_object(
        'active_power_kw',
        core._to_number(coalesce(c -> 'total_act_power', c -> 'act_power', c -> 'apower')) * 0.001,
        'apparent_power_kva',
        core._to_number(
            coalesce(c -> 'total_aprt_power', c -> 'aprt_power', c -> 'aprtpower')
        ) * 0.001,
        'power_factor', coalesce(core._to_number(c -> 'pf'), metering._power_factor(
            core._to_number(c -> 'total_act_power'), core._to_number(c -> 'total_aprt_power')
        )),
        'voltage_v', metering._channel_mean(
            jsonb_build_array(c -> 'voltage', c -> 'a_voltage', c -> 'b_voltage', c -> 'c_voltage')
        ),
        'frequency_hz', metering._channel_mean(
            jsonb_build_array(c -> 'freq', c -> 'a_freq', c -> 'b_freq', c -> 'c_freq')
        ),
        'energy_imported_kwh', 0.001 * coalesce(
            core._to_number(coalesce(c -> 'total_act', c -> 'total_act_energy')),
            core._to_number(c #> '{aenergy,total}')
                - coalesce(core._to_number(c #> '{ret_aenergy,total}'), 0)
        ),
        'energy_exported_kwh', 0.001 * core._to_number(
            coalesce(c -> 'total_act_ret', c -> 'total_act_ret_energy', c #> '{ret_aenergy,total}')
        )
    )
$$;

-- Channels report in separate messages, so each is a meter: the device itself, then <device>:1.
create or replace function metering._shelly_rows(
    device text, channel text, component jsonb, own_time text, received_at timestamptz
) returns setof jsonb language sql stable as $$
    select metering._vendor_row(
        concat(device, ':' || nullif(channel, '0')), 'shelly', own_time, received_at,
        metering._shelly_fields(component)
    )
$$;

-- A gateway sends all its meters on one topic. A meter named <device>:<serial> gets its own.
create or replace function metering._aculink_rows(
    tenant_id integer, device text, payload jsonb, received_at timestamptz
) returns setof jsonb language sql stable as $$
    with readings as (
        select distinct on (k.field) k.field, core._to_number(r -> 'value') * case
            when r ->> 'unit' ~ '^M' then 1000 when r ->> 'unit' ~* '^k' then 1
            when coalesce(r ->> 'unit', '') = '' then 1 / k.per_base_unit else 0.001
        end * k.per_base_unit as value
        from jsonb_array_elements(payload #> '{device,readings}') r
        join (values
            ('active_power_kw', '{psum,p}'::text[], 1.0), ('reactive_power_kvar', '{qsum,q}', 1),
            ('apparent_power_kva', '{ssum,s}', 1), ('power_factor', '{pfsum,pf}', 1),
            ('voltage_v', '{vnavg,vavg,va,v1}', 1000), ('frequency_hz', '{freq}', 1000),
            ('energy_imported_kwh', '{ep_imp}', 1), ('energy_exported_kwh', '{ep_exp}', 1)
        ) k (field, params, per_base_unit) on true
        cross join array_position(
            k.params, regexp_replace(lower(r ->> 'param'), '_([km]?(wh?|var?|v)|hz)$', '')
        ) preference
        where preference is not null and core._to_number(r -> 'value') is not null
        order by k.field, preference
    )
    select metering._vendor_row(
        coalesce((
            select m.device from metering.meter m
            where m.tenant_id = $1 and m.device = $2 || ':' || (payload #>> '{device,serial}')
        ), device),
        'aculink', payload ->> 'timestamp', received_at,
        (select jsonb_object_agg(r.field, r.value) from readings r)
    )
    where payload #> '{device,online}' is distinct from 'false'
$$;

-- The rows of one message. What vendors send beside their measurements gives none. Whatever is no
-- vendor's is taken for our own shape, and is rejected as that if it is not.
create or replace function metering._message_rows(
    tenant_id integer, device text, topic text, payload jsonb, received_at timestamptz
) returns setof jsonb language plpgsql stable as $$
begin
    if topic ~ '/status/(sys|wifi|eth|mqtt|cloud|ws|ble|(input|temperature|script):\d+)$' then
        return;
    elsif jsonb_typeof(payload) <> 'object' then
        return next jsonb_build_object('device', device, 'payload', payload);
    elsif payload ?| metering._fields() then
        -- Dated by its receipt, an interval's energy would count again with each delivery.
        return next jsonb_build_object('device', device) || case
            when payload ?| '{interval_imported_kwh,interval_exported_kwh}' then '{}'
            else jsonb_build_object('time', received_at)
        end || payload;
    elsif payload ?| '{ENERGY,UptimeSec}' or payload -> 'StatusSNS' ? 'ENERGY' then
        return query select metering._tasmota_rows(
            device, coalesce(payload -> 'StatusSNS', payload), received_at
        );
    elsif payload ->> 'method' like 'Notify%' and jsonb_typeof(payload -> 'params') = 'object' then
        return query
        select metering._shelly_rows(
            device, split_part(c.key, ':', 2), jsonb_object_agg(f.key, f.value),
            payload #>> '{params,ts}', received_at
        )
        from jsonb_each(payload -> 'params') c
        cross join jsonb_each(case when jsonb_typeof(c.value) = 'object' then c.value end) f
        where c.key ~ '^(switch|cover|light|pm1|em1?(data)?):\d+$'
        group by split_part(c.key, ':', 2);
    elsif jsonb_typeof(payload #> '{device,readings}') = 'array' then
        return query select metering._aculink_rows(tenant_id, device, payload, received_at);
    elsif jsonb_typeof(payload -> 'id') = 'number' and payload
        ?| '{output,apower,aenergy,act_power,total_act_power,total_act,total_act_energy}'
    then
        return query
        select metering._shelly_rows(device, payload ->> 'id', payload, null, received_at);
    else
        return next jsonb_build_object('device', device) || payload;
    end if;
end
$$;

create or replace function metering._ingest_messages(tenant_id integer, messages core.message[])
returns core.ingest_result language plpgsql set jit = off set timezone = 'UTC' as $$
begin
    return (metering._ingest(tenant_id, (
        select coalesce(json_agg(r), '[]')
        from unnest(messages) m
        cross join jsonb_path_query(m.payload, 'lax $[*]') item
        cross join metering._message_rows(tenant_id, m.device, m.topic, item, m.received_at) r
    ), (select max(m.received_at) from unnest(messages) m))).result;
end
$$;
call core._register_message_kind('meters', 'metering._ingest_messages');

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
