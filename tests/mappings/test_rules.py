"""What a user's own mapping can say, and what it may not."""

import psycopg
import pytest

from tests.mappings.support import EPC, publish, route, save, trial
from tests.metering.support import add_meter

T = 1790000100
NOW = "2026-09-21T14:15:07.000000Z"
POWER, IMPORT, TIME = ({"field": f} for f in ("active_power_kw", "energy_imported_kwh", "time"))


def values(db, payload, *keys, topic=None):
    rows, reasons = trial(db, payload, "m", topic)
    return sorted(tuple(row.get(key) for key in keys) for row in rows), reasons


def test_numbers_and_units(db):
    save(db, "m", [IMPORT | {"path": "$.e", "unit": "Wh", "factor": 2}])
    for sent, kwh in [
        (1500, 3),
        ("1500", 3),
        (" 1.5e3 ", 3),
        ([1500], 3),
        ("1.5 kWh", 3),
        ("0.0015*MWh", 3),
        ({"value": "5400000", "unit": "J"}, 3),
        ({"value": 1.5, "unit": "kWh"}, 3),
    ]:
        ((found,),), reasons = values(db, {"e": sent}, "energy_imported_kwh")
        assert (found, reasons) == (pytest.approx(kwh), []), sent
    for sent in ("1,5", "1.5 kW", "Infinity", True, [1, 2], {"a": 1}, "1" * 200):
        assert values(db, {"e": sent}) == ([], ["bad_value"]), sent
    for sent in (None, "", "nan", "unavailable"):
        assert values(db, {"e": sent}) == ([], ["no_values"]), sent
    save(db, "m", [IMPORT | {"format": "decimal comma"}])
    assert values(db, "1.234,5", "energy_imported_kwh") == ([(1234.5,)], [])


def test_several_meters_and_times_in_one_message(db):
    rules = [
        {"field": "device", "from": "group_key"},
        {"field": "channel", "from": "topic", "pattern": "/ch([0-9])$"},
        TIME | {"path": "$.ts"},
        POWER | {"path": "$.phases[*].w", "unit": "W", "combine": "sum"},
    ]
    save(db, "m", rules, groups="$.keyvalue()")
    payload = {
        "a": [{"ts": T, "phases": [{"w": 1}, {"w": 2}]}, {"ts": T + 1, "phases": [{"w": 4}]}],
        "b": [{"ts": T, "phases": [{"w": 5}]}, {"phases": [{"w": 6}]}],
    }
    assert values(db, payload, "device", "time", "active_power_kw", topic="x/ch2") == (
        [("a:2", str(T), 0.003), ("a:2", str(T + 1), 0.004), ("b:2", str(T), 0.005)],
        ["bad_time"],
    )


def test_a_gateways_meters_never_merge(db):
    add_meter(db, "gateway")
    add_meter(db, "gateway:a")
    route(db, "telegraf/+", "telegraf")
    lines = f"m,name=a active_power_kw=1 {T}\nm,name=b active_power_kw=2 {T}"
    assert publish(db, "telegraf/gateway", lines) == (1, 0, 1)
    assert db.column("select device from metering.measurements") == ["gateway:a"]
    assert db.column("select device from metering.waiting") == ["gateway:b"]


def test_times(db):
    zone = {"time_zone": "Europe/Brussels"}
    for rule, sent in [
        ({}, 1780286400),
        ({}, "1780286400000"),
        ({}, 1780286400000000000),
        ({}, "2026-06-01T06:00:00+0200"),
        ({}, "Mon, 01 Jun 2026 04:00:00 GMT"),
        (zone, "2026-06-01T04:00:00Z"),
        (zone, "2026-06-01 06:00:00"),
        (zone, "2026/6/1 06:00"),
        (zone, "01.06.2026 06:00:00"),
        (zone | {"format": "MM/DD/YYYY HH12:MI AM"}, "06/01/2026 06:00 AM"),
        (zone | {"format": "YYYYMMDDHH24MISS"}, 20260601060000),
        ({"format": "DD/Mon/YYYY:HH24:MI:SS TZH"}, "01/Jun/2026:06:00:00 +02"),
    ]:
        save(db, "m", [{"field": "epc", "path": "$.e"}, TIME | {"path": "$.t"} | rule], "reads")
        route(db, "r", "m", "reads", "r")
        assert publish(db, "r", {"e": EPC, "t": sent})[2] == 0, sent
    assert db.column("select read_at::text from iot.tag_reads") == ["2026-06-01 04:00:00+00"]
    save(db, "m", [{"field": "epc", "path": "$.e"}, TIME | {"path": "$.t"}], "reads")
    for sent in ("2026-06-01 06:00:00", "01/06/2026 06:00", "soon", None):
        assert values(db, {"e": EPC, "t": sent}) == ([], ["bad_time"]), sent
    rows, _ = trial(db, {"tag_reads": {"epc": EPC, "timeStamp": "2/6/2026 4:0:0:12"}}, "fx-connect")
    assert rows[0]["time"] == "2026-06-02T04:00:00.012000Z"


def test_text_bodies(db):
    rules = [
        {"field": "epc", "pattern": "^[^;]+"},
        {"field": "rssi", "pattern": ";(-[0-9]+)", "unit": "cdBm"},
        {"field": "direction", "pattern": ";entry$", "value": "in"},
    ]
    save(db, "m", rules, "reads", format="lines")
    lines = "0x30 E2;-5150;entry\r\n\r\n30E2000\r\nERROR: busy\r\n"
    assert values(db, lines, "epc", "rssi", "direction", "time") == (
        [("30E2", -51.5, "in", NOW), ("30E2000", None, None, NOW)],
        ["bad_epc", "bad_epc"],
    )
    assert values(db, "30E2", "epc") == ([("30E2",)], [])
    rules = [{"field": "image", "path": "$.file"}, {"field": "oblpn", "path": "$.code"}]
    save(db, "c", rules, "cameras", format="form")
    ((row,), reasons) = trial(db, "file=caf%C3%A9+100%.jpg&code=a%26b=c", "c")
    assert (row["image"], row["oblpn"], reasons) == ("café 100%.jpg", "a&b=c", [])
    assert trial(db, "file=%FF&code=1", "c") == ([], ["bad_format"])


def test_a_readers_table_and_heartbeat(db):
    form = "field_delim=%3B&line_ending=%0D%0A&field_names=epc%3Bantenna_port&field_values="
    rows, reasons = trial(db, f"{form}%22AA01%22%3B2%0D%0AAA02%3B3%0D%0AAA03", "speedway-connect")
    assert ([(r["epc"], r["antenna"]) for r in rows], reasons) == (
        [("AA01", 2), ("AA02", 3)],
        ["bad_epc"],
    )
    for beat in (f"{form}*****%3B0", {"tag_reads": [{"epc": "**", "isHeartBeat": True}]}):
        assert trial(db, beat, "speedway-connect") == ([], ["pass_over"])


def test_one_value_where_there_are_several_is_not_taken(db):
    save(db, "m", [{"field": "epc", "path": "$.tags[*].id"}], "reads")
    assert values(db, {"tags": [{"id": "AA01"}, {"id": "AA02"}]}) == ([], ["bad_epc"])


def test_users_text_stays_text(db):
    odd = "'); drop table x; -- %s %1$I $1 \\"
    path = '$."' + odd.replace("\\", "\\\\") + '"'
    save(db, "m", [POWER | {"path": path}, {"field": "device", "path": path, "value": odd}])
    assert values(db, {odd: 5}, "device", "active_power_kw") == ([(odd, 5)], [])


def test_every_shipped_mapping_can_be_copied(db):
    shipped = db.rows("select mapping, definition from core.mappings")
    assert len(shipped) > 20
    for name, definition in shipped:
        db.execute("select core.set_mapping('default', %s, %s)", f"my-{name}", definition)
    copies = db.rows(
        "select substr(mapping, 4), definition from core.mappings where not is_shipped"
    )
    assert dict(copies) == dict(shipped)


REFUSED = [
    ({"field": "watts"}, "not one of the fields"),
    ({"pth": "$.a"}, 'unknown key "pth"'),
    ({"path": "a b"}, "not a jsonpath"),
    ({"path": "$." + "a" * 600}, "over 600"),
    ({"path": "$.**.a"}, r"\*\*"),
    ({"path": "$[*] ? (exists($[*]))"}, "in or after a filter"),
    ({"path": "$ ? (@.a[*] == @.b[*])"}, "constant"),
    ({"path": "$[0,0][0,0]"}, "inside"),
    ({"path": "$" + ".keyvalue()" * 4}, "three times"),
    ({"path": "$other"}, "variable"),
    ({"path": '$ ? (@ like_regex "(a*)*b")'}, "repeats a group"),
    ({"pattern": r"(a*)\1"}, "back reference"),
    ({"pattern": "(?=a)"}, "lookaround"),
    ({"pattern": "(?:a{99}){99}"}, "repeats a group"),
    ({"pattern": "a{99}b{1,99}"}, "128"),
    ({"pattern": "(a)(b)"}, "more than once"),
    ({"pattern": "a" * 201}, "over 200"),
    ({"pattern": "[a"}, "invalid regular expression"),
    ({"unit": "kWh"}, "not a unit"),
    ({"factor": "lots"}, "factor"),
    ({"factor": 0}, "factor"),
    ({"operator": "add"}, "just before"),
    ({"topic": "a/#/b"}, "topic filter"),
    ({"from": "receipt"}, '"from"'),
    ({"field": "voltage_v"}, "no rule gives"),
    ({"time_zone": "Mars"}, "time zone"),
]


def test_a_mapping_that_is_wrong_or_could_stall_is_refused(db):
    for rule, words in REFUSED:
        with pytest.raises(psycopg.Error, match=words) as refusal:
            save(db, "m", [POWER | rule])
        assert refusal.value.sqlstate == "WP400"
    with pytest.raises(psycopg.Error, match="more than 100"):
        save(db, "m", [POWER] * 101)
    assert db.rows("select from core.mappings where not is_shipped") == []


def test_past_its_limits_a_mapping_leaves_dead_letters_and_others_go_on(db):
    add_meter(db)
    save(db, "m", [POWER | {"pattern": "[0-9]+"}])
    assert values(db, "x" * 8192 + "1") == ([], ["bad_value"])
    save(db, "sum", [POWER | {"pattern": "[0-9]+", "combine": "sum"}])
    assert trial(db, "1 " * 16, "sum")[0][0]["active_power_kw"] == 16
    assert trial(db, "1 " * 17, "sum") == ([], ["bad_value"])
    save(db, "sum", [POWER | {"path": "$.a", "combine": "sum"}], format="form")
    assert trial(db, {"a": [1] * 1001}, "sum") == ([], ["bad_value"])
    assert trial(db, "a=1&" * 1001, "sum") == ([], ["bad_format"])
    save(db, "nested", [POWER | {"path": "$.a"}], groups="$.g[*]", items="$.i[*]")
    assert trial(db, {"g": [{"i": [{}] * 25_001}] * 2}, "nested") == ([], ["too_many"])
    route(db, "slow/+", "m")
    db.execute("select core.set_setting('default', 'core.mapping_time_limit', '0')")
    topics, payloads = ["slow/m", "waypost/default/meters/m"], [b"5 W", b'{"ENERGY": {"Total": 1}}']
    assert db.row("select * from core.ingest_messages(%s, %s)", topics, payloads) == (1, 0, 1)
    assert db.value("select last_error from core.dead_letters").startswith("too_slow")


def test_a_mapping_belongs_to_its_tenant_and_outlives_its_routes(db):
    db.execute("select core.create_tenant('other')")
    save(db, "m", [POWER])
    route(db, "a/+", "m")
    for sqlstate, attempt in [
        ("WP404", lambda: route(db, "b/+", "m", tenant="other")),
        ("WP400", lambda: route(db, "b/+", "m", "reads")),
        ("WP409", lambda: db.execute("select core.remove_mapping('default', 'm')")),
        ("WP409", lambda: save(db, "m", [{"field": "epc"}], "reads")),
        ("WP409", lambda: save(db, "p1", [POWER])),
    ]:
        with pytest.raises(psycopg.Error) as refusal:
            attempt()
        assert refusal.value.sqlstate == sqlstate
    route(db, "waypost/#", "mbmd", device="thief", tenant="other")
    assert db.value("select device from core._find_route('waypost/default/meters/x')") == "x"
    db.execute("select core.remove_route('default', 'a/+')")
    assert db.value("select core.remove_mapping('default', 'm')")
