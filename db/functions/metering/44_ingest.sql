-- Announces readings that are new or merged on the topic metering.readings, as {meter_id, times}.
create or replace function metering._announce(tenant_id integer, batch metering.series[])
returns void language plpgsql as $$
begin
    if core._has_subscribers('metering.readings') then
        perform core._publish('metering.readings', tenant_id, jsonb_agg(
            jsonb_build_object('meter_id', s.meter_id, 'times', s.times)
        ))
        from unnest(batch) s;
    end if;
end
$$;

-- Stores and totals series of locked meters that no tail has taken.
create or replace function metering._store_in_full(
    tenant_id integer, batch metering.series[], import_id bigint,
    out accepted integer, out conflicts integer
) language plpgsql as $$
declare
    fresh metering.series[];
    others metering.series[];
    journalled metering.series[];
    stale integer[];
    merged record;
begin
    conflicts := 0;
    -- Rows that rise in time, where the meter has no reading, can repeat nothing.
    select
        array_agg(c.series) filter (where c.is_new),
        array_agg(c.series) filter (where not c.is_new),
        coalesce(sum(cardinality((c.series).times)) filter (where c.is_new), 0),
        array_agg(c.series) filter (where c.is_journalled or import_id is not null),
        array_agg((c.series).meter_id) filter (where c.is_stale)
    into fresh, others, accepted, journalled, stale
    from (
        select
            s as series, st.stale_from is not null and st.last_at >= any(s.times) as is_stale,
            upper(st.journalled) > any(s.times) as is_journalled,
            case
                when exists (select from metering._steps(s.times) t where t.item <= t.previous)
                    then false
                when s.times[1] > coalesce(st.last_at, '-infinity') then true
                else metering._is_vacant(
                    _store_in_full.tenant_id, s.meter_id, s.times[1], metering._last(s.times)
                )
            end as is_new
        from unnest(batch) s
        cross join metering._state(tenant_id, s.meter_id) st
        offset 0
    ) c;
    if journalled is not null then
        if metering._journal(tenant_id, journalled, import_id) then
            accepted := (select sum(cardinality(s.times)) from unnest(journalled) s);
            return;
        end if;
    end if;
    if stale is not null then
        perform metering._catch_up(tenant_id, meter_id) from unnest(stale) meter_id;
    end if;
    if others is not null then
        merged := metering._merge(tenant_id, others);
        fresh := fresh || merged.fresh;
        accepted := accepted + merged.accepted;
        conflicts := merged.differing;
    end if;

    if accepted > 0 then
        perform metering._insert(tenant_id, fresh);
        perform metering._total(tenant_id, fresh);
        perform metering._announce(tenant_id, fresh);
    end if;
end
$$;

-- Stores series of known meters, one for each. Tells how many rows brought something new, and how
-- many differ from what is stored. If a meter has been removed meanwhile, it stores nothing and
-- gives nulls.
create or replace function metering._store(
    tenant_id integer, batch metering.series[], import_id bigint default null,
    out accepted integer, out conflicts integer
) language plpgsql as $$
declare
    meter_ids integer[];
    taken integer[] := array[]::integer[];
    plain metering.series[] := batch;
    others metering.series[];
    stored record;
begin
    select array_agg((s).meter_id), coalesce(sum(cardinality((s).times)), 0), 0
    into meter_ids, accepted, conflicts
    from (select unnest(batch)) u (s);
    if meter_ids is null then
        return;
    elsif metering._lock_meters(tenant_id, meter_ids) < cardinality(meter_ids) then
        accepted := null;
        conflicts := null;
        return;
    elsif import_id is null then
        taken := metering._extend_tails(tenant_id, batch);
    end if;

    if cardinality(taken) < cardinality(meter_ids) then
        select
            array_agg(s) filter (where k.is_taken), array_agg(s) filter (where not k.is_taken),
            coalesce(sum(cardinality(s.times)) filter (where k.is_taken), 0)
        into plain, others, accepted
        from unnest(batch) s
        cross join lateral (
            select (taken[width_bucket(s.meter_id, taken)] = s.meter_id) is true
        ) k (is_taken);
        stored := metering._store_in_full(tenant_id, others, import_id);
        accepted := accepted + stored.accepted;
        conflicts := stored.conflicts;
    end if;
    if plain is not null then
        perform metering._insert(tenant_id, plain);
        perform metering._announce(tenant_id, plain);
    end if;
end
$$;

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
set jit = off set work_mem = '32MB' set plan_cache_mode = force_generic_plan as $$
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
    select
        array_agg(k.item order by k.place) filter (where k.waits),
        array_agg(k.item) filter (where not k.waits),
        array_agg(k.reason) filter (where not k.waits)
    into waiting, bad, reasons
    from (
        select r.place, r.reason, kept.item,
            r.reason like 'unknown_device:%' and kept.item ? 'device' as waits
        from unnest(places, reasons) r (place, reason)
        join json_array_elements(rows) with ordinality e (item, place) using (place)
        cross join lateral (select metering._keepable(e.item) offset 0) kept (item)
    ) k;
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
