-- Bodies that are not plain JSON, as JSON that a mapping's paths can reach. A line that cannot be
-- read stays among the others as a string.

create or replace function core._lines(body text)
returns setof text language sql immutable as $$
    select line
    from string_to_table(translate(body, e'\r', e'\n'), e'\n') line
    where btrim(line) <> ''
    limit 50001
$$;

create or replace function core._url_decode(value text)
returns text language plpgsql immutable as $$
begin
    -- What a reader's table is full of is replaced in one pass each.
    value := replace(replace(replace(value, '%2C', ','), '%22', '"'), '%0A', e'\n');
    value := replace(value, '+', ' ');
    if strpos(value, '%') = 0 then
        return value;
    end if;
    return (
        select convert_from(string_agg(case
            when n = 1 then convert_to(piece, 'UTF8')
            when piece collate "C" !~ '^[0-9A-Fa-f]{2}' then convert_to('%' || piece, 'UTF8')
            else decode(left(piece, 2), 'hex') || convert_to(substr(piece, 3), 'UTF8')
        end, '' order by n), 'UTF8')
        from string_to_table(value, '%') with ordinality p (piece, n)
    );
end
$$;

-- A form of up to 1,000 fields as an object. The table that RFID readers put in field_names and
-- field_values becomes its "rows".
create or replace function core._from_form(body text)
returns jsonb language plpgsql immutable as $$
declare
    form jsonb := (
        select jsonb_object_agg(
            core._url_decode(split_part(pair, '=', 1)),
            core._url_decode(substr(pair, strpos(pair, '=') + 1))
        )
        from string_to_table(body, '&') pair
        where strpos(pair, '=') > 0 and length(body) - length(replace(body, '&', '')) < 1000
    );
    delimiter text := coalesce(nullif(form ->> 'field_delim', ''), ',');
    names text[] := string_to_array(form ->> 'field_names', delimiter);
    lines text := replace(
        replace(form ->> 'field_values', '"', ''), coalesce(form ->> 'line_ending', ''), e'\n'
    );
begin
    if names is null or lines is null then
        return form;
    end if;
    return jsonb_set(form - 'field_values', '{rows}', (
        select coalesce(jsonb_agg(case
            when cardinality(cells) = cardinality(names) then jsonb_object(names, cells)
            else to_jsonb(line)
        end), '[]')
        from (
            select line, string_to_array(line, delimiter) as cells from core._lines(lines) line
        ) l
    ));
end
$$;

-- The key=value pairs of InfluxDB's line protocol, without quotes, escapes or an integer's suffix.
create or replace function core._influx_pairs(pairs text)
returns jsonb language sql immutable as $$
    select coalesce(jsonb_object_agg(
        regexp_replace(p[1], '\\(.)', '\1', 'g'),
        regexp_replace(regexp_replace(p[2], '^(?:"(.*)"|(-?\d+)[iu])$', '\1\2'), '\\(.)', '\1', 'g')
    ), '{}')
    from regexp_matches(
        pairs, '((?:[^,=\\]|\\.)+)=("(?:[^"\\]|\\.)*"|(?:[^,"\\]|\\.)(?:[^,\\]|\\.)*)', 'g'
    ) p
$$;

-- Line protocol in the shape of Telegraf's JSON.
create or replace function core._from_influx(body text)
returns jsonb language sql immutable as $$
    select jsonb_agg(case when p is null then to_jsonb(line) else jsonb_build_object(
        'name', p[1], 'tags', core._influx_pairs(p[2]), 'fields', core._influx_pairs(p[3]),
        'timestamp', p[4]
    ) end)
    from core._lines(body) line
    cross join regexp_match(
        case when length(line) <= core._max_pattern_text() then line end,
        '^((?:[^ ,\\]|\\.)+)(,(?:[^ \\]|\\.)+)? '
        '((?:[^ "\\]|\\.|"(?:[^"\\]|\\.)*")+)(?: (\d+))? *$'
    ) p
    where line !~ '^#'
$$;

-- SenML records (RFC 8428) with their base fields applied, as {base, name, value, unit, time}.
-- A base field holds until a later record gives another. A time under 2^28 counts from now.
create or replace function core._from_senml(pack jsonb, received_at timestamptz)
returns jsonb language sql immutable as $$
    with records as (
        select
            e.r,
            pack -> max(e.n::integer - 1) filter (where e.r ? 'bn') over w ->> 'bn' as bn,
            pack -> max(e.n::integer - 1) filter (where e.r ? 'bu') over w ->> 'bu' as bu,
            pack -> max(e.n::integer - 1) filter (where e.r ? 'bv') over w -> 'bv' as bv,
            pack -> max(e.n::integer - 1) filter (where e.r ? 'bt') over w -> 'bt' as bt
        from jsonb_array_elements(pack) with ordinality e (r, n)
        window w as (order by e.n)
    )
    select coalesce(jsonb_agg(jsonb_strip_nulls(jsonb_build_object(
        'base', case when r ? 'n' then rtrim(left(bn, 200), ':/._-') end,
        'name', substring(right(coalesce(r ->> 'n', bn), 200) from '[^:/]*$'),
        'value', (r ->> 'v')::numeric + coalesce(bv::numeric, 0),
        'unit', left(coalesce(r ->> 'u', bu), 20),
        'time', case
            when t >= 2 ^ 28 then round(t, 6)
            when t <> 0 then round(extract(epoch from received_at at time zone 'UTC') + t, 6)
        end
    ))), '[]')
    from records, lateral (select coalesce(bt::numeric, 0) + coalesce((r -> 't')::numeric, 0)) s (t)
$$;

-- A parsed payload in a mapping's format, or null if it is not in it. JSON passes as it is where a
-- format is text, since devices offer both.
create or replace function core._in_format(format text, document jsonb, received_at timestamptz)
returns jsonb language plpgsql immutable as $$
begin
    if format = 'senml' then
        return core._from_senml(document, received_at);
    elsif jsonb_typeof(document) <> 'string' then
        return document;
    elsif format = 'form' then
        return core._from_form(document #>> '{}');
    elsif format = 'influx' then
        return core._from_influx(document #>> '{}');
    end if;
    return to_jsonb(array(select core._lines(document #>> '{}')));
exception when data_exception then
    return null;
end
$$;
