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

-- Keeps whole messages that no handler could take.
create or replace function core._reject_messages(
    kind text, tenant_id integer, items jsonb[], reasons text[]
) returns core.ingest_result language plpgsql as $$
declare
    result core.ingest_result := (0, 0, core._reject('core.messages', tenant_id, items, reasons));
begin
    return case when tenant_id is null then result else core._tally(kind, tenant_id, result) end;
end
$$;

create or replace function core._message_item(kind text, device text, topic text, payload bytea)
returns jsonb language sql stable as $$
    select core._keep_bytes(payload)
        || jsonb_strip_nulls(jsonb_build_object('kind', kind, 'device', device, 'topic', topic))
$$;

-- Delivers messages. If the handler fails, delivers each half, down to those that fail alone.
create or replace function core._deliver_apart(
    kind text, tenant_id integer, messages core.message[]
) returns setof core.ingest_result language plpgsql as $$
declare
    half integer := cardinality(messages) / 2;
    result core.ingest_result;
begin
    result := core._deliver(kind, tenant_id, messages);
    return next result;
exception when others then
    if core._is_transient(sqlstate) then
        raise;
    elsif half = 0 then
        return next core._reject_messages(kind, tenant_id, array[core._message_item(
            kind, messages[1].device, messages[1].topic,
            convert_to(messages[1].payload::text, 'UTF8')
        )], array[format('%s: %s', sqlstate, sqlerrm)]);
    else
        return query select * from core._deliver_apart(kind, tenant_id, messages[:half]);
        return query select * from core._deliver_apart(kind, tenant_id, messages[half + 1:]);
    end if;
end
$$;

create or replace function core.ingest_messages(
    topics text[], payloads bytea[], received_at timestamptz[] default null,
    retained boolean[] default null
) returns core.ingest_result language plpgsql security definer
set search_path = pg_catalog, pg_temp set jit = off set work_mem = '32MB' as $$
declare
    batch record;
    results core.ingest_result[];
begin
    for batch in
        with routed as materialized (
            select t.topic, r.tenant_id, r.kind, r.device, case
                when r.kind is null
                    then 'no_route: the topic names no tenant and matches no route. '
                        'Use core.create_tenant or core.add_route, then retry.'
                when not core._is_name(r.device)
                    then 'bad_device: the topic gives no device name of 1 to 200 characters. '
                        'Change the topic or its route.'
            end as problem
            from (select distinct unnest(topics) as topic) t
            left join core._find_route(t.topic) r on true
        ), parsed as (
            select
                r.tenant_id, r.kind, r.device, m.topic, m.payload, p.document,
                coalesce(m.at, clock_timestamp()) as at, coalesce(r.problem, p.problem) as problem
            from unnest(topics, payloads, received_at, retained) m (topic, payload, at, is_old)
            join routed r using (topic)
            cross join core._parse_payload(m.payload) p
            -- A retained message is of any age, so its receipt cannot date it.
            where m.is_old is not true or coalesce(r.problem, p.problem) is not null
                or p.document @? 'strict $.**{0 to 3} ? (@.type() == "object").keyvalue() '
                    '? (@.key like_regex "^(time|timestamp|ts)$" flag "i")'
        )
        select
            tenant_id, kind,
            array_agg((device, topic, document, at)::core.message)
                filter (where problem is null) as messages,
            array_agg(core._message_item(kind, device, topic, payload))
                filter (where problem is not null) as items,
            array_agg(problem) filter (where problem is not null) as reasons
        from parsed
        group by tenant_id, kind
        order by tenant_id, kind
    loop
        if batch.messages is not null then
            results := results || array(
                select r from core._deliver_apart(batch.kind, batch.tenant_id, batch.messages) r
            );
        end if;
        if batch.items is not null then
            results := results
                || core._reject_messages(batch.kind, batch.tenant_id, batch.items, batch.reasons);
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
'all of them may be acknowledged once this commits.';

-- One payload from a caller who waits for the answer. That caller still has what is refused,
-- so a payload past the size limit is an error and no dead letter.
create or replace function core._ingest_payload(kind text, tenant text, device text, payload bytea)
returns core.ingest_result language plpgsql as $$
declare
    tenant_id integer := core._tenant_id(tenant);
    parsed record := core._parse_payload(payload);
begin
    perform core._checked_name('device', device);
    if parsed.problem ~ '^too_(large|many)' then
        raise exception 'the payload is over 4 MiB or 50,000 events'
        using errcode = 'WP413', hint = 'Send it in smaller batches.';
    elsif parsed.problem is not null then
        return core._reject_messages(
            kind, tenant_id, array[core._message_item(kind, device, null, coalesce(payload, ''))],
            array[parsed.problem]
        );
    end if;
    return core._deliver(
        kind, tenant_id, array[(device, null, parsed.document, clock_timestamp())::core.message]
    );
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
    return core._deliver(kind, core._tenant_id(tenant), array[
        (core._checked_name('device', device), null, payload, clock_timestamp())::core.message
    ]);
end
$$;

create or replace function core._retry_messages(tenant_id integer, items jsonb)
returns void language plpgsql as $$
declare
    item record;
begin
    for item in
        select i.kind, i.device, i.topic, decode(i.base64, 'base64') as payload
        from jsonb_to_recordset(items) i (kind text, device text, topic text, base64 text)
    loop
        if item.payload is null then
            raise exception 'too_large: only the start of this payload was kept'
            using errcode = 'WP413', hint = 'Send it again in smaller batches.';
        elsif item.topic is not null then
            perform core.ingest_messages(array[item.topic], array[item.payload]);
        else
            perform core._ingest_payload(item.kind, t.code, item.device, item.payload)
            from core.tenant t where t.tenant_id = _retry_messages.tenant_id;
        end if;
    end loop;
end
$$;
call core._register_processor('core.messages', 'core._retry_messages', 'message');
