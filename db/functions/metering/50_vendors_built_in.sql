-- The meters that are recognized without a mapping being named.

-- ENERGY is a plug's or a Modbus meter's. A script for a smart meter names its own object and keys,
-- and these are the usual ones. Where there is ImportActive, Total may be import plus export.
-- A phase that is not wired shows next to no voltage, and any frequency.
call core._ship_mapping('tasmota', $json${
    "kind": "meters",
    "description": "Tasmota: ENERGY, and the usual keys of smart meter scripts.",
    "recognize": "$[*] ? (exists(@.ENERGY) || exists(@.StatusSNS) || exists(@.UptimeSec)
        || exists(@.Time) && (exists(@.Switch1) || @.*.type() == 'object'))",
    "groups": ["$[*].StatusSNS", "$[*]"],
    "items": "$.keyvalue() ? (@.key == 'ENERGY' || exists(@.value.ImportActive)
        || exists(@.value.Total_in) || exists(@.value.total_in) || exists(@.value.E_in))",
    "pass_over": "$ ? (exists(@.UptimeSec)
        || (exists(@.Switch1) || exists(@.TempUnit) || exists(@.* ? (@.type() == 'object')))
        && !exists(@.* ? (@.type() == 'number' || @.type() == 'object' && !(
            exists(@.keyvalue() ? (@.key like_regex
                '^(Temperature|Humidity|Pressure|Illuminance|Distance|CarbonDioxide|A[0-9])$'))
            && !exists(@.keyvalue() ? (@.key like_regex 'total|power|energ|wh' flag 'i'))))))",
    "rules": [
        {"field": "time", "from": "group", "path": "$.Time"},
        {"field": "time", "from": "receipt"},
        {"field": "serial", "from": "key", "path": "$ ? (@ != 'ENERGY')"},
        {"field": "energy_imported_kwh", "path": "$.ImportActive", "combine": "sum"},
        {"field": "energy_imported_kwh",
            "path": "$.keyvalue() ? (@.key like_regex '^(total|e)_in$' flag 'i').value"},
        {"field": "energy_imported_kwh", "path": "$ ? (!exists(@.ImportActive)).Total",
            "combine": "sum"},
        {"field": "energy_exported_kwh", "path": "$.ExportActive", "combine": "sum"},
        {"field": "energy_exported_kwh",
            "path": "$.keyvalue() ? (@.key like_regex '^(total|e)_out$' flag 'i').value"},
        {"field": "active_power_kw", "path": "$.Power", "unit": "W", "combine": "sum"},
        {"field": "active_power_kw", "unit": "W",
            "path": "$.keyvalue() ? (@.key like_regex '^power(_curr?)?$' flag 'i').value"},
        {"field": "reactive_power_kvar", "path": "$.ReactivePower", "unit": "var",
            "combine": "sum"},
        {"field": "apparent_power_kva", "path": "$.ApparentPower", "unit": "VA", "combine": "sum"},
        {"field": "power_factor", "path": "strict $.Factor ? (@.type() == 'number')"},
        {"field": "power_factor", "path": "$.Power", "combine": "sum"},
        {"field": "power_factor", "path": "$.ApparentPower", "combine": "sum",
            "operator": "divide"},
        {"field": "voltage_v", "path": "$.Voltage[*] ? (@ > 50)", "combine": "mean"},
        {"field": "voltage_v", "path": "$.Voltage", "combine": "max"},
        {"field": "frequency_hz", "path": "$ ? (@.Voltage[0] > 50).Frequency[0]"},
        {"field": "frequency_hz", "path": "$ ? (@.Voltage[1] > 50).Frequency[1]"},
        {"field": "frequency_hz", "path": "$.Frequency[last]"}
    ]
}$json$, built_in => true);

-- Channels report in separate messages, so each is a meter: the device itself, then <device>:1.
-- aenergy counts both directions, so what was returned is taken off it.
do $do$
declare
    is_shelly constant text := $path$ $ ? (@.method starts with 'Notify' || exists(@.result.sys)
        || @.id.type() == 'number' && exists(@.keyvalue() ? (@.key like_regex
            '^(output|apower|aenergy|act_power|total_act(_power|_energy)?)$'))
        || exists(@.keyvalue() ? (@.key like_regex '^(switch|cover|light|pm1|em1?(data)?):[0-9]'))
        || exists(@.sys.unixtime) || $topic like_regex
            '/status/(sys|wifi|eth|mqtt|cloud|ws|ble|bthome|knx|matter|zigbee|modbus)$'
        || $topic like_regex '/status/([a-z]+_ui|[a-z0-9]+:[0-9]+)$') $path$;
    components constant text
        := $path$keyvalue() ? (@.key like_regex ':[0-9]+$'
            && !(@.key starts with 'voltmeter'))$path$;
begin
    call core._ship_mapping('shelly', format($json${
        "kind": "meters",
        "description": "Shelly Gen2 and later: notifications, components and Shelly.GetStatus.",
        "recognize": "%1$s",
        "groups": ["$[*].params", "$[*].result", "$[*]"],
        "items": ["$.%2$s", "$ ? (@.id.type() == 'number')"],
        "pass_over": "%1$s",
        "rules": [
            {"field": "time", "from": "group", "path": "$.ts"},
            {"field": "time", "from": "group", "path": "$.sys.unixtime"},
            {"field": "time", "from": "receipt"},
            {"field": "channel", "from": "key", "pattern": ":([1-9][0-9]*)$"},
            {"field": "channel", "path": "$.id ? (@ > 0)"},
            {"field": "active_power_kw", "path": "$.total_act_power", "unit": "W"},
            {"field": "active_power_kw", "path": "$.act_power", "unit": "W"},
            {"field": "active_power_kw", "path": "$.apower", "unit": "W"},
            {"field": "energy_imported_kwh", "path": "$.total_act", "unit": "Wh"},
            {"field": "energy_imported_kwh", "path": "$.total_act_energy", "unit": "Wh"},
            {"field": "energy_imported_kwh", "path": "$.aenergy.total - $.ret_aenergy.total",
                "unit": "Wh"},
            {"field": "energy_imported_kwh", "path": "$.aenergy.total", "unit": "Wh"},
            {"field": "energy_exported_kwh", "path": "$.total_act_ret", "unit": "Wh"},
            {"field": "energy_exported_kwh", "path": "$.total_act_ret_energy", "unit": "Wh"},
            {"field": "energy_exported_kwh", "path": "$.ret_aenergy.total", "unit": "Wh"},
            {"field": "apparent_power_kva", "unit": "VA",
                "path": "$.keyvalue() ? (@.key like_regex '^(total_)?aprt_?power$').value"},
            {"field": "power_factor", "path": "$.pf"},
            {"field": "power_factor", "path": "$.total_act_power"},
            {"field": "power_factor", "path": "$.total_aprt_power", "operator": "divide"},
            {"field": "voltage_v", "path": "$.voltage"},
            {"field": "voltage_v", "combine": "mean",
                "path": "$.keyvalue() ? (@.key like_regex '^[abc]_voltage$'
                    && @.value > 50).value"},
            {"field": "frequency_hz", "combine": "mean",
                "path": "$.keyvalue() ? (@.key like_regex '^([abc]_)?freq$' && @.value > 0).value"}
        ]
    }$json$, btrim(is_shelly), components), built_in => true);
end
$do$;

-- A reading is {param, value, unit}, and its name may end in its unit.
create or replace function metering._aculink_rules()
returns jsonb language sql immutable as $$
    select jsonb_agg(jsonb_build_object('field', k.field, 'path', format(
        '$.readings[*] ? (@.param like_regex "^%s(_([km]?(wh?|var?|v)|hz))?$" flag "i")', p.param
    )) order by k.field, p.preference)
    from (values
        ('active_power_kw', '{psum,p}'::text[]), ('reactive_power_kvar', '{qsum,q}'),
        ('apparent_power_kva', '{ssum,s}'), ('power_factor', '{pfsum,pf}'),
        ('voltage_v', '{vnavg,vavg,va,v1}'), ('frequency_hz', '{freq}'),
        ('energy_imported_kwh', '{ep_imp}'), ('energy_exported_kwh', '{ep_exp}')
    ) k (field, params)
    cross join unnest(k.params) with ordinality p (param, preference)
$$;

call core._ship_mapping('aculink', $json${
    "kind": "meters",
    "description": "Accuenergy AcuLink gateways and AXM-WEB2 modules.",
    "recognize": "$[*] ? (exists(@.device.readings) || exists(@.readings.param))",
    "groups": "$[*] ? (!exists(@.device.online ? (@ == false)))",
    "items": ["$.device ? (exists(@.readings))", "$"],
    "pass_over": "$[*].device.online ? (@ == false)",
    "rules": [
        {"field": "time", "from": "group", "path": "$.timestamp"},
        {"field": "time", "from": "receipt"},
        {"field": "serial", "from": "group", "path": "$.device.serial"}
    ]
}$json$, metering._aculink_rules(), built_in => true);
