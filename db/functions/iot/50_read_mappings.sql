-- What a mapping may give as a tag read, and the readers whose mappings are shipped.

-- Null if any event is in a shape that iot._ingest_reads knows: it then judges each by itself.
create or replace function iot._read_shape_problem(document jsonb)
returns text language plpgsql stable as $$
declare
    first_event jsonb := coalesce(document -> 0, document);
begin
    if document = '[]'
        or first_event ? 'epc' and core._parse_time(first_event ->> 'time') is not null
        or document @? '$[*] ? (exists(@.data.idHex) || exists(@.tagInventoryEvent) '
            '|| exists(@.data.tagId) || exists(@.unreadable))'
    then
        return null;
    end if;
    return (
        select case
            when bool_or(
                iot._event_kind(e) is not null
                or e ? 'epc'
                and core._parse_time(coalesce(e ->> 'timestamp', e ->> 'time')) is not null
            ) then null
            -- No mapping would read these either, so they are kept one by one.
            when bool_and(jsonb_typeof(e) = 'number') then null
            when bool_or(e ? 'epc') then core._time_problem(null, null, null)
            else 'unknown_shape: this is no tag read or reader event. Send Zebra or Impinj JSON '
                'or {"epc": HEX, "time": ISO 8601}, or name a mapping.'
        end
        from jsonb_path_query(document, '$[*]') e
    );
end
$$;

-- An EPC in hex, also from "0x30 34", "30-34" or base64; '' if it is none.
create or replace function iot._mapped_epc(written text, unit text)
returns text language plpgsql immutable as $$
begin
    if unit = 'base64' then
        return case when written is not null then iot._base64url_to_hex(written) end;
    elsif written collate "C" !~ '^[0-9A-Fa-f]+$' then
        return coalesce(
            substring(translate(written, ' :-', '') from '^(?:0[xX])?([0-9A-Fa-f]+)$'), ''
        );
    end if;
    return written;
end
$$;

call core._register_shape('reads', 'iot._read_shape_problem', '[
    {"field": "epc", "type": "text", "role": "required", "unit": "base64",
        "cleaner": "iot._mapped_epc"},
    {"field": "time", "type": "time"},
    {"field": "antenna", "type": "number"},
    {"field": "rssi", "type": "number", "unit": "dBm"},
    {"field": "direction", "type": "text"}
]');

call core._ship_mapping('speedway-connect', $json${
    "kind": "reads",
    "description": "Impinj Speedway Connect, as a form or as JSON.",
    "format": "form",
    "recognize": "$ ? (@ like_regex '(^|&)field_values='
        || exists(@.tag_reads.firstSeenTimestamp))",
    "items": [
        "$.rows[*] ? (!exists(@.epc ? (@ starts with '*')))",
        "$.tag_reads[*] ? (!(@.isHeartBeat == true || @.isInventoryStatus == true))"
    ],
    "pass_over": "$ ? (exists(@.rows) || exists(@.tag_reads))",
    "rules": [
        {"field": "epc", "path": "$.epc"},
        {"field": "time", "path": "$.firstSeenTimestamp"},
        {"field": "time", "path": "$.first_seen_timestamp"},
        {"field": "time", "from": "receipt"},
        {"field": "antenna", "path": "$.antennaPort"},
        {"field": "antenna", "path": "$.antenna_port"},
        {"field": "rssi", "path": "$.peakRssi"},
        {"field": "rssi", "path": "$.peak_rssi"}
    ]
}$json$);

call core._ship_mapping('fx-connect', $json${
    "kind": "reads",
    "description": "Zebra FX Connect as JSON, from a reader whose clock is on UTC.",
    "recognize": "$.tag_reads.timeStamp",
    "items": "$.tag_reads[*] ? (!exists(@.isHeartBeat ? (@ == 'true' || @ == true)))",
    "pass_over": "$.tag_reads",
    "rules": [
        {"field": "epc", "path": "$.epc"},
        {"field": "time", "path": "$.timeStamp ? (@ like_regex '/')",
            "format": "DD/MM/YYYY HH24:MI:SS:MS", "time_zone": "UTC"},
        {"field": "time", "path": "$.timeStamp", "time_zone": "UTC"},
        {"field": "time", "from": "receipt"},
        {"field": "antenna", "path": "$.antennaPort"},
        {"field": "rssi", "path": "$.peakRssi"}
    ]
}$json$);

call core._ship_mapping('keonn', $json${
    "kind": "reads",
    "description": "The HTTP or MQTT service of Keonn AdvanNet, with its usual template.",
    "recognize": "$ ? (exists(@.devid)).reads",
    "items": "$.reads[*]",
    "pass_over": "$.reads",
    "rules": [
        {"field": "epc", "path": "$.epc"},
        {"field": "time", "path": "$.ts"},
        {"field": "time", "from": "receipt"},
        {"field": "antenna", "path": "$.antenna"},
        {"field": "rssi", "path": "$.rssi"}
    ]
}$json$);

call core._ship_mapping('sllurp', $json${
    "kind": "reads",
    "description": "The tag reports of the LLRP library sllurp, as JSON.",
    "recognize": "$[*] ? (exists(@.'EPC-96') || exists(@.EPCData) || exists(@.AntennaID))",
    "pass_over": "strict $ ? (@.size() == 0)",
    "rules": [
        {"field": "epc", "path": "$.EPC"},
        {"field": "epc", "path": "$.'EPC-96'"},
        {"field": "epc", "path": "$.EPCData.EPC"},
        {"field": "time", "path": "$.LastSeenTimestampUTC"},
        {"field": "time", "path": "$.FirstSeenTimestampUTC"},
        {"field": "time", "from": "receipt"},
        {"field": "antenna", "path": "$.AntennaID"},
        {"field": "rssi", "path": "$.PeakRSSI"}
    ]
}$json$);

call core._ship_mapping('llrpkit', $json${
    "kind": "reads",
    "description": "Tag reads from llrpkit, a bridge from LLRP to MQTT.",
    "recognize": "$ ? (exists(@.rssi_dbm) && exists(@.at))",
    "rules": [
        {"field": "epc", "path": "$.epc", "topic": "tags"},
        {"field": "time", "path": "$.at"},
        {"field": "antenna", "path": "$.antenna"},
        {"field": "rssi", "path": "$.rssi_dbm"}
    ]
}$json$);
