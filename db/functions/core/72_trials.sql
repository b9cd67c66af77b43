create or replace function core.try_message(
    tenant text, payload bytea, topic text default null, kind text default null,
    mapping text default null, device text default null, received_at timestamptz default null
) returns table (outcome text, read_by text, item jsonb, reason text) language plpgsql
security definer set search_path = pg_catalog, pg_temp as $$
declare
    id integer := core._tenant_id(tenant);
    began timestamptz := clock_timestamp();
    route record;
    arrivals core.arrival[];
    result core.ingest_result;
    letters core.dead_letter[];
begin
    select * into route from core._find_route(topic) r where r.tenant_id = id;
    mapping := coalesce(mapping, route.mapping);
    if mapping is not null then
        kind := (core._checked_mapping(id, mapping, kind)).kind;
    end if;
    kind := coalesce(kind, route.kind);
    if kind is null then
        raise exception 'no mapping, kind or route is given for this payload'
        using errcode = 'WP400', hint = 'Give a mapping, a kind, or a topic that has a route.';
    end if;
    perform core._check_kind(kind);
    device := core._checked_name('device', coalesce(device, route.device, 'example'));
    select array[(
        1, device, topic, mapping, payload, p.document, coalesce(received_at, began), false,
        p.problem
    )::core.arrival] into arrivals
    from core._parse_payload(payload) p;

    return query
    select 'row', o.mapping, case
        when jsonb_typeof(i) = 'object'
        then jsonb_build_object('device', o.device) || jsonb_strip_nulls(i) else i
    end, null
    from core._read(kind, id, arrivals) o, jsonb_path_query(o.items, 'lax $[*]') i
    union all
    select 'passed over', o.mapping, null, o.passed_over
    from core._read(kind, id, arrivals) o
    where o.passed_over is not null;

    -- Only its handler can judge a row, so the message is stored and then taken back.
    begin
        result := core._take_messages(kind, id, arrivals);
        letters := array(
            select d from core.dead_letter d
            where d.tenant_id = id and d.last_failed_at >= began and age(d.xmin) <= 0
        );
        raise exception 'the trial is over' using errcode = 'WP200', hint = 'It is caught below.';
    exception when sqlstate 'WP200' then
        null;
    end;
    return query
    select
        'dead letter', null, case when l.processor <> 'core.messages' then l.payload end,
        l.last_error
    from unnest(letters) l
    union all
    select 'counts', null, to_jsonb(result), null;
end
$$;
comment on function core.try_message(text, bytea, text, text, text, text, timestamptz) is
'Shows what a message would become, and stores nothing: each row, dead letter or reason to pass it '
'over, and then the counts. What is not given is taken from the topic''s route.';
