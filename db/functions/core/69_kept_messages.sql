-- A message that was not read, or not all of it, is kept whole as a dead letter. Its payload has
-- the bytes, kind, device and topic, which name it; and the times of receipt, the mapping that a
-- caller named and the one that is suggested, which do not.

-- The same bytes at another time may be another reading, so each receipt is kept: up to 1,000, and
-- fewer of a large message, which bounds its retry.
create or replace function core._with_receipts(letter jsonb, more jsonb)
returns jsonb language sql immutable as $$
    select letter || jsonb_build_object('receipts', array(
        select distinct r collate "C"
        from jsonb_array_elements_text((letter -> 'receipts') || more) r
        order by 1
        limit least(1000, 1 + 4000000 / (1 + length(letter ->> 'base64')))
    ))
$$;

-- A letter from before receipts were kept has only the time of its first failure.
create or replace function core._receipts(letter jsonb, first_failed_at timestamptz)
returns jsonb language sql stable as $$
    select coalesce(letter -> 'receipts', jsonb_build_array(core._format_time(first_failed_at)))
$$;

-- Keeps each arrival that has a problem among the outcomes, and counts the items at fault.
create or replace function core._keep_messages(
    kind text, tenant_id integer, arrivals core.arrival[], outcomes core.outcome[]
) returns core.ingest_result language plpgsql as $$
declare
    result core.ingest_result
        := (0, 0, (select sum(o.rejected) from unnest(outcomes) o where o.problem is not null));
begin
    with fault as (
        select o.n, min(o.problem) as problem from unnest(outcomes) o group by o.n
    ), faulty as materialized (
        select a as arrival, a.n, f.problem, core._keep_bytes(
            coalesce(a.payload, convert_to(a.document::text, 'UTF8'), '')
        ) || jsonb_strip_nulls(
            jsonb_build_object('kind', kind, 'device', a.device, 'topic', a.topic)
        ) as item
        from unnest(arrivals) a
        join fault f on f.n = a.n and f.problem is not null
    ), letter as (
        select
            core._entity_id(f.item) as entity_id, f.item, min(f.problem) as problem,
            min(s.mapping) as suggested,
            min((f.arrival).mapping) filter (where (f.arrival).topic is null) as mapping,
            min((f.arrival).received_at) filter (where (f.arrival).retained) as replayed_at,
            jsonb_agg(core._format_time((f.arrival).received_at))
                filter (where not (f.arrival).retained) as receipts
        from faulty f
        left join core._suggest_mappings(kind, array(select x.arrival from faulty x)) s using (n)
        group by f.item
    )
    -- In key order, so that two batches with the same bad messages cannot deadlock.
    insert into core.dead_letter as d
        (tenant_id, processor, entity_id, entity_type, payload, last_error)
    select
        tenant_id, 'core.messages', l.entity_id, 'message',
        core._with_receipts(l.item || jsonb_strip_nulls(jsonb_build_object(
            'mapping', l.mapping, 'suggested_mapping', l.suggested, 'receipts', '[]'::jsonb,
            'replayed_at', core._format_time(l.replayed_at)
        )), coalesce(l.receipts, '[]')),
        l.problem || coalesce(' The shipped mapping ' || l.suggested || ' would read it.', '')
    from letter l
    order by l.entity_id
    on conflict on constraint dead_letter_tenant_id_processor_entity_id_key do update set
        attempts = greatest(d.attempts, 1), last_error = excluded.last_error,
        last_failed_at = excluded.last_failed_at, next_attempt_at = null,
        payload = core._with_receipts(
            excluded.payload
                || jsonb_strip_nulls(jsonb_build_object('replayed_at', d.payload -> 'replayed_at')),
            core._receipts(d.payload, d.first_failed_at)
        );
    return case when tenant_id is null then result else core._tally(kind, tenant_id, result) end;
end
$$;

create or replace function core._with_mapping(letter core.dead_letter, mapping text)
returns jsonb language plpgsql stable as $$
begin
    if letter.processor <> 'core.messages' or letter.payload ? 'topic' then
        raise exception 'dead letter % is not a message that came by HTTP or SQL',
            letter.dead_letter_id
        using errcode = 'WP400',
            hint = 'Retry it without naming a mapping. For an MQTT message, add the mapping to '
                'its route.';
    end if;
    perform core._checked_mapping(letter.tenant_id, mapping, letter.payload ->> 'kind');
    return letter.payload || jsonb_build_object('mapping', mapping);
end
$$;

-- Each is read again as of each time that it was received, by today's route and mapping.
create or replace function core._retry_messages(tenant_id integer, items jsonb)
returns void language plpgsql as $$
declare
    letter record;
begin
    for letter in
        select
            i ->> 'kind' as kind, i ->> 'device' as device, i ->> 'topic' as topic,
            i ->> 'mapping' as mapping, decode(i ->> 'base64', 'base64') as payload,
            i -> 'receipts' = '[]' as retained,
            coalesce(nullif(array(
                select jsonb_array_elements_text(core._receipts(i, coalesce((
                    select d.first_failed_at from core.dead_letter d
                    where (
                        d.tenant_id = _retry_messages.tenant_id
                        or (d.tenant_id is null and _retry_messages.tenant_id is null)
                    ) and d.processor = 'core.messages' and not i ? 'receipts'
                        and d.entity_id = core._entity_id(i - 'mapping')
                ), now())))
            ), '{}'), array[i ->> 'replayed_at'])::timestamptz[] as receipts
        from jsonb_array_elements(items) i
    loop
        if letter.payload is null then
            raise exception 'too_large: only the start of this payload was kept'
            using errcode = 'WP413', hint = 'Send it again in smaller batches.';
        elsif letter.topic is not null then
            perform core.ingest_messages(
                array_agg(letter.topic), array_agg(letter.payload), array_agg(r),
                array_agg(letter.retained)
            ) from unnest(letter.receipts) r;
        else
            perform core._take_apart(letter.kind, tenant_id, array_agg((
                r.n, letter.device, null, letter.mapping, letter.payload, p.document, r.at, false,
                p.problem
            )::core.arrival order by r.n))
            from core._parse_payload(letter.payload) p
            cross join unnest(letter.receipts) with ordinality r (at, n);
        end if;
    end loop;
end
$$;
call core._register_processor('core.messages', 'core._retry_messages', 'message');
