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
    rejected integer := cardinality(stored.places);
    answer fleet.answer;
begin
    answer.accepted := stored.accepted + stored.duplicates;
    -- No limit is lower than this.
    if answer.accepted + rejected > 10 then
        perform fleet._check_row_count(tenant_id, 'measurements', answer.accepted + rejected);
    end if;
    perform core._tally('meters', tenant_id, (stored.accepted, stored.duplicates, rejected));
    answer.duplicates := stored.duplicates;
    answer.first_at := stored.first_at;
    answer.last_at := stored.last_at;
    answer.errors := '[]';
    if rejected > 0 then
        select jsonb_agg(jsonb_build_object('row', r.place - 1, 'reason', r.reason))
        into answer.errors
        from unnest(stored.places, stored.reasons) r (place, reason);
    end if;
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
    tenant_id integer, batch_type text, body bytea, snake_case boolean, from_site boolean
) returns fleet.answer language plpgsql as $$
declare
    rows json;
begin
    if batch_type is distinct from 'measurements' then
        perform from fleet._batch_types t where t.batch_type = _take_batch.batch_type;
        if not found then
            raise exception 'the batch type is missing or unknown'
            using errcode = 'WP400', hint = 'Send X-Batch-Type: sites, devices or measurements.';
        end if;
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
    return fleet._take_items(tenant_id, batch_type, rows, from_site);
end
$$;

-- All that a push does once its customer is known. A batch that fails leaves only its line in
-- the log. Without a sender, no rate limit applies. Null if the customer is going.
create or replace function fleet._ingest(
    tenant_id integer, request fleet.request, body bytea, snake_case boolean, sender fleet.sender
) returns fleet.answer language plpgsql set lock_timeout = '20s' as $$
declare
    state fleet.customer_state := fleet._take_turn(tenant_id);
    admission record;
    answer fleet.answer;
    hint text;
begin
    if state.tenant_id is null then
        return null;
    elsif sender.lease is not null then
        admission := fleet._admission(state, request, sender);
        state := admission.state;
        answer := admission.refusal;
    end if;
    if answer.status is not null then
        return fleet._log(tenant_id, request, answer, answer.status = 429, state);
    end if;
    begin
        answer := fleet._take_batch(
            tenant_id, request.batch_type, body, snake_case, sender.ids[1] is not null
        );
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
    return fleet._log(tenant_id, request, answer, state => state);
end
$$;

create or replace function fleet._ingest_for(
    token text, request fleet.request, body bytea, snake_case boolean, sender fleet.sender
) returns fleet.answer language plpgsql as $$
declare
    bearer record := fleet._bearer(token);
    answer fleet.answer;
begin
    if bearer.problem is not null then
        return fleet._turn_away(bearer.tenant_id, request, bearer.problem);
    end if;
    answer := fleet._ingest(bearer.tenant_id, request, body, snake_case, sender);
    if answer.status is null then
        return fleet._turn_away(0, request, 'the customer is being decommissioned');
    end if;
    answer.customer := bearer.customer;
    answer.customer_id := bearer.customer_id;
    return answer;
end
$$;

create or replace function fleet._push(
    token text, batch_type text, body bytea, push_cursor text, snake_case boolean,
    installations uuid[] default null, lease_seconds integer default 0,
    batch_number bigint default null
) returns fleet.answer language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    return fleet._ingest_for(
        token, (lower(batch_type), push_cursor, length(body))::fleet.request, body, snake_case,
        (installations, make_interval(secs => lease_seconds), batch_number)::fleet.sender
    );
end
$$;
comment on function fleet._push(text, text, bytea, text, boolean, uuid[], integer, bigint) is
'fleet.ingest for the HTTP route: within the rate limit, and from one installation.';

create or replace function fleet.ingest(
    token text, batch_type text, body bytea, push_cursor text default null,
    snake_case boolean default false
) returns fleet.answer language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    return fleet._ingest_for(
        token, (lower(batch_type), push_cursor, length(body))::fleet.request, body, snake_case, null
    );
end
$$;
comment on function fleet.ingest(text, text, bytea, text, boolean) is
'Stores a batch of sites, devices or measurements for the token''s customer, logs it, and returns '
'the HTTP status with the counts. Sending it again changes nothing. No rate limit applies.';
