-- Reads a batch of rows in our own shape into one series per device. A series has a meter_id if its
-- rows are good and their meter is known.

create or replace function metering._check_size(bytes bigint, row_count bigint)
returns void language plpgsql immutable as $$
begin
    if bytes > 64 * 1024 * 1024 or row_count > 200000 then
        raise exception 'the batch is over 64 MiB or 200,000 rows'
        using errcode = 'WP413', hint = 'Send it in smaller batches; 5,000 rows is a good size.';
    end if;
end
$$;

create or replace function metering._is_local_time(value text)
returns boolean language sql immutable as $$
    select value collate "C" ~ '^\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?$'
$$;

create or replace function metering._local_time(value text, time_zone text, received_at timestamptz)
returns timestamptz language plpgsql stable as $$
begin
    return core._local_time(value::timestamp, time_zone, received_at);
exception when data_exception then
    return null;
end
$$;

create or replace function metering._parse_row_time(
    tenant_id integer, device text, value text, received_at timestamptz
) returns timestamptz language plpgsql stable as $$
begin
    if metering._is_local_time(value) is not true then
        return core._parse_time(value);
    end if;
    -- An unknown meter's row is only kept for now. The zone furthest east lets any true time pass.
    return metering._local_time(value, coalesce((
        select s.time_zone
        from metering.meter m
        join metering.site s on s.tenant_id = _parse_row_time.tenant_id and s.site_id = m.site_id
        where m.tenant_id = _parse_row_time.tenant_id and m.device = _parse_row_time.device
    ), 'Etc/GMT-14'), received_at);
end
$$;

create or replace function metering._meter_id(tenant_id integer, device text, by_uuid boolean)
returns table (meter_id integer) language sql stable as $$
    select m.meter_id from metering.meter m
    where not by_uuid and m.tenant_id = _meter_id.tenant_id and m.device = _meter_id.device
    union all
    select m.meter_id
    from metering.meter m
    where by_uuid and m.tenant_id = _meter_id.tenant_id and m.uuid = case
        when _meter_id.device ~ '^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$'
            then _meter_id.device::uuid
    end
$$;

-- Raises a data_exception if any row holds a value of the wrong type. Hashing keeps the rows of
-- each group in their order, which sorting would not. The planner reckons ten times the memory that
-- a group takes, and without the multiplier would spill a batch of 600 meters to disk.
call metering._define($define$
create or replace function metering._group_rows(
    tenant_id integer, rows json, received_at timestamptz, by_uuid boolean
) returns metering.parsed[] language plpgsql stable
set enable_sort = off set hash_mem_multiplier = 16 as $$
declare
    earliest timestamptz := core._setting(tenant_id, 'core.earliest_time')::timestamptz;
    latest timestamptz := received_at + core._setting(tenant_id, 'core.clock_tolerance')::interval;
begin
    return array(
        select (
            r.device, r.problem, array_agg(r.place), (
                case when r.problem is null then (
                    select k.meter_id
                    from metering._meter_id(tenant_id, r.device collate "default", by_uuid) k
                ) end,
                array_agg(r.moment), <<array_agg(r.@)>>, array_agg(r.interval_seconds),
                array_agg(r.source)
            )::metering.series
        )::metering.parsed
        from (
            select t.*, coalesce(t.fault, case
                when t.largest is null
                    then 'no_values: the row holds no measurement in a known shape. Give a '
                        'field such as active_power_kw or energy_imported_kwh.'
                when t.largest >= 'Infinity'
                    then 'bad_value: a value is NaN or infinite. Send null for a missing value.'
                when t.interval_seconds not between 1 and 400 * 86400
                    or t.interval_seconds <> round(t.interval_seconds)
                    then 'bad_value: interval_seconds is out of range. '
                        'Give whole seconds, from 1 second to 400 days.'
                when length(t.source) > 50
                    then 'bad_value: the source is too long. Give at most 50 characters.'
            end, core._time_problem(t.moment, earliest, latest)) collate "C" as problem
            from (
                select
                    case when by_uuid then lower(j.device_text) else j.device_text end collate "C"
                        as device,
                    j.*, j.ordinality::integer as place,
                    case
                        -- The usual spellings, told apart far faster than by a regular expression.
                        when j.time like '2___-__-__T__:__:__%Z'
                            or j.time like '2___-__-_____:__:__%+__:__'
                            or j.time like '2___-__-_____:__:__%-__:__' then j.time::timestamptz
                        when by_uuid then core._parse_time(j.time)
                        else metering._parse_row_time(tenant_id, j.device_text, j.time, received_at)
                    end as moment,
                    greatest(<<abs(j.@)>>) as largest
                from rows from (json_to_recordset(rows) as (
                    device text, "(fault)" text, time text, <<@ double precision>>,
                    interval_seconds double precision, source text
                )) with ordinality j (device_text, fault)
                offset 0
            ) t
        ) r
        group by r.device, r.problem
    );
end
$$;
$define$);

-- Why _group_rows would raise on this row, or null.
create or replace function metering._row_fault(item json)
returns text language plpgsql stable as $$
declare
    fields jsonb;
    field text;
begin
    if json_typeof(item) <> 'object' then
        return 'bad_row: the row is not a JSON object. Send {"device", "time", ...}.';
    end if;
    fields := item::jsonb;
    if fields ->> 'time' like '2___-__-_____:__:__%'
        and not metering._is_local_time(fields ->> 'time')
        and core._parse_time(fields ->> 'time') is null
    then
        return core._time_problem(null, null, null);
    end if;
    foreach field in array metering._fields() loop
        -- As sent: printed from jsonb, a short array of vast numbers would fill the memory.
        perform (item ->> field)::double precision where fields ? field;
    end loop;
    return null;
exception when data_exception or statement_too_complex then
    return case
        when field is null
            then 'bad_row: the row holds a NUL, broken Unicode, a vast number or deep nesting. '
                'Correct the sender.'
        else format('bad_value: %s is not a number in range. Send a number, or null.', field)
    end;
end
$$;

-- Most batches are well typed, so rows are looked at one by one only after a cast has failed.
create or replace function metering._parse_rows(
    tenant_id integer, rows json, received_at timestamptz, by_uuid boolean
) returns metering.parsed[] language plpgsql stable as $$
begin
    return metering._group_rows(tenant_id, rows, received_at, by_uuid);
exception when data_exception then
    perform metering._check_size(0, json_array_length(rows));
    return metering._group_rows(tenant_id, (
        with checked as materialized (
            select item, metering._row_fault(item) as fault from json_array_elements(rows) item
        )
        select json_agg(
            case when e.fault is null then e.item else json_build_object('(fault)', e.fault) end
        )
        from checked e
    ), received_at, by_uuid);
end
$$;

-- A row in a form that can be kept. One that jsonb cannot hold, or would blow up, is kept as text.
create or replace function metering._keepable(item json)
returns jsonb language sql immutable as $$
    select coalesce(
        case when core._cost_problem(item::text) is null then core._try_json(item::text) end,
        to_jsonb(item::text)
    )
$$;
