-- The hub takes a batch.

call core._define_setting(
    'fleet.max_batch_rows', 'integer', '50000',
    'A hub answers 413 to a batch of more measurements, or a tenth as many sites or meters.',
    min => '10', max => '200000'
);

create or replace function fleet._check_row_count(tenant_id integer, batch_type text, rows integer)
returns void language plpgsql stable as $$
declare
    most integer := core._setting(tenant_id, 'fleet.max_batch_rows')::integer
        / case when batch_type = 'measurements' then 1 else 10 end;
begin
    if rows > most then
        raise exception 'the batch holds more than % rows', most
        using errcode = 'WP413', hint = 'Send smaller batches.';
    end if;
end
$$;

create or replace function fleet._take_measurements(tenant_id integer, rows json)
returns fleet.answer language plpgsql as $$
declare
    stored record := metering._ingest_rows(tenant_id, rows, by_uuid => true);
    answer fleet.answer;
begin
    perform fleet._check_row_count(
        tenant_id, 'measurements', stored.accepted + stored.duplicates + cardinality(stored.places)
    );
    perform core._tally(
        'meters', tenant_id, (stored.accepted, stored.duplicates, cardinality(stored.places))
    );
    answer.accepted := stored.accepted + stored.duplicates;
    answer.duplicates := stored.duplicates;
    answer.first_at := stored.first_at;
    answer.last_at := stored.last_at;
    select coalesce(jsonb_agg(jsonb_build_object('row', r.place - 1, 'reason', r.reason)), '[]')
    into answer.errors
    from unnest(stored.places, stored.reasons) r (place, reason);
    return answer;
end
$$;

-- Stores a site or a meter. Returns why it could not, or null.
create or replace function fleet._take_item(tenant_id integer, batch_type text, item json)
returns text language plpgsql as $$
declare
    f jsonb;
    hint text;
begin
    select jsonb_object_agg(fleet._folded(e.key), e.value) into f from json_each_text(item) e;
    if f ->> 'id' is null then
        return 'bad_row: the row has no id. Give its UUID.';
    elsif batch_type = 'sites' then
        perform metering._upsert_site(
            tenant_id, (f ->> 'id')::uuid, f ->> 'name', f ->> 'timezone', f ->> 'address',
            coalesce(f ->> 'municipalityid', f ->> 'localmunicipalityid')::integer,
            (f ->> 'isactive')::boolean
        );
    else
        perform metering._upsert_meter(
            tenant_id, (f ->> 'id')::uuid, (f ->> 'siteid')::uuid, f ->> 'externalid', f ->> 'name',
            f ->> 'description', (f ->> 'isactive')::boolean,
            (f ->> 'wrapsatkwh')::double precision,
            (f ->> 'maxgapseconds')::double precision * interval '1 second'
        );
    end if;
    return null;
exception
    when sqlstate 'WP400' or sqlstate 'WP404' or sqlstate 'WP409' then
        get stacked diagnostics hint = pg_exception_hint;
        return format(
            '%s: %s. %s', case when sqlstate = 'WP404' then 'unknown_site' else 'bad_row' end,
            sqlerrm, hint
        );
    when data_exception then
        return format(
            'bad_row: %s. Send an object whose fields have their types.', left(sqlerrm, 200)
        );
end
$$;

create or replace function fleet._take_items(tenant_id integer, batch_type text, rows json)
returns fleet.answer language plpgsql as $$
#variable_conflict use_variable
declare
    began timestamptz := clock_timestamp();
    answer fleet.answer;
begin
    with taken as materialized (
        select e.place - 1 as row, fleet._take_item(tenant_id, batch_type, e.item) as reason
        from json_array_elements(rows) with ordinality e (item, place)
    )
    select
        count(*) - count(t.reason),
        coalesce(jsonb_agg(t) filter (where t.reason is not null), '[]')
    into answer.accepted, answer.errors
    from taken t;
    -- A name that was taken a moment ago may have been given up by a later row of the batch.
    if exists (
        select from fleet._catalog c
        where c.tenant_id = tenant_id and c.label like '%~' || c.uuid::text
    ) then
        perform fleet._take_item(tenant_id, batch_type, item) from json_array_elements(rows) item;
    end if;
    select greatest(answer.accepted - count(*), 0) into answer.duplicates
    from fleet._catalog c
    where c.tenant_id = tenant_id and c.batch_type = batch_type and c.version >= began;
    return answer;
end
$$;

create or replace function fleet._parse_body(batch_type text, body bytea, snake_case boolean)
returns json language plpgsql stable as $$
declare
    content text;
begin
    content := core._decode(body);
    if starts_with(content, '[') then
        return case
            when batch_type = 'measurements' then fleet._metering_rows(content, snake_case)
            else content::json
        end;
    end if;
    return null;
exception when data_exception or statement_too_complex then
    return null;
end
$$;

create or replace function fleet._take_batch(
    tenant_id integer, batch_type text, body bytea, snake_case boolean
) returns fleet.answer language plpgsql as $$
declare
    rows json;
begin
    if (batch_type in ('sites', 'devices', 'measurements')) is not true then
        raise exception 'the batch type is missing or unknown'
        using errcode = 'WP400', hint = 'Send X-Batch-Type: sites, devices or measurements.';
    end if;
    rows := fleet._parse_body(batch_type, body, snake_case);
    if rows is null then
        raise exception 'the body is not a JSON array'
        using errcode = 'WP400', hint = 'Send an array of rows as UTF-8 JSON.';
    end if;
    -- Counting first parses the body once more. The usual batch is counted as it is stored.
    if batch_type <> 'measurements' or length(body) > 1024 * 1024 then
        perform fleet._check_row_count(tenant_id, batch_type, json_array_length(rows));
    end if;
    if batch_type = 'measurements' then
        return fleet._take_measurements(tenant_id, rows);
    end if;
    return fleet._take_items(tenant_id, batch_type, rows);
end
$$;

-- All that a push does once its customer is known. A batch that fails leaves only its line in
-- the log.
create or replace function fleet._ingest(
    tenant_id integer, request fleet.request, body bytea, snake_case boolean
) returns fleet.answer language plpgsql set lock_timeout = '20s' as $$
declare
    answer fleet.answer;
    hint text;
begin
    if not fleet._hold_customer(tenant_id) then
        return fleet._turn_away(0, request, 'the customer is being decommissioned');
    end if;
    begin
        answer := fleet._take_batch(tenant_id, request.batch_type, body, snake_case);
        answer.status := 200;
    exception when others then
        get stacked diagnostics hint = pg_exception_hint;
        answer := case
            when sqlstate like 'WP%' then fleet._refusal(right(sqlstate, 3)::integer, sqlerrm, hint)
            else fleet._refusal(
                case when core._is_transient(sqlstate) then 503 else 500 end,
                format('%s: %s', sqlstate, sqlerrm), 'Send the batch again later.'
            )
        end;
    end;
    return fleet._log(tenant_id, request, answer);
end
$$;

create or replace function fleet.ingest(
    token text, batch_type text, body bytea, push_cursor text default null,
    snake_case boolean default false
) returns fleet.answer language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    bearer record := fleet._bearer(token);
    request fleet.request := (lower(batch_type), push_cursor, length(body));
    answer fleet.answer;
begin
    if bearer.problem is not null then
        return fleet._turn_away(bearer.tenant_id, request, bearer.problem);
    end if;
    answer := fleet._ingest(bearer.tenant_id, request, body, snake_case);
    answer.customer := bearer.customer;
    answer.customer_id := bearer.customer_id;
    return answer;
end
$$;
comment on function fleet.ingest(text, text, bytea, text, boolean) is
'Stores a batch of sites, devices or measurements for the token''s customer, logs it, and returns '
'the HTTP status with the counts. Sending it again changes nothing. No rate limit applies.';
