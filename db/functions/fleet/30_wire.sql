-- Rows as they travel. A site writes field names in snake case; a hub reads them in any casing.

create or replace function fleet._folded(name text)
returns text language sql immutable as $$
    select lower(translate(name, '_-', '') collate "C")
$$;

-- Many clients write an empty text where they have no value.
create or replace function fleet._is_blank(value json)
returns boolean language sql immutable as $$
    select value::text like '"%' and btrim(value #>> '{}', e' \t\r\n') = ''
$$;

-- Each field of a measurement by its folded name, and what metering calls it.
create or replace function fleet._measurement_fields()
returns jsonb language sql immutable as $$
    select jsonb_object_agg(fleet._folded(name), name) || '{"deviceid": "device"}'
    from unnest(metering._fields() || '{time,source}'::text[]) name
$$;

create or replace function fleet._renamed(item json, fields jsonb)
returns json language plpgsql immutable as $$
begin
    return coalesce((
        select json_object_agg(e.name, e.value)
        from (
            select fields ->> fleet._folded(f.key) as name, f.value from json_each(item) f
        ) e
        where e.name is not null and not fleet._is_blank(e.value)
    ), '{}');
exception when data_exception then
    -- It is no object, or holds broken text. Metering says which.
    return item;
end
$$;

-- A body of measurements as rows for metering. When the sender vouches for snake case, only one
-- name differs, and the text that is replaced cannot occur inside a JSON string.
create or replace function fleet._metering_rows(body text, snake_case boolean)
returns json language plpgsql immutable as $$
declare
    fields jsonb;
begin
    if snake_case then
        return replace(body collate "C", '"device_id":', '"device":')::json;
    end if;
    fields := fleet._measurement_fields();
    return (
        select coalesce(json_agg(fleet._renamed(item, fields)), '[]')
        from json_array_elements(body::json) item
    );
end
$$;

-- The stored readings that outbox entries name, each once, with the meter's UUID.
create or replace function fleet._named_readings(tenant_id integer, entry_ids bigint[])
returns table (device_id uuid, reading metering.reading) language sql stable as $$
    select m.uuid, r::metering.reading
    from (
        select k.meter_id, array_agg(k.time order by k.time) as times
        from (
            select o.meter_id, unnest(o.times) as time
            from fleet.outbox o
            where o.tenant_id = _named_readings.tenant_id and o.entry_id = any(entry_ids)
        ) k
        group by k.meter_id, metering._utc_day(k.time)
        order by k.meter_id, min(k.time)
    ) d
    join metering.meter m on m.tenant_id = _named_readings.tenant_id and m.meter_id = d.meter_id
    cross join lateral (
        select * from metering._read_at(_named_readings.tenant_id, d.meter_id, d.times) stored
        order by stored.time
    ) r
$$;

-- Those readings as a body, each meter's in time order, which a hub stores fastest. Nulls are
-- left out, and numbers have every digit.
call metering._define($define$
create or replace function fleet._render(
    tenant_id integer, entry_ids bigint[], out body bytea, out row_count integer
) language plpgsql as $$
begin
    select convert_to('[' || coalesce(string_agg(concat(
        '{"device_id":"', n.device_id, '","time":', to_json(r.time),
        <<',"@":' || r.@::text>>,
        ',"interval_seconds":' || r.interval_seconds::text,
        ',"source":' || to_json(r.source)::text, '}'
    ), ','), '') || ']', 'UTF8'), count(*)
    into body, row_count
    from fleet._named_readings(tenant_id, entry_ids) n
    cross join lateral (select (n.reading).*) r;
end
$$
$define$);
