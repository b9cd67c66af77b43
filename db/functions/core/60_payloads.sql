create or replace function core._max_payload_bytes()
returns integer language sql immutable as $$
    select 4 * 1024 * 1024
$$;

create or replace function core._too_deep()
returns text language sql immutable as $$
    select 'too_deep: the JSON is nested more than 32 levels deep. Send flatter JSON.'
$$;

-- Why a document is past the limits, or null.
create or replace function core._document_problem(document jsonb)
returns text language plpgsql immutable as $$
begin
    if jsonb_typeof(document) = 'array' then
        if jsonb_array_length(document) > 50000 then
            return 'too_many: the payload holds more than 50,000 events. Send smaller batches.';
        end if;
        -- Each level takes 8 bytes or more, so an array of small events needs no search.
        if (select max(pg_column_size(s.e)) from (select jsonb_array_elements(document) e) s) < 250
        then
            return null;
        end if;
    end if;
    return case when document @? 'strict $.**{33}' then core._too_deep() end;
end
$$;

-- Why text would take too much memory as JSON, or null. A value takes a hundred times its
-- shortest spelling, and a number like 1e999 is short here and long once printed.
create or replace function core._cost_problem(body text)
returns text language plpgsql immutable as $$
declare
    exponent constant text := '[:,[][ \t\r\n]*-?[0-9.]+[eE][+-]?0*';
    past_19 constant text := exponent || '(?:[2-9]|1[0-9])[0-9]';
begin
    return case
        when octet_length(body) > 500000 and octet_length(body) - 500000
            > octet_length(replace(replace(replace(body collate "C", ',', ''), '{', ''), '[', ''))
            then 'too_many: the payload holds more than 500,000 values. Send smaller batches.'
        when body collate "C" !~ past_19 then null
        -- What looked like a number may have been text inside a string.
        when regexp_replace(body collate "C", '"(?:[^"\\]|\\.)*"', '""', 'g') !~ past_19 then null
        when body collate "C" ~ (exponent || '[1-9][0-9]{3}')
            then 'bad_number: a number has an exponent past 999. Send finite values.'
        when regexp_count(body collate "C", past_19) > 10000
            then 'bad_number: over 10,000 numbers have an exponent past 19. Send measured values.'
    end;
end
$$;

create or replace function core._try_json(body text)
returns jsonb language plpgsql immutable as $$
begin
    return body::jsonb;
exception when data_exception or statement_too_complex then
    return null;
end
$$;

-- Objects that follow one another, on lines or run together, as one array. A broken line stays
-- in it as a string, for the handler to reject. The first attempt puts a line break at each
-- seam: inside a string that is no longer JSON, so it cannot quietly change a value.
create or replace function core._parse_sequence(body text)
returns jsonb language sql immutable as $$
    select coalesce(
        core._try_json('[' || regexp_replace(body, '\}\s*\{', e'},\n{', 'g') || ']'),
        (
            select jsonb_agg(coalesce(l.document, to_jsonb(l.line)))
            from (
                select line, case when line ~ '^\{' then core._try_json(line) end as document
                from core._lines(body) line
            ) l
            having count(l.document) > 0
        )
    )
$$;

-- JSON's bytes as text, without a byte-order mark or space in front. ltrim visits every character
-- of a text, so the usual payload is spared it.
create or replace function core._decode(payload bytea)
returns text language sql stable as $$
    select case
        when substr(payload, 1, 1) in ('[', '{') then convert_from(payload, 'UTF8')
        else ltrim(convert_from(payload, 'UTF8'), e'\ufeff \t\r\n')
    end
$$;

-- Bytes as JSON, or why they are not. Plain text becomes a JSON string, and so does a bare number.
create or replace function core._parse_payload(
    payload bytea, out document jsonb, out problem text
) language plpgsql stable as $$
declare
    body text;
begin
    if length(payload) > core._max_payload_bytes() then
        problem := 'too_large: the payload is over 4 MiB. Send smaller batches.';
        return;
    end if;
    begin
        body := core._decode(payload);
        -- As JSON, the EPC 30E2 would be 3000.
        if left(body, 1) not in ('{', '[', '"') then
            document := to_jsonb(rtrim(body, e' \t\r\n'));
            return;
        end if;
        problem := core._cost_problem(body);
        if problem is not null then
            return;
        end if;
        document := body::jsonb;
    exception
        when character_not_in_repertoire or untranslatable_character then
            problem := 'bad_text: the payload holds a NUL or is not UTF-8. Send UTF-8 JSON.';
        when statement_too_complex then
            problem := core._too_deep();
        when data_exception then
            document := case left(body, 1)
                when '{' then core._parse_sequence(body)
                when '[' then null
                else to_jsonb(rtrim(body, e' \t\r\n'))
            end;
    end;
    problem := coalesce(problem, core._document_problem(document), case
        when document is null
            then 'bad_json: the payload is not valid JSON. Check the sender for cut-off messages.'
    end);
end
$$;

-- Bytes in a form that JSON can hold. Of an oversized payload, the first 64 KiB are kept.
create or replace function core._keep_bytes(payload bytea)
returns jsonb language sql stable as $$
    select jsonb_build_object('preview', encode(substr(payload, 1, 200), 'escape')) || case
        when length(payload) > core._max_payload_bytes()
            then jsonb_build_object('head_base64', encode(substr(payload, 1, 65536), 'base64'))
        else jsonb_build_object('base64', encode(payload, 'base64'))
    end
$$;
