create or replace function iot._base64url_to_hex(encoded text)
returns text language sql immutable as $$
    select case
        when encoded collate "C" ~ '^([A-Za-z0-9_+/-]{4})*([A-Za-z0-9_+/-]{2,3}={0,2})?$'
        then encode(decode(
            translate(encoded, '-_=', '+/')
                || repeat('=', (4 - length(rtrim(encoded, '=')) % 4) % 4),
            'base64'
        ), 'hex')
        else ''
    end
$$;

-- Each event's EPC, time, antenna and RSSI, from Zebra's shape, Impinj's or our own. OFFSET 0
-- keeps the planner from repeating an expression wherever its column is used.
create or replace function iot._map_reads(tenant_id integer, messages core.message[])
returns table (
    device_id integer, device text, received_at timestamptz, event jsonb,
    epc text, moment text, antenna jsonb, rssi jsonb
) language sql stable as $$
    select
        device_id, device, received_at, event,
        upper(coalesce(
            zebra ->> 'idHex', event ->> 'epc', zebra ->> 'tagId', impinj ->> 'epcHex',
            case when impinj ? 'epc' then iot._base64url_to_hex(impinj ->> 'epc') end
        ) collate "C"),
        coalesce(
            zebra ->> 'lastSeenTimestamp', impinj ->> 'lastSeenTime',
            event ->> 'timestamp', event ->> 'time'
        ),
        -- A Zebra reader that tells direction has zones where others have antennas.
        coalesce(zebra -> 'antenna', event -> 'antenna', impinj -> 'antennaPort', zebra -> 'zone'),
        coalesce(
            zebra -> 'peakRssi', event -> 'rssi',
            to_jsonb(core._to_number(impinj -> 'peakRssiCdbm') / 100)
        )
    from (
        select e.*, e.event -> 'data' as zebra, e.event -> 'tagInventoryEvent' as impinj
        from iot._events($1, messages) e
        offset 0
    ) shaped
    offset 0
$$;

-- Reads, each with what is wrong with it, if anything. Only those keep their event.
create or replace function iot._judge_reads(
    tenant_id integer, messages core.message[], earliest timestamptz, tolerance interval
) returns table (
    device_id integer, received_at timestamptz, epc text, read_at timestamptz,
    antenna numeric, rssi numeric, problem text, source core.message
) language sql stable as $$
    select
        device_id, received_at, epc, read_at, antenna, rssi, problem,
        case when problem is not null then (device, null, event, received_at)::core.message end
    from (
        select p.*, case
            when epc is null and iot._event_kind(event) is not null then 'reader_event'
            -- An importer hands over in this form what it could not read.
            when epc is null and event ? 'unreadable'
                then format(
                    'bad_line: line %s: %s', event ->> 'line', left(event ->> 'unreadable', 500)
                )
            when epc is null
                then 'unknown_shape: this is no tag read or reader event. '
                    'Send Zebra or Impinj JSON, or {"epc": HEX, "time": ISO 8601}.'
            when epc collate "C" !~ '^[0-9A-F]+$' or octet_length(epc) % 2 = 1
                or octet_length(epc) not between 4 and 128
                then 'bad_epc: the EPC is not 2 to 64 whole bytes. Send it in hex.'
            when antenna not between 0 and 32767 or antenna <> trunc(antenna)
                then 'bad_antenna: the antenna is not a whole number from 0 to 32767. '
                    'Send its port, or leave it out.'
            when rssi not between -200 and 255
                then 'bad_rssi: the RSSI is not a number from -200 to 255. '
                    'Send dBm, or leave it out.'
            else core._time_problem(read_at, earliest, received_at + tolerance)
        end as problem
        from (
            select
                device_id, device, received_at, event, epc, core._parse_time(moment) as read_at,
                coalesce(core._to_number(antenna), case when antenna <> 'null' then -1 else 0 end)
                    as antenna,
                coalesce(core._to_number(rssi), case when rssi <> 'null' then -999 end) as rssi
            from iot._map_reads($1, messages)
            offset 0
        ) p
        offset 0
    ) judged
$$;

-- Stores the good reads, and sorts out the rest. Reads that are all later than their device's
-- latest can repeat nothing stored, so `hopeful` spares them the check for conflicts; if another
-- transaction is storing the same ones, that ends in a unique_violation.
create or replace function iot._store_reads(
    tenant_id integer, messages core.message[], hopeful boolean,
    out spans jsonb, out accepted integer, out good integer,
    out events core.message[], out bad jsonb[], out reasons text[]
) language plpgsql as $$
#variable_conflict use_variable
declare
    earliest timestamptz := core._setting(tenant_id, 'core.earliest_time')::timestamptz;
    tolerance interval := core._setting(tenant_id, 'core.clock_tolerance')::interval;
begin
    with judged as materialized (
        select * from iot._judge_reads(tenant_id, messages, earliest, tolerance)
    ), outlook as materialized (
        select hopeful and bool_and(d.since > coalesce((
            select r.read_at from iot.tag_read r
            where (r.tenant_id, r.device_id) = (tenant_id, d.device_id)
            order by r.read_at desc
            limit 1
        ), '-infinity')) as all_new
        from (
            select j.device_id, min(j.read_at) as since
            from judged j where j.problem is null group by 1
        ) d
    ), reads as not materialized (
        -- In key order, so that two batches with the same reads cannot deadlock. Copies of a
        -- read may differ in RSSI: keeping the strongest makes their order of arrival not matter.
        select distinct on (j.epc collate "C", j.read_at, j.device_id, j.antenna)
            tenant_id, j.device_id, j.read_at, j.received_at, round(j.rssi, 2), j.antenna,
            j.epc collate "C"
        from judged j
        where j.problem is null
        order by j.epc collate "C", j.read_at, j.device_id, j.antenna, j.rssi desc nulls last
    ), appended as (
        insert into iot.tag_read as t
        select * from reads where (select o.all_new from outlook o)
        returning t.epc, t.read_at, t.device_id, true as is_new
    ), merged as (
        insert into iot.tag_read as t
        select * from reads where not (select o.all_new from outlook o)
        on conflict on constraint tag_read_pkey do update set rssi = excluded.rssi
        where excluded.rssi > coalesce(t.rssi, '-infinity')
        returning t.epc, t.read_at, t.device_id, t.xmax = 0 as is_new
    ), touched as (
        select
            jsonb_build_array(
                s.epc, min(s.read_at), max(s.read_at),
                case when min(s.device_id) = max(s.device_id) then min(s.device_id) end
            ) as item,
            count(*) filter (where s.is_new) as reads
        from (table appended union all table merged) s
        group by s.epc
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
    from judged j;
end
$$;

create or replace function iot._ingest_reads(tenant_id integer, messages core.message[])
returns core.ingest_result language plpgsql
set jit = off set plan_cache_mode = force_generic_plan set work_mem = '32MB'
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

    -- An item is [EPC, time of its first new read, of its last, their device if they have one].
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
'Stores a reader''s events: Zebra or Impinj JSON, or [{epc, time, antenna, rssi}]. Returns the '
'reads accepted, duplicate and rejected; the rejected are kept in core.dead_letters.';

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

create or replace view iot.tag_reads with (security_barrier) as
select
    v.tenant,
    d.name as device,
    r.epc,
    r.read_at,
    nullif(r.antenna, 0) as antenna,
    r.rssi,
    r.received_at
from iot.tag_read r
join iot.device d using (tenant_id, device_id)
join core._visible_tenants v using (tenant_id);
comment on view iot.tag_reads is 'Every tag read, once, whether or not it counts for tracking.';
