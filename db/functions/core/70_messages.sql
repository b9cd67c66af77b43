create or replace function core._deliver(kind text, tenant_id integer, messages core.message[])
returns core.ingest_result language plpgsql as $$
declare
    result core.ingest_result;
begin
    execute format(
        'select * from %s($1, $2)',
        (select k.handler from core.message_kind k where k.kind = _deliver.kind)
    ) into result.accepted, result.duplicates, result.rejected using tenant_id, messages;
    return core._tally(kind, tenant_id, result);
end
$$;

-- Reads messages, and then stores, keeps or counts each.
create or replace function core._take_messages(
    kind text, tenant_id integer, arrivals core.arrival[]
) returns core.ingest_result language plpgsql
set work_mem = '32MB' set plan_cache_mode = force_generic_plan as $$
declare
    messages core.message[];
    others core.outcome[];
    result core.ingest_result := (0, 0, 0);
begin
    select
        array_agg((o.device, a.topic, o.items, a.received_at)::core.message)
            filter (where o.items is not null),
        array_agg((o.n, o.mapping, null, null, o.problem, o.rejected, o.passed_over)::core.outcome)
            filter (where coalesce(o.problem, o.passed_over) is not null)
    into messages, others
    from core._read(kind, tenant_id, arrivals) o
    join unnest(arrivals) a using (n);

    if messages is not null then
        result := core._deliver(kind, tenant_id, messages);
    end if;
    if exists (select from unnest(others) o where o.problem is not null) then
        result.rejected
            := result.rejected + (core._keep_messages(kind, tenant_id, arrivals, others)).rejected;
    end if;
    if others is not null then
        perform core._count_passed_over(kind, tenant_id, arrivals, others);
    end if;
    return result;
end
$$;

-- Takes messages. If that fails, takes each half, down to those that fail alone.
create or replace function core._take_apart(kind text, tenant_id integer, arrivals core.arrival[])
returns setof core.ingest_result language plpgsql as $$
declare
    half integer := cardinality(arrivals) / 2;
    result core.ingest_result;
    culprit core.arrival;
begin
    result := core._take_messages(kind, tenant_id, arrivals);
    return next result;
exception when others then
    if core._is_transient(sqlstate) then
        raise;
    elsif half = 0 then
        culprit := arrivals[1];
        culprit.problem := format('%s: %s', sqlstate, sqlerrm);
        return next core._keep_messages(
            kind, tenant_id, array[culprit],
            array[(culprit.n, null, null, null, culprit.problem, 1, null)::core.outcome]
        );
    else
        return query select * from core._take_apart(kind, tenant_id, arrivals[:half]);
        return query select * from core._take_apart(kind, tenant_id, arrivals[half + 1:]);
    end if;
end
$$;

create or replace function core.ingest_messages(
    topics text[], payloads bytea[], received_at timestamptz[] default null,
    retained boolean[] default null
) returns core.ingest_result language plpgsql security definer
set search_path = pg_catalog, pg_temp set work_mem = '32MB' as $$
declare
    batch record;
    results core.ingest_result[];
begin
    for batch in
        with routed as materialized (
            select t.topic, r.tenant_id, r.kind, r.device, r.mapping, case
                when r.kind is null
                    then 'no_route: the topic names no tenant and matches no route. '
                        'Use core.create_tenant or core.add_route, then retry.'
                when not core._is_name(r.device)
                    then 'bad_device: the topic gives no device name of 1 to 200 characters. '
                        'Change the topic or its route.'
            end as problem
            from (select distinct unnest(topics) as topic) t
            left join core._find_route(t.topic) r on true
        )
        select r.tenant_id, r.kind, array_agg((
            m.n, r.device, m.topic, r.mapping, m.payload, p.document,
            coalesce(m.at, clock_timestamp()), m.is_replay is true, coalesce(r.problem, p.problem)
        )::core.arrival) as arrivals
        from unnest(topics, payloads, received_at, retained)
            with ordinality m (topic, payload, at, is_replay, n)
        join routed r using (topic)
        cross join core._parse_payload(m.payload) p
        group by r.tenant_id, r.kind
        order by r.tenant_id, r.kind
    loop
        if batch.kind is null then
            results := results || core._keep_messages(null, null, batch.arrivals, array(
                select (a.n, null, null, null, a.problem, 1, null)::core.outcome
                from unnest(batch.arrivals) a
            ));
        else
            results := results || array(
                select r from core._take_apart(batch.kind, batch.tenant_id, batch.arrivals) r
            );
        end if;
    end loop;
    return (
        select (
            coalesce(sum(accepted), 0), coalesce(sum(duplicates), 0), coalesce(sum(rejected), 0)
        )::core.ingest_result
        from unnest(results)
    );
end
$$;
comment on function core.ingest_messages(text[], bytea[], timestamptz[], boolean[]) is
'Routes and ingests a batch of MQTT messages. Whatever cannot be used becomes a dead letter, so '
'all of them may be acknowledged once this commits. A retained one needs a time of its own.';

-- One payload from a caller who waits for the answer. That caller still has what is refused,
-- so a payload past the size limit is an error and no dead letter.
create or replace function core._ingest_payload(
    kind text, tenant text, device text, payload bytea, mapping text default null
) returns core.ingest_result language plpgsql as $$
declare
    tenant_id integer := core._tenant_id(tenant);
    parsed record := core._parse_payload(payload);
begin
    perform core._checked_name('device', device);
    if mapping is not null then
        perform core._checked_mapping(tenant_id, mapping, kind);
    end if;
    if parsed.problem ~ '^too_(large|many)' then
        raise exception 'the payload is over 4 MiB or 50,000 events'
        using errcode = 'WP413', hint = 'Send it in smaller batches.';
    end if;
    return core._take_messages(kind, tenant_id, array[(
        1, device, null, mapping, payload, parsed.document, clock_timestamp(), false, parsed.problem
    )::core.arrival]);
end
$$;

create or replace function core._ingest_payload(kind text, tenant text, device text, payload text)
returns core.ingest_result language sql as $$
    select core._ingest_payload(kind, tenant, device, convert_to(payload, 'UTF8'))
$$;

create or replace function core._ingest_payload(kind text, tenant text, device text, payload jsonb)
returns core.ingest_result language plpgsql as $$
begin
    -- What may be past a limit is judged as text, like any other payload.
    if payload is null or pg_column_size(payload) > core._max_payload_bytes()
        or core._document_problem(payload) is not null
    then
        return core._ingest_payload(kind, tenant, device, payload::text);
    end if;
    return core._take_messages(kind, core._tenant_id(tenant), array[(
        1, core._checked_name('device', device), null, null, null, payload, clock_timestamp(),
        false, null
    )::core.arrival]);
end
$$;

create or replace function core.ingest_payload(
    tenant text, kind text, device text, payload bytea, mapping text default null
) returns core.ingest_result language sql security definer
set search_path = pg_catalog, pg_temp as $$
    select core._check_kind(kind);
    select core._ingest_payload(kind, tenant, device, payload, mapping);
$$;
comment on function core.ingest_payload(text, text, text, bytea, text) is
'Stores one device''s message of the kind reads, cameras or meters, as a mapping reads it or else '
'in a built-in shape. What cannot be read is kept as a dead letter.';

create or replace function core.ingest_payload(
    tenant text, kind text, device text, payload text, mapping text default null
) returns core.ingest_result language sql security definer
set search_path = pg_catalog, pg_temp as $$
    select core.ingest_payload(tenant, kind, device, convert_to(payload, 'UTF8'), mapping)
$$;
comment on function core.ingest_payload(text, text, text, text, text) is 'The same, for text.';

grant execute on function
core.ingest_payload(text, text, text, bytea, text),
core.ingest_payload(text, text, text, text, text)
to waypost_ingest;
