create or replace view core.dead_letters with (security_barrier) as
select
    v.tenant,
    d.processor,
    d.entity_type,
    d.entity_id,
    d.attempts,
    d.last_error,
    case when d.next_attempt_at is null then 'dead' else 'retrying' end as state,
    d.next_attempt_at,
    d.first_failed_at,
    d.last_failed_at,
    d.payload,
    d.dead_letter_id,
    case when d.processor = 'core.messages' then d.payload ->> 'topic' end as topic,
    coalesce(case when d.processor = 'core.messages' then least(
        (d.payload #>> '{receipts,0}')::timestamptz, (d.payload ->> 'replayed_at')::timestamptz
    ) end, d.first_failed_at) as received_at,
    case when d.processor = 'core.messages' then d.payload ->> 'suggested_mapping' end
        as suggested_mapping
from core.dead_letter d
left join core._visible_tenants v using (tenant_id)
where v.tenant is not null or (d.tenant_id is null and (
    select pg_has_role('waypost_app', 'usage')
        or has_table_privilege('core.tenant'::regclass, 'select')
));
comment on view core.dead_letters is
'Rejected input and failed work, each item once, with its payload and reason. Those of no '
'tenant (an unrouted topic, a failed job) show only to the owner and waypost_app.';

create or replace function core._entity_id(item jsonb)
returns text language sql stable as $$
    select left(encode(core._digest(item::text), 'hex'), 32)
$$;

create or replace function core._backoff(first_delay interval, attempts integer)
returns interval language sql immutable as $$
    select least(first_delay * 2 ^ least(attempts - 1, 20), interval '1 hour')
$$;

-- When to try an item again after so many failures; null to give up on it.
create or replace function core._retry_at(processor text, tenant_id integer, attempts integer)
returns timestamptz language sql stable as $$
    select now() + core._backoff(
        core._setting(tenant_id, processor || '.retry_delay')::interval, attempts
    )
    where attempts < core._setting(tenant_id, processor || '.max_attempts')::integer
$$;

-- Counts a failed attempt at an item, and schedules the next unless that was the last.
create or replace function core._fail(
    processor text, tenant_id integer, entity_id text, item jsonb, reason text
) returns void language plpgsql as $$
declare
    failed core.dead_letter;
begin
    insert into core.dead_letter as d
        (tenant_id, processor, entity_id, entity_type, payload, last_error)
    select tenant_id, processor, entity_id, coalesce(min(p.entity_type), 'job'), item, reason
    from core.processor p
    where p.name = processor
    on conflict on constraint dead_letter_tenant_id_processor_entity_id_key do update set
        attempts = d.attempts + 1, payload = excluded.payload,
        last_error = excluded.last_error, last_failed_at = excluded.last_failed_at
    returning d.* into failed;

    -- From this instant, so that even without a delay the next attempt is a later round's.
    update core.dead_letter d
    set next_attempt_at = core._retry_at(_fail.processor, _fail.tenant_id, failed.attempts)
        + (clock_timestamp() - now())
    where d.dead_letter_id = failed.dead_letter_id;
end
$$;

-- Keeps bad input. Time will not mend it, so only a person's request retries it.
create or replace function core._reject(
    processor text, tenant_id integer, items jsonb[], reasons text[]
) returns integer language plpgsql as $$
begin
    if coalesce(cardinality(items), 0) = 0 then
        return 0;
    end if;
    -- In key order, so that two batches with the same bad rows cannot deadlock.
    insert into core.dead_letter as d
        (tenant_id, processor, entity_id, entity_type, payload, last_error)
    select distinct on (3)
        tenant_id, processor, core._entity_id(r.item), p.entity_type, r.item, r.reason
    from unnest(items, reasons) r (item, reason)
    left join core.processor p on p.name = processor
    order by 3
    on conflict on constraint dead_letter_tenant_id_processor_entity_id_key do update set
        attempts = greatest(d.attempts, 1), last_error = excluded.last_error,
        last_failed_at = excluded.last_failed_at, next_attempt_at = null;
    return cardinality(items);
end
$$;

-- Forgets the dead letters of items that have since succeeded by another way.
create or replace function core._resolve(processor text, tenant_id integer, entity_ids text[])
returns void language sql as $$
    delete from core.dead_letter d
    where d.tenant_id = _resolve.tenant_id and d.processor = _resolve.processor
        and d.entity_id = any(entity_ids)
$$;

create or replace function core._select_dead_letters(tenant text, processor text, ids bigint[])
returns setof core.dead_letter language sql stable as $$
    select d.*
    from core.dead_letter d
    where (tenant is null or d.tenant_id = (select core._tenant_id(tenant)))
        and (_select_dead_letters.processor is null or d.processor = _select_dead_letters.processor)
        and (ids is null or d.dead_letter_id = any(ids))
$$;

create or replace function core.list_dead_letters(
    tenant text, processor text default null, after bigint default null,
    page_size integer default 100
) returns setof core.dead_letters language plpgsql stable security definer
set search_path = pg_catalog, pg_temp set plan_cache_mode = force_custom_plan as $$
declare
    page bigint[] := array(
        select d.dead_letter_id
        from core._select_dead_letters(tenant, processor, null) d
        where after is null or d.dead_letter_id < after
        order by 1 desc
        limit core._page_size(page_size)
    );
begin
    return query
    select * from core.dead_letters d
    where d.dead_letter_id = any(page)
    order by d.dead_letter_id desc;
end
$$;
comment on function core.list_dead_letters(text, text, bigint, integer) is
'A page of dead letters, newest first, after a dead_letter_id. A null filter matches all.';

create or replace function core.retry_dead_letters(
    tenant text, processor text default null, ids bigint[] default null, mapping text default null
) returns bigint language sql security definer set search_path = pg_catalog, pg_temp as $$
    with due as (
        update core.dead_letter d
        set attempts = 0, next_attempt_at = now(), payload = case
            when mapping is null then d.payload else core._with_mapping(d, mapping)
        end
        from core._select_dead_letters(tenant, retry_dead_letters.processor, ids) s
        where d.dead_letter_id = s.dead_letter_id
        returning d.processor
    ), woken as (
        update core.job j set next_run_at = now() where j.name in (select d.processor from due d)
    )
    select count(*) from due
$$;
comment on function core.retry_dead_letters(text, text, bigint[], text) is
'Hands dead letters back to the worker with a fresh count of attempts, and returns how many. '
'A null filter matches all. A mapping is for messages that came by HTTP or SQL, with no route.';

create or replace function core.discard_dead_letters(
    tenant text, processor text default null, ids bigint[] default null
) returns bigint language sql security definer set search_path = pg_catalog, pg_temp as $$
    with gone as (
        delete from core.dead_letter d
        using core._select_dead_letters(tenant, discard_dead_letters.processor, ids) s
        where d.dead_letter_id = s.dead_letter_id
        returning 1
    )
    select count(*) from gone
$$;
comment on function core.discard_dead_letters(text, text, bigint[]) is
'Deletes dead letters for good, and returns how many. A null filter matches all.';
