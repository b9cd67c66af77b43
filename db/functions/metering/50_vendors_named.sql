-- Mappings for meters that a route or a caller names.

-- Rules for carriers whose user names the values, and so can use our own names.
create or replace function metering._own_name_rules(object text)
returns jsonb language sql immutable as $$
    select jsonb_agg(jsonb_build_object('field', f, 'path', object || '.' || f))
    from unnest(metering._fields()) f
$$;

-- The topic "energy" of an EM starts again at each reboot, so "total" is read. A plug has no other.
call core._ship_mapping('shelly-gen1', $json${
    "kind": "meters",
    "description": "Shelly Gen1: a topic for each value, or the JSON of info and /status.",
    "recognize": "$ ? ($topic starts with 'shellies/' || exists(@.emeters) || exists(@.meters))",
    "items": ["$ ? (@.emeters.size() == 3)", "$.emeters[*]", "$.meters[*]", "$"],
    "rules": [
        {"field": "active_power_kw", "topic": "emeter/+/power", "unit": "W"},
        {"field": "energy_imported_kwh", "topic": "emeter/+/total", "unit": "Wh"},
        {"field": "energy_exported_kwh", "topic": "emeter/+/total_returned", "unit": "Wh"},
        {"field": "active_power_kw", "topic": "relay/+/power", "unit": "W"},
        {"field": "energy_imported_kwh", "topic": "relay/+/energy", "unit": "Wmin"},
        {"field": "active_power_kw", "topic": "light/+/power", "unit": "W"},
        {"field": "energy_imported_kwh", "topic": "light/+/energy", "unit": "Wmin"},
        {"field": "time", "from": "message", "path": "$.unixtime"},
        {"field": "time", "from": "receipt"},
        {"field": "channel", "from": "key", "path": "$ ? (@ > 0)"},
        {"field": "active_power_kw", "path": "$.emeters.power", "unit": "W", "combine": "sum"},
        {"field": "active_power_kw", "path": "$.power", "unit": "W"},
        {"field": "energy_imported_kwh", "path": "$.emeters.total", "unit": "Wh", "combine": "sum"},
        {"field": "energy_imported_kwh", "path": "$ ? (exists(@.total_returned)).total",
            "unit": "Wh"},
        {"field": "energy_imported_kwh", "path": "$.total", "unit": "Wmin"},
        {"field": "energy_exported_kwh", "path": "$.emeters.total_returned", "unit": "Wh",
            "combine": "sum"},
        {"field": "energy_exported_kwh", "path": "$.total_returned", "unit": "Wh"},
        {"field": "voltage_v", "path": "$.emeters.voltage ? (@ > 50)", "combine": "mean"},
        {"field": "voltage_v", "path": "$.voltage"}
    ]
}$json$);

call core._ship_mapping('zigbee2mqtt', $json${
    "kind": "meters",
    "description": "Zigbee2MQTT. Devices that measure no power or energy are passed over.",
    "recognize": "$ ? ($topic starts with 'zigbee2mqtt/' || exists(@.linkquality))",
    "pass_over": "$ ? ($topic like_regex '/(bridge/.*|availability|[gs]et(/.*)?)$'
        || @.type() == 'object' && !exists(@.keyvalue() ? (@.value.type() == 'number'
            && @.key like_regex
            '^(power|energy)(_(l?[0-9]|[abc]|left|right))?$|_(power|energy)$')))",
    "rules": [
        {"field": "time", "path": "$.last_seen"},
        {"field": "time", "from": "receipt"},
        {"field": "active_power_kw", "path": "$.power ? (@.type() == 'number')", "unit": "W"},
        {"field": "energy_imported_kwh", "path": "$.energy"},
        {"field": "energy_exported_kwh", "path": "$.produced_energy"},
        {"field": "voltage_v", "path": "$ ? (!exists(@.battery)).voltage"},
        {"field": "frequency_hz", "path": "$.ac_frequency"}
    ]
}$json$);

call core._ship_mapping('dsmr-reader', $json${
    "kind": "meters",
    "description": "The JSON telegram of DSMR-reader, with its two tariffs added up.",
    "recognize": "$.electricity_currently_delivered",
    "rules": [
        {"field": "time", "path": "$.timestamp"},
        {"field": "time", "from": "receipt"},
        {"field": "energy_imported_kwh", "path": "$.electricity_delivered_1"},
        {"field": "energy_imported_kwh", "path": "$.electricity_delivered_2", "operator": "add"},
        {"field": "energy_exported_kwh", "path": "$.electricity_returned_1"},
        {"field": "energy_exported_kwh", "path": "$.electricity_returned_2", "operator": "add"},
        {"field": "active_power_kw", "path": "$.electricity_currently_delivered"},
        {"field": "active_power_kw", "path": "$.electricity_currently_returned",
            "operator": "subtract"},
        {"field": "active_power_kw", "path": "$.electricity_currently_delivered"},
        {"field": "voltage_v", "path": "$.phase_voltage_l1"}
    ]
}$json$);

-- A telegram's time ends in S or W, for Central European summer or winter time. One that is cut
-- off might lack a tariff, so it must have its closing line.
call core._ship_mapping('p1', $json${
    "kind": "meters",
    "description": "A whole DSMR or P1 telegram as text. Its checksum is not checked.",
    "recognize": "$ ? (@ like_regex '1-0:1[.][78][.][0-9][(]')",
    "items": "$ ? (@ like_regex '^!' flag 'm')",
    "rules": [
        {"field": "time", "pattern": "0-0:1[.]0[.]0[(]([0-9]{12})S", "format": "YYMMDDHH24MISS",
            "time_zone": "Etc/GMT-2"},
        {"field": "time", "pattern": "0-0:1[.]0[.]0[(]([0-9]{12})W", "format": "YYMMDDHH24MISS",
            "time_zone": "Etc/GMT-1"},
        {"field": "time", "from": "receipt"},
        {"field": "energy_imported_kwh", "pattern": "1-0:1[.]8[.]0[(]([^)]*)"},
        {"field": "energy_imported_kwh", "pattern": "1-0:1[.]8[.][1-4][(]([^)]*)",
            "combine": "sum"},
        {"field": "energy_exported_kwh", "pattern": "1-0:2[.]8[.]0[(]([^)]*)"},
        {"field": "energy_exported_kwh", "pattern": "1-0:2[.]8[.][1-4][(]([^)]*)",
            "combine": "sum"},
        {"field": "active_power_kw", "pattern": "1-0:1[.]7[.]0[(]([^)]*)"},
        {"field": "active_power_kw", "pattern": "1-0:2[.]7[.]0[(]([^)]*)", "operator": "subtract"},
        {"field": "active_power_kw", "pattern": "1-0:1[.]7[.]0[(]([^)]*)"},
        {"field": "voltage_v", "pattern": "1-0:[357]2[.]7[.]0[(](0*[1-9][0-9]{2}[^)]*)",
            "combine": "mean"}
    ]
}$json$);

call core._ship_mapping('homewizard', $json${
    "kind": "meters",
    "description": "HomeWizard P1 meters, kWh meters and sockets, by API version 1 or 2.",
    "recognize": "$ ? (exists(@.active_power_w) || exists(@.power_w) || exists(@.data.power_w))",
    "items": ["$.data", "$[*]"],
    "rules": [
        {"field": "time", "path": "$.timestamp"},
        {"field": "time", "from": "receipt"},
        {"field": "energy_imported_kwh", "path": "$.energy_import_kwh"},
        {"field": "energy_imported_kwh", "path": "$.total_power_import_kwh"},
        {"field": "energy_imported_kwh", "combine": "sum",
            "path": "$.keyvalue() ? (@.key like_regex '_import_t[1-4]_kwh$').value"},
        {"field": "energy_exported_kwh", "path": "$.energy_export_kwh"},
        {"field": "energy_exported_kwh", "path": "$.total_power_export_kwh"},
        {"field": "energy_exported_kwh", "combine": "sum",
            "path": "$.keyvalue() ? (@.key like_regex '_export_t[1-4]_kwh$').value"},
        {"field": "active_power_kw", "path": "$.power_w", "unit": "W"},
        {"field": "active_power_kw", "path": "$.active_power_w", "unit": "W"},
        {"field": "voltage_v", "combine": "mean",
            "path": "$.keyvalue() ? (@.key like_regex '^(active_)?voltage(_l[123])?_v$').value"},
        {"field": "frequency_hz",
            "path": "$.keyvalue() ? (@.key like_regex '^(active_)?frequency_hz$').value"},
        {"field": "power_factor",
            "path": "$.keyvalue() ? (@.key like_regex '^(active_)?power_factor$').value"}
    ]
}$json$);

-- It sends zero for registers that the meter does not give.
call core._ship_mapping('amsreader', $json${
    "kind": "meters",
    "description": "The AMS reader firmware, with its JSON payload, nested or flat.",
    "recognize": "$ ? (exists(@.up) && (exists(@.data.P) || exists(@.P)))",
    "items": ["$.data", "$"],
    "pass_over": "$ ? (exists(@.temperatures) || exists(@.prices) || exists(@.pr_min)
        || exists(@.up) && exists(@.version) || @ == 'online' || @ == 'offline')",
    "rules": [
        {"field": "time", "from": "message", "path": "$.t"},
        {"field": "time", "from": "receipt"},
        {"field": "active_power_kw", "path": "$.P - $.PO", "unit": "W"},
        {"field": "active_power_kw", "path": "$.P", "unit": "W"},
        {"field": "reactive_power_kvar", "path": "$.Q - $.QO", "unit": "var"},
        {"field": "energy_imported_kwh", "path": "$.tPI ? (@ > 0)"},
        {"field": "energy_exported_kwh", "path": "$ ? (@.tPI > 0 || @.tPO > 0).tPO"},
        {"field": "voltage_v", "combine": "mean",
            "path": "$.keyvalue() ? (@.key like_regex '^U[123]$' && @.value > 50).value"}
    ]
}$json$);

-- What an inverter makes is export, and so its power is negative.
call core._ship_mapping('victron', $json${
    "kind": "meters",
    "description": "Victron Venus OS: grid meters, AC load meters and PV inverters.",
    "recognize": "$ ? ($topic starts with 'N/').value",
    "pass_over": "$ ? (@.value == null || @ == '')",
    "rules": [
        {"field": "energy_imported_kwh", "topic": "grid/+/Ac/Energy/Forward", "path": "$.value"},
        {"field": "energy_exported_kwh", "topic": "grid/+/Ac/Energy/Reverse", "path": "$.value"},
        {"field": "active_power_kw", "topic": "grid/+/Ac/Power", "path": "$.value", "unit": "W"},
        {"field": "energy_imported_kwh", "topic": "acload/+/Ac/Energy/Forward", "path": "$.value"},
        {"field": "energy_exported_kwh", "topic": "acload/+/Ac/Energy/Reverse", "path": "$.value"},
        {"field": "active_power_kw", "topic": "acload/+/Ac/Power", "path": "$.value", "unit": "W"},
        {"field": "energy_exported_kwh", "topic": "pvinverter/+/Ac/Energy/Forward",
            "path": "$.value"},
        {"field": "active_power_kw", "topic": "pvinverter/+/Ac/Power", "path": "$.value",
            "unit": "W", "factor": -1}
    ]
}$json$);

call core._ship_mapping('opendtu', $json${
    "kind": "meters",
    "description": "The AC side of each inverter on an OpenDTU, as export.",
    "recognize": "$topic ? (@ like_regex '[0-9]/0/(yieldtotal|power)$')",
    "rules": [
        {"field": "energy_exported_kwh", "topic": "0/yieldtotal"},
        {"field": "active_power_kw", "topic": "0/power", "unit": "W", "factor": -1}
    ]
}$json$);

call core._ship_mapping('mbmd', $json${
    "kind": "meters",
    "description": "The totals from mbmd, a bridge from Modbus to MQTT.",
    "recognize": "$topic ? (@ starts with 'mbmd')",
    "rules": [
        {"field": "energy_imported_kwh", "topic": "Import"},
        {"field": "energy_exported_kwh", "topic": "Export"},
        {"field": "active_power_kw", "topic": "Power", "unit": "W"}
    ]
}$json$);

call core._ship_mapping('telegraf', $json${
    "kind": "meters",
    "description": "Telegraf, as JSON or line protocol, with fields named like ours.",
    "format": "influx",
    "recognize": "$ ? (exists(@.fields) || exists(@.metrics) || @ like_regex '_kwh?=')",
    "items": ["$.metrics[*]", "$[*]"],
    "rules": [
        {"field": "time", "path": "$.timestamp"},
        {"field": "time", "from": "receipt"},
        {"field": "serial", "path": "$.tags.name"}
    ]
}$json$, metering._own_name_rules('$.fields'));

-- An uplink without a port carries only commands for the network.
call core._ship_mapping('the-things-stack', $json${
    "kind": "meters",
    "description": "Uplinks from The Things Stack, whose formatter gives fields named like ours.",
    "recognize": "$.uplink_message",
    "pass_over": "$ ? (exists(@.end_device_ids) && !exists(@.uplink_message.f_port))",
    "rules": [
        {"field": "time", "path": "$.uplink_message.decoded_payload.time"},
        {"field": "time", "path": "$.received_at"},
        {"field": "time", "path": "$.uplink_message.received_at"},
        {"field": "time", "from": "receipt"},
        {"field": "serial", "path": "$.end_device_ids.device_id"}
    ]
}$json$, metering._own_name_rules('$.uplink_message.decoded_payload'));

call core._ship_mapping('chirpstack', $json${
    "kind": "meters",
    "description": "Uplinks from ChirpStack 4, whose codec gives fields named like ours.",
    "recognize": "$.deviceInfo",
    "pass_over": "$ ? (exists(@.deviceInfo) && !exists(@.fPort ? (@ > 0)))",
    "rules": [
        {"field": "time", "path": "$.object.time"},
        {"field": "time", "path": "$.time"},
        {"field": "time", "from": "receipt"},
        {"field": "serial", "path": "$.deviceInfo.devEui"}
    ]
}$json$, metering._own_name_rules('$.object'));

call core._ship_mapping('senml', $json${
    "kind": "meters",
    "description": "SenML in JSON. A record is known by its unit and the end of its name.",
    "format": "senml",
    "recognize": "$[*] ? (exists(@.v) && (exists(@.n) || exists(@.bn)))",
    "rules": [
        {"field": "time", "path": "$.time"},
        {"field": "time", "from": "receipt"},
        {"field": "serial", "path": "$.base"},
        {"field": "active_power_kw", "path": "$ ? (@.name == 'active_power_kw' || exists(@.unit)
            && @.name like_regex '^(total.?)?(active.?)?power$' flag 'i')"},
        {"field": "energy_imported_kwh", "path": "$ ? (@.name == 'energy_imported_kwh'
            || exists(@.unit) && @.name like_regex
            '^(total.?)?(active.?)?(energy|(energy.?)?import(ed)?(.?energy)?)$' flag 'i')"},
        {"field": "energy_exported_kwh", "path": "$ ? (@.name == 'energy_exported_kwh'
            || exists(@.unit) && @.name like_regex
            '^(total.?)?(active.?)?(energy.?)?export(ed)?(.?energy)?$' flag 'i')"},
        {"field": "voltage_v", "path": "$ ? (@.name like_regex '^voltage(_v)?$' flag 'i')"},
        {"field": "frequency_hz", "path": "$ ? (@.name like_regex '^frequency(_hz)?$' flag 'i')"}
    ]
}$json$);
