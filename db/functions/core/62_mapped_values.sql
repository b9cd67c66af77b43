-- What a rule's path found, as a value. Null means that there is none. One that is there but cannot
-- be read is NaN for a number and '' for text, so that no later rule takes its place in silence.

create or replace function core._max_pattern_text()
returns integer language sql immutable as $$
    select 8192
$$;

-- What turns a value in one unit into the other; null if they measure different things.
create or replace function core._unit_factor(unit text, target text)
returns numeric language sql immutable as $$
    with known (name, quantity, size) as (
        values ('w', 'power', 1), ('var', 'reactive', 1), ('va', 'apparent', 1), ('v', 'volts', 1),
        ('wh', 'energy', 3600), ('wmin', 'energy', 60), ('ws', 'energy', 1), ('j', 'energy', 1),
        ('hz', 'hertz', 1), ('dbm', 'signal', 1), ('%', 'ratio', 1), ('/', 'ratio', 100),
        ('s', 'time', 1), ('min', 'time', 60), ('h', 'time', 3600)
    ), units as (
        select u.is_target, k.quantity, k.size * p.size as size
        from (values (false, unit), (true, target)) u (is_target, name)
        join (
            values ('', 1.0), ('k', 1e3), ('K', 1e3), ('M', 1e6), ('G', 1e9), ('m', 1e-3),
            ('c', 1e-2)
        ) p (prefix, size) on starts_with(u.name, p.prefix)
        join known k on k.name = lower(substr(u.name, length(p.prefix) + 1) collate "C")
    )
    select trim_scale(a.size::numeric(50, 30) / b.size)
    from units a
    join units b on b.is_target and not a.is_target and a.quantity = b.quantity
$$;

-- A number, text such as "12.5" or "12.5 kWh", or {"value": ..., "unit": ...}. A unit that comes
-- with the value counts; without one, the value is multiplied by `scale`.
create or replace function core._quantity(
    value jsonb, target text, scale numeric, decimal_comma boolean
) returns numeric language plpgsql immutable as $$
declare
    written text;
    parts text[];
begin
    if jsonb_typeof(value) = 'number' then
        return value::numeric * scale;
    elsif jsonb_typeof(value) = 'object' and value ? 'value' then
        return core._quantity(value -> 'value', target, case
            when coalesce(value ->> 'unit', '') = '' then scale
            when value ->> 'unit' = target then 1
            else coalesce(core._unit_factor(left(value ->> 'unit', 20), target), 'NaN')
        end, decimal_comma);
    end if;
    written := case
        when decimal_comma then translate(value #>> '{}', ',.', '.') else value #>> '{}'
    end;
    if written collate "C" ~ '^-?[0-9]{1,15}(\.[0-9]{1,15})?$' then
        return written::numeric * scale;
    elsif written is null or written ~* '^\s*(-?nan|null|none|unknown|unavailable)?\s*$' then
        return null;
    end if;
    parts := regexp_match(
        left(written, 100) collate "C",
        '^\s*([-+]?(?:\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})(?:[eE][-+]?\d\d?)?)[ *]?([A-Za-z%]*)\s*$'
    );
    return coalesce(
        parts[1]::numeric
            * case when parts[2] = '' then scale else core._unit_factor(parts[2], target) end,
        'NaN'
    );
end
$$;

-- It is cut at 256 characters, which is past what any field takes.
create or replace function core._mapped_text(hits jsonb, pattern text)
returns text language plpgsql immutable as $$
declare
    written text := hits ->> 0;
begin
    if jsonb_typeof(hits -> 0) = 'array' and hits -> 1 is null then
        return core._mapped_text(hits -> 0, pattern);
    end if;
    return case
        when jsonb_typeof(hits -> 0) = 'object' or hits -> 1 is not null then ''
        when pattern is null then nullif(left(written, 256), '')
        when length(written) > core._max_pattern_text() then ''
        else nullif(left(substring(written from pattern), 256), '')
    end;
end
$$;

-- A pattern's first matches. regexp_matches would look for all, which can take minutes.
create or replace function core._first_matches(written text, pattern text, most integer)
returns text[] language plpgsql immutable as $$
declare
    rest text := translate(written, e'\x01', ' ');
    matches text[] := array[]::text[];
begin
    while cardinality(matches) < most and rest ~ pattern loop
        matches := matches || substring(rest from pattern);
        exit when most = 1;
        rest := split_part(regexp_replace(rest, pattern, e'\x01'), e'\x01', 2);
    end loop;
    return matches;
end
$$;

-- Several values need `combine`. A sum that lacks one would look like a drop, so it is left out.
create or replace function core._mapped_number(
    hits jsonb, pattern text, target text, scale numeric, decimal_comma boolean, combine text
) returns numeric language plpgsql immutable as $$
begin
    if hits -> 0 is null then
        return null;
    elsif pattern is not null then
        if hits -> 1 is not null or length(hits ->> 0) > core._max_pattern_text() then
            return 'NaN'::numeric;
        end if;
        hits := to_jsonb(core._first_matches(
            hits ->> 0, pattern, case when combine is null then 1 else 17 end
        ));
        if hits -> 16 is not null then
            return 'NaN'::numeric;
        end if;
    elsif hits -> 1 is null and jsonb_typeof(hits -> 0) <> 'array' then
        return core._quantity(hits -> 0, target, scale, decimal_comma);
    end if;
    return (
        select case
            when count(*) > 1000 then 'NaN'
            when combine = 'mean' then round(avg(q), 3)
            when combine = 'max' then max(q)
            when combine is null and count(*) > 1 then 'NaN'
            when count(*) = count(q) then sum(q)
        end
        from (select jsonb_path_query(hits, 'lax $[*][*]') limit 1001) v (each_value)
        cross join core._quantity(each_value, target, scale, decimal_comma) q
    );
end
$$;

-- A time that core._parse_time cannot read, in a form that the handlers can. One without an offset
-- needs a zone, unless the handler has one for it.
create or replace function core._respelled_time(
    written text, format text, time_zone text, received_at timestamptz, may_be_local boolean
) returns text language plpgsql stable as $$
declare
    clock timestamp;
begin
    if format ~ ':MS$' then
        -- After a colon, 12 is twelve milliseconds. to_timestamp would read 120.
        written := regexp_replace(
            written, ':\d+$', ':' || lpad(split_part(written, ':', -1), 3, '0')
        );
    end if;
    if format ~ 'TZH|OF' then
        return core._format_time(to_timestamp(written, format));
    end if;
    clock := case
        when format is not null then to_timestamp(written, format) at time zone 'UTC'
        when written ~ '^\d{4}([-/.])\d\d?\1\d\d?[T ]\d\d?:\d\d(:\d\d(\.\d{1,9})?)?$'
            then written::timestamp
        when written ~ '^\d\d?\.\d\d?\.\d{4},? \d\d?:\d\d(:\d\d(\.\d{1,9})?)?$'
            then regexp_replace(written, '^(\d+)\.(\d+)\.(\d+),?', '\3-\2-\1')::timestamp
    end;
    return coalesce(case
        when time_zone is not null
            then core._format_time(core._local_time(clock, time_zone, received_at))
        when may_be_local then to_char(clock, 'YYYY-MM-DD"T"HH24:MI:SS.US')
    end, '');
exception when data_exception then
    return '';
end
$$;

create or replace function core._mapped_time(
    written text, format text, time_zone text, received_at timestamptz, may_be_local boolean
) returns text language plpgsql stable as $$
begin
    return case
        when coalesce(written, '') = '' then written
        when format is null
            and (written collate "C" ~ '^[0-9]{1,19}$' or core._parse_time(written) is not null)
            then written
        else core._respelled_time(written, format, time_zone, received_at, may_be_local)
    end;
end
$$;
