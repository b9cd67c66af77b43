-- Rows that the hub rejects are tried again, and in the end become dead letters.

-- A dead letter that someone retries goes back into the outbox.
create or replace function fleet._requeue(tenant_id integer, items jsonb)
returns void language plpgsql as $$
begin
    delete from fleet.pushed_item p
    where p.tenant_id = _requeue.tenant_id
        and p.uuid in (select i.id from jsonb_to_recordset(items) i (id uuid));
    perform fleet._file_readings(tenant_id, jsonb_agg(k))
    from (
        select m.meter_id, array_agg(i.time) as times
        from jsonb_to_recordset(items) i (device_id uuid, time timestamptz)
        join metering.meter m on m.tenant_id = _requeue.tenant_id and m.uuid = i.device_id
        group by m.meter_id
    ) k;
end
$$;
call core._register_processor('fleet.push', 'fleet._requeue', 'pushed_row');

create or replace function fleet._give_up(tenant_id integer, items jsonb[], reasons text[])
returns integer language plpgsql as $$
declare
    given_up integer := core._reject('fleet.push', tenant_id, items, reasons);
begin
    update core.dead_letter d
    set attempts = core._setting(_give_up.tenant_id, 'fleet.push.max_attempts')::integer
    where d.tenant_id = _give_up.tenant_id and d.processor = 'fleet.push'
        and d.entity_id = any(array(select core._entity_id(item) from unnest(items) item));
    return given_up;
end
$$;

-- The rows of a body that an answer rejects. If it does not name as many as it counts, none is
-- known to have landed.
create or replace function fleet._rejected_rows(body bytea, reply jsonb)
returns table (place bigint, item jsonb, reason text) language sql stable as $$
    with sent as materialized (
        select e.place, e.item
        from jsonb_array_elements(convert_from(body, 'UTF8')::jsonb) with ordinality e (item, place)
    ), named as materialized (
        select s.place, min(left(e ->> 'reason', 500)) as reason
        from jsonb_path_query(reply, 'lax $.errors[*]') e
        join sent s on s.place = core._to_number(e -> 'row') + 1
        group by s.place
    )
    select s.place, s.item, coalesce(n.reason, 'rejected: the hub gave no reason. See its log.')
    from sent s
    left join named n using (place)
    where n.place is not null or (select count(*) from named) < (reply ->> 'rejected')::numeric
$$;

-- Settles a batch of items, and returns how many were given up on. If another pusher
-- settled another version meanwhile, which of the two the hub kept is unknown: it is sent again.
create or replace function fleet._settle_items(tenant_id integer, batch fleet.batch, reply jsonb)
returns integer language plpgsql as $$
declare
    items jsonb[];
    reasons text[];
begin
    with answered as materialized (
        select t.uuid, t.version, r.item, r.reason, a.attempts,
            p.version is null or p.version in (t.version, t.pushed_version) as is_certain,
            case when r.place is not null
                then core._retry_at('fleet.push', _settle_items.tenant_id, a.attempts)
            end as due_at
        from rows from (
            jsonb_to_recordset(batch.ticket)
                as (uuid uuid, version timestamptz, pushed_version timestamptz)
        ) with ordinality t
        left join fleet._rejected_rows(batch.body, reply) r on r.place = t.ordinality
        left join fleet.pushed_item p
            on p.tenant_id = _settle_items.tenant_id and p.batch_type = batch.batch_type
                and p.uuid = t.uuid
        cross join lateral (
            select case when r.place is null then 0 else coalesce(p.attempts, 0) + 1 end as attempts
        ) a
    ), noted as (
        insert into fleet.pushed_item (tenant_id, batch_type, uuid, version, attempts, due_at)
        select
            tenant_id, batch.batch_type, a.uuid,
            case when a.is_certain and a.due_at is null then a.version end, a.attempts, a.due_at
        from answered a
        on conflict on constraint pushed_item_pkey do update set
            version = excluded.version, attempts = excluded.attempts, due_at = excluded.due_at
    )
    select array_agg(a.item), array_agg(a.reason) into items, reasons
    from answered a where a.attempts > 0 and a.due_at is null;
    return fleet._give_up(tenant_id, items, reasons);
end
$$;

-- Settles a batch of measurements likewise. A rejection counts once, however many pushers saw it:
-- the first takes the entries.
create or replace function fleet._settle_measurements(
    tenant_id integer, batch fleet.batch, reply jsonb
) returns integer language plpgsql as $$
declare
    ids bigint[] := array(select jsonb_array_elements_text(batch.ticket)::bigint);
    items jsonb[];
    reasons text[];
begin
    if (reply ->> 'rejected')::numeric > 0 then
        with sent as materialized (
            select
                o.meter_id, t.time, max(o.attempts) + 1 as attempts, min(o.queued_at) as queued_at
            from fleet.outbox o
            cross join unnest(o.times) t (time)
            where o.tenant_id = _settle_measurements.tenant_id and o.entry_id = any(ids)
            group by o.meter_id, t.time
        ), rejected as materialized (
            select
                s.*, r.item, r.reason,
                core._retry_at('fleet.push', _settle_measurements.tenant_id, s.attempts) as due_at
            from fleet._rejected_rows(batch.body, reply) r
            join metering.meter m
                on m.tenant_id = _settle_measurements.tenant_id
                    and m.uuid = (r.item ->> 'device_id')::uuid
            join sent s on s.meter_id = m.meter_id and s.time = (r.item ->> 'time')::timestamptz
        ), requeued as (
            insert into fleet.outbox
                (tenant_id, meter_id, row_count, queued_at, attempts, due_at, times)
            select
                tenant_id, r.meter_id, count(*), min(r.queued_at), r.attempts, r.due_at,
                array_agg(r.time order by r.time)
            from rejected r
            where r.due_at is not null
            group by r.meter_id, r.attempts, r.due_at
        )
        select array_agg(r.item), array_agg(r.reason) into items, reasons
        from rejected r where r.due_at is null;
    end if;
    delete from fleet.outbox o
    where o.tenant_id = _settle_measurements.tenant_id and o.entry_id = any(ids);
    return fleet._give_up(tenant_id, items, reasons);
end
$$;
