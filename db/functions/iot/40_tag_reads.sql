-- A reader tells a tag's direction once in a pass. That holds for its other reads this near.
create or replace function iot._direction_reach()
returns interval language sql immutable as $$
    select interval '1 minute'
$$;

-- The direction that a device gave a tag nearest to one of its own times, if it gave one.
create or replace function iot._direction_near(
    tenant_id integer, epc text, device_id integer, moment timestamptz
) returns table (direction text) language sql stable as $$
    select r.direction
    from iot.tag_read r
    where r.tenant_id = _direction_near.tenant_id and r.epc = _direction_near.epc collate "C"
        and r.direction is not null
        and r.read_at between moment - iot._direction_reach() and moment + iot._direction_reach()
        -- Kept from the index by device, which would go through the other tags' reads.
        and r.device_id + 0 = _direction_near.device_id
    order by greatest(r.read_at - moment, moment - r.read_at), r.read_at desc, r.direction desc
    limit 1
$$;

-- Stores the good reads, and sorts out the rest. Reads that are all later than their device's
-- latest can repeat nothing stored, so `hopeful` spares them the check for conflicts; if another
-- transaction is storing the same ones, that ends in a unique_violation.
create or replace function iot._store_reads(
    tenant_id integer, messages core.message[], hopeful boolean,
    out spans jsonb, out accepted integer, out good integer,
    out events core.message[], out bad jsonb[], out reasons text[]
) language plpgsql as $$
declare
    earliest timestamptz := core._setting(tenant_id, 'core.earliest_time')::timestamptz;
    tolerance interval := core._setting(tenant_id, 'core.clock_tolerance')::interval;
    oldest timestamptz := greatest(iot._horizon(tenant_id), iot._retained_from(tenant_id));
    has_clocks boolean := exists (
        select from iot.clock c where c.tenant_id = _store_reads.tenant_id
    );
begin
    with judged as materialized (
        select * from iot._judge_reads(tenant_id, messages, earliest, tolerance, oldest, has_clocks)
    ), devices as materialized (
        select d.*, coalesce((
            select r.read_at from iot.tag_read r
            where (r.tenant_id, r.device_id) = (_store_reads.tenant_id, d.device_id)
            order by r.read_at desc
            limit 1
        ), '-infinity') as stored_until
        from (
            select
                j.device_id, min(j.read_at) as since, max(j.read_at) as until,
                max(j.received_at) as received_at, array_agg(j.antenna::smallint) as antennas
            from judged j where j.problem is null group by 1
        ) d
    ), outlook as materialized (
        select hopeful and bool_and(d.since > d.stored_until) as all_new from devices d
    ), reads as not materialized (
        -- In key order, so that two batches with the same reads cannot deadlock. Copies of a
        -- read may differ in RSSI: keeping the strongest makes their order of arrival not matter.
        select
            tenant_id, j.device_id, j.read_at, j.received_at, round(j.rssi, 2), j.antenna, j.epc,
            j.direction
        from (
            select
                k.epc collate "C" as epc, k.read_at, k.device_id, k.antenna,
                min(k.received_at) as received_at, max(k.rssi) as rssi,
                max(k.direction) as direction
            from judged k
            where k.problem is null
            group by 1, 2, 3, 4
            order by 1, 2, 3, 4
        ) j
    ), appended as (
        insert into iot.tag_read as t
            (tenant_id, device_id, read_at, received_at, rssi, antenna, epc, direction)
        select * from reads where (select o.all_new from outlook o)
        returning t.epc, t.read_at, t.device_id, t.direction, true as is_new
    ), merged as (
        insert into iot.tag_read as t
            (tenant_id, device_id, read_at, received_at, rssi, antenna, epc, direction)
        select * from reads where not (select o.all_new from outlook o)
        on conflict on constraint tag_read_pkey do update set
            rssi = greatest(t.rssi, excluded.rssi),
            direction = greatest(t.direction, excluded.direction)
        where excluded.rssi > coalesce(t.rssi, '-infinity')
            or excluded.direction > coalesce(t.direction, '')
        returning t.epc, t.read_at, t.device_id, t.direction, t.xmax = 0 as is_new
    ), antennas as (
        insert into iot.antenna (tenant_id, device_id, antenna, backend)
        select tenant_id, d.device_id, u.antenna, pg_backend_pid()
        from devices d
        cross join lateral (
            select unnest(d.antennas)
            except
            select a.antenna from iot.antenna a
            where (a.tenant_id, a.device_id) = (_store_reads.tenant_id, d.device_id)
        ) u (antenna)
    ), noted as (
        select iot._note_read(tenant_id, d.device_id, d.until, d.received_at)
        from devices d
        where d.until < d.stored_until
            and d.device_id in (select m.device_id from merged m where m.is_new)
    ), touched as (
        select
            jsonb_build_array(s.epc, min(case
                when s.direction is null then s.read_at else s.read_at - iot._direction_reach()
            end), max(s.read_at), s.device_id) as item,
            count(*) filter (where s.is_new) as reads
        from (table appended union all table merged) s
        group by s.epc, s.device_id
    )
    select
        (select jsonb_agg(t.item) from touched t),
        (select coalesce(sum(t.reads), 0) from touched t),
        count(*) filter (where j.problem is null),
        array_agg(j.source) filter (where j.problem = 'reader_event'),
        array_agg(jsonb_build_object('device', (j.source).device, 'event', (j.source).payload))
            filter (where j.problem <> 'reader_event'),
        array_agg(j.problem) filter (where j.problem <> 'reader_event')
    into spans, accepted, good, events, bad, reasons
    from judged j
    -- A step that nothing reads would not run.
    where (select count(*) from noted) >= 0;
end
$$;

create or replace function iot._ingest_reads(tenant_id integer, messages core.message[])
returns core.ingest_result language plpgsql
set plan_cache_mode = force_generic_plan set work_mem = '32MB'
set enable_seqscan = off set enable_bitmapscan = off as $$
declare
    outcome record;
begin
    perform iot._register_devices(tenant_id, messages);
    begin
        outcome := iot._store_reads(tenant_id, messages, hopeful => true);
    exception when unique_violation then
        outcome := iot._store_reads(tenant_id, messages, hopeful => false);
    end;

    -- An item is [EPC, the first time that its new reads bear on, the last, their device].
    perform core._publish('iot.tag_reads', tenant_id, outcome.spans);
    if outcome.events is not null then
        perform iot._store_events(tenant_id, outcome.events);
    end if;
    return (
        outcome.accepted, outcome.good - outcome.accepted,
        core._reject('iot.tag_reads', tenant_id, outcome.bad, outcome.reasons)
    )::core.ingest_result;
end
$$;
call core._register_message_kind('reads', 'iot._ingest_reads');

create or replace function iot._retry_reads(tenant_id integer, items jsonb)
returns void language sql as $$
    select core._deliver('reads', tenant_id, iot._as_messages(items))
$$;
call core._register_processor('iot.tag_reads', 'iot._retry_reads', 'tag_read');

create or replace function iot.ingest_tag_reads(tenant text, device text, payload jsonb)
returns core.ingest_result language sql security definer set search_path = pg_catalog, pg_temp as $$
    select core._ingest_payload('reads', tenant, device, payload)
$$;
comment on function iot.ingest_tag_reads(text, text, jsonb) is
'Stores a reader''s events: Zebra or Impinj JSON, or [{epc, time, antenna, rssi, direction}]. '
'Returns the reads accepted, duplicate and rejected; the rejected are kept in core.dead_letters.';

create or replace function iot.ingest_tag_reads(tenant text, device text, payload json)
returns core.ingest_result language sql security definer set search_path = pg_catalog, pg_temp as $$
    select core._ingest_payload('reads', tenant, device, payload::text)
$$;
comment on function iot.ingest_tag_reads(text, text, json) is 'The same, for a json value.';

create or replace function iot.ingest_tag_reads(tenant text, device text, payload text)
returns core.ingest_result language sql security definer set search_path = pg_catalog, pg_temp as $$
    select core._ingest_payload('reads', tenant, device, payload)
$$;
comment on function iot.ingest_tag_reads(text, text, text) is
'The same, for text, which may also be objects on lines or run together.';

create or replace function iot.ingest_tag_reads(tenant text, device text, payload bytea)
returns core.ingest_result language sql security definer set search_path = pg_catalog, pg_temp as $$
    select core._ingest_payload('reads', tenant, device, payload)
$$;
comment on function iot.ingest_tag_reads(text, text, bytea) is
'The same, for bytes as they came. Those that are not UTF-8 JSON are kept as a dead letter.';

grant execute on function
iot.ingest_tag_reads(text, text, jsonb), iot.ingest_tag_reads(text, text, json),
iot.ingest_tag_reads(text, text, text), iot.ingest_tag_reads(text, text, bytea)
to waypost_ingest;
