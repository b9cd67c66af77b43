-- Why rows that reached no meter were refused.
create or replace function metering._reason(p metering.parsed)
returns text language sql immutable as $$
    select coalesce(p.problem, case
        when core._is_name(p.device) then 'unknown_device: no meter has this id. Add it.'
        else 'bad_device: the row names no device. Give 1 to 200 printable characters.'
    end)
$$;

-- Stores the good rows of a JSON array, and tells the place (from 1) and reason of each other row
-- without keeping it. With by_uuid, a row's device is its meter's UUID, and first_at and last_at
-- span the good rows, duplicates included.
create or replace function metering._ingest_rows(
    tenant_id integer, rows json, by_uuid boolean default false,
    received_at timestamptz default clock_timestamp(), import_id bigint default null,
    out accepted integer, out duplicates integer, out places integer[], out reasons text[],
    out first_at timestamptz, out last_at timestamptz, out conflicts integer
) language plpgsql
set work_mem = '32MB' set plan_cache_mode = force_generic_plan as $$
declare
    batch metering.series[];
    good integer;
    refused metering.parsed[];
    stored record;
begin
    if json_typeof(rows) is distinct from 'array' then
        raise exception 'the rows are not a JSON array'
        using errcode = 'WP400', hint = 'Send [{"device": ..., "time": ..., ...}].';
    end if;
    perform metering._check_size(pg_column_size(rows), 0);
    if pg_column_size(rows) > 2 * 1024 * 1024 then
        perform metering._check_size(0, json_array_length(rows));
    end if;

    select
        array_agg(p.series) filter (where (p.series).meter_id is not null),
        coalesce(sum(cardinality(p.places)) filter (where (p.series).meter_id is not null), 0),
        array_agg((p.device, p.problem, p.places, null)::metering.parsed)
            filter (where (p.series).meter_id is null)
    into batch, good, refused
    from unnest(metering._parse_rows(tenant_id, rows, received_at, by_uuid)) p;

    places := '{}';
    reasons := '{}';
    if refused is not null then
        select array_agg(place order by place), array_agg(metering._reason(p) order by place)
        into places, reasons
        from unnest(refused) p
        cross join unnest(p.places) place;
    end if;
    perform metering._check_size(0, good + cardinality(places));

    stored := metering._store(tenant_id, batch, import_id);
    if stored.accepted is null then
        select * into accepted, duplicates, places, reasons, first_at, last_at, conflicts
        from metering._ingest_rows(tenant_id, rows, by_uuid, received_at, import_id);
        return;
    end if;
    accepted := stored.accepted;
    conflicts := stored.conflicts;
    duplicates := good - accepted;
    if by_uuid then
        select min(u.t), max(u.t) into first_at, last_at
        from (select unnest(s.times) from unnest(batch) s) u (t);
    end if;
end
$$;

-- Keeps refused rows: an unknown meter's to wait, the rest as dead letters. Returns how many wait.
create or replace function metering._keep_refused(
    tenant_id integer, rows json, places integer[], reasons text[], received_at timestamptz,
    import_id bigint
) returns integer language plpgsql as $$
declare
    waiting jsonb[];
    bad jsonb[];
begin
    if places = '{}' then
        return 0;
    end if;
    with kept as materialized (
        select r.place, r.reason, metering._keepable(e.item) as item
        from unnest(places, reasons) r (place, reason)
        join json_array_elements(rows) with ordinality e (item, place) using (place)
    )
    select
        array_agg(k.item order by k.place) filter (where k.waits),
        array_agg(k.item) filter (where not k.waits),
        array_agg(k.reason) filter (where not k.waits)
    into waiting, bad, reasons
    from (select *, reason like 'unknown_device:%' and item ? 'device' as waits from kept) k;
    perform metering._keep_waiting(tenant_id, waiting, received_at, import_id);
    perform core._reject('metering.rows', tenant_id, bad, reasons);
    return coalesce(cardinality(waiting), 0);
end
$$;

-- Stores the good rows and keeps the others. Those that wait are among the rejected.
create or replace function metering._ingest(
    tenant_id integer, rows json, received_at timestamptz default clock_timestamp(),
    import_id bigint default null,
    out result core.ingest_result, out waiting integer, out conflicts integer
) language plpgsql as $$
declare
    stored record := metering._ingest_rows(tenant_id, rows, false, received_at, import_id);
begin
    result := (stored.accepted, stored.duplicates, cardinality(stored.places));
    conflicts := stored.conflicts;
    waiting := metering._keep_refused(
        tenant_id, rows, stored.places, stored.reasons, received_at, import_id
    );
end
$$;

create or replace function metering.ingest(tenant text, rows json)
returns core.ingest_result language plpgsql security definer
set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
begin
    if json_typeof(rows) = 'object' then
        rows := json_build_array(rows);
    end if;
    return core._tally('meters', id, (metering._ingest(id, rows)).result);
end
$$;
comment on function metering.ingest(text, json) is
'Stores rows [{device, time, active_power_kw, energy_imported_kwh, ...}] and totals them. A row '
'that brings no new value is a duplicate. A rejected row is kept: in metering.waiting until its '
'meter is added, or else as a dead letter. At most 200,000 rows and 64 MiB.';

create or replace function metering.ingest(tenant text, rows jsonb)
returns core.ingest_result language sql security definer set search_path = pg_catalog, pg_temp as $$
    select metering.ingest(tenant, rows::json)
$$;
comment on function metering.ingest(text, jsonb) is
'The same for jsonb, which is slower to parse than json or text.';

create or replace function metering.ingest(tenant text, rows text)
returns core.ingest_result language plpgsql security definer
set search_path = pg_catalog, pg_temp as $$
declare
    document json;
begin
    perform metering._check_size(octet_length(rows), 0);
    begin
        document := rows::json;
    exception when data_exception or statement_too_complex then
        raise exception 'the rows are not valid JSON'
        using errcode = 'WP400', hint = 'Send [{"device": ..., "time": ..., ...}].';
    end;
    return metering.ingest(tenant, document);
end
$$;
comment on function metering.ingest(text, text) is 'The same for JSON as text.';

create or replace function metering.ingest(tenant text, rows bytea)
returns core.ingest_result language plpgsql security definer
set search_path = pg_catalog, pg_temp as $$
declare
    body text;
begin
    begin
        body := core._decode(rows);
    exception when data_exception then
        raise exception 'the rows hold a NUL or are not UTF-8'
        using errcode = 'WP400', hint = 'Send UTF-8 JSON.';
    end;
    return metering.ingest(tenant, body);
end
$$;
comment on function metering.ingest(text, bytea) is 'The same for JSON as UTF-8 bytes.';

create or replace function metering.reject_rows(tenant text, rows jsonb)
returns integer language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    rejected integer;
begin
    if jsonb_typeof(rows) is distinct from 'array' then
        raise exception 'the rows are not a JSON array'
        using errcode = 'WP400', hint = 'Send [{"row": ..., "reason": ...}].';
    end if;
    perform metering._check_size(pg_column_size(rows), jsonb_array_length(rows));
    select core._reject(
        'metering.rows', id, array_agg(coalesce(e -> 'row', e)),
        array_agg(left(coalesce(e ->> 'reason', 'bad_row: the sender could not read it.'), 1000))
    ) into rejected
    from jsonb_array_elements(rows) e;
    return (core._tally('meters', id, (0, 0, rejected))).rejected;
end
$$;
comment on function metering.reject_rows(text, jsonb) is
'Keeps what a sender could not read, [{row, reason}], as dead letters, each row once. Returns how '
'many were given.';

grant execute on function
metering.ingest(text, json), metering.ingest(text, jsonb), metering.ingest(text, text),
metering.ingest(text, bytea), metering.reject_rows
to waypost_ingest;

-- A row is judged against the time that it is retried, so one dated ahead passes in the end.
create or replace function metering._retry_rows(tenant_id integer, items jsonb)
returns void language sql as $$
    select metering._ingest(tenant_id, items::json)
$$;
call core._register_processor('metering.rows', 'metering._retry_rows', 'measurement');
