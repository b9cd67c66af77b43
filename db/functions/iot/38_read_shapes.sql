-- From readers' payloads to reads, each with what is wrong with it.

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

-- Each event's EPC, time, antenna, RSSI and direction, in Zebra's shape, Impinj's or ours. OFFSET 0
-- keeps the planner from repeating an expression wherever its column is used.
create or replace function iot._map_reads(tenant_id integer, messages core.message[])
returns table (
    device_id integer, device text, received_at timestamptz, event jsonb,
    epc text, moment text, antenna jsonb, rssi jsonb, direction text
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
        ),
        case lower(coalesce(zebra ->> 'direction', event ->> 'direction') collate "C")
            when 'in' then 'in' when 'out' then 'out'
        end
    from (
        select e.*, e.event -> 'data' as zebra, e.event -> 'tagInventoryEvent' as impinj
        from iot._events(tenant_id, messages) e
        offset 0
    ) shaped
    offset 0
$$;

-- Reads, each with what is wrong with it, if anything. Only those keep their event.
create or replace function iot._judge_reads(
    tenant_id integer, messages core.message[], earliest timestamptz, tolerance interval,
    oldest timestamptz, has_clocks boolean
) returns table (
    device_id integer, received_at timestamptz, epc text, read_at timestamptz,
    antenna numeric, rssi numeric, direction text, problem text, source core.message
) language sql stable as $$
    select
        device_id, received_at, epc, read_at, antenna, rssi, direction, problem,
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
            when has_clocks or read_at < oldest
                then iot._time_problem(
                    tenant_id, device, read_at, earliest, received_at + tolerance, oldest
                )
            else core._time_problem(read_at, earliest, received_at + tolerance)
        end as problem
        from (
            select
                device_id, device, received_at, event, epc, direction,
                core._parse_time(moment) as read_at,
                coalesce(core._to_number(antenna), case when antenna <> 'null' then -1 else 0 end)
                    as antenna,
                coalesce(core._to_number(rssi), case when rssi <> 'null' then -999 end) as rssi
            from iot._map_reads(tenant_id, messages)
            offset 0
        ) p
        offset 0
    ) judged
$$;
