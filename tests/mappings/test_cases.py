"""Payloads in the shapes that devices send, with what must be stored. The answers are
model-labelled, and the values invented."""

import json
from datetime import datetime

import pytest

from tests.mappings.support import SENT, publish, route, save
from tests.metering.support import add_meter
from tests.support.system import ROOT

POWER = {"field": "active_power_kw"}
IMPORT = {"field": "energy_imported_kwh"}
# What a user would write for the cases that have no shipped mapping.
OWN = {
    "tasmota_sml_own_prefix": [
        IMPORT | {"path": "$.DWS74.Total"},
        POWER | {"path": "$.DWS74.Power", "unit": "W"},
        {"field": "time", "path": "$.Time"},
    ],
    "esphome_state": [IMPORT | {"topic": "total_energy/state"}],
    "teltonika_default": [
        IMPORT | {"path": '$ ? (@.name == "import_kwh").data', "pattern": "[-0-9.]+"},
        {"field": "time", "path": "$.timestamp"},
    ],
    "aculink_other_param_names": [
        POWER | {"path": '$.device.readings[*] ? (@.param == "Total Active Power")'},
        IMPORT | {"path": '$.device.readings[*] ? (@.param == "Active Energy Import")'},
        {"field": "time", "path": "$.timestamp"},
    ],
    "turck_vilant": {"epc": "EPC", "time": "timestamp", "antenna": "antenna", "rssi": "rssi"},
    "ifm_gate": {"epc": "EPC", "time": "timestamp", "direction": "direction"},
    "chainway_no_time": {"epc": "epc", "antenna": "ant", "rssi": "rssi"},
}


def cases(name):
    return map(json.loads, (ROOT / "tests/cases" / name).read_text().splitlines())


def prepare(db, case, kind):
    """Gives the case a tenant of its own, and returns its mapping's name."""
    db.execute("select core.create_tenant(%s)", case["name"])
    if case.get("mapping") == "own":
        rules = OWN[case["name"]]
        if isinstance(rules, dict):
            rules = [{"field": field, "path": f"$.{key}"} for field, key in rules.items()]
        save(db, "own", rules, kind, case["name"])
    return case.get("mapping")


def letters(db, tenant):
    return db.column("select last_error from core.dead_letters where tenant = %s", tenant)


@pytest.mark.parametrize("file", ["meter_payloads.jsonl", "more_meter_payloads.jsonl"])
def test_meters(db, subtests, file):
    for case in cases(file):
        with subtests.test(tenant := case["name"]):
            pattern, topic = (
                case[k].replace("/default/", f"/{tenant}/") for k in ("route", "topic")
            )
            db.execute("select core.remove_route(tenant, pattern) from core.routes")
            route(db, pattern, prepare(db, case, "meters"), "meters", case["device"], tenant)
            add_meter(db, case["meter"], tenant=tenant)
            publish(db, topic, case["payload"])
            reasons = [each.split(":")[0] for each in letters(db, tenant)]
            assert reasons == ([case["kept"]] if "kept" in case else []), letters(db, tenant)
            rows = db.dicts("select * from metering.measurements where tenant = %s", tenant)
            expected = dict(case["expected"])
            if "time" in expected:
                expected["time"] = datetime.fromisoformat(expected["time"])
            assert [{k: row[k] for k in expected} for row in rows] == [expected] * bool(expected)
            passed = db.column("select messages from core.passed_over where tenant = %s", tenant)
            assert passed == ([] if expected or reasons else [1])
            if rows and "time" not in expected and "receipt" not in (rows[0]["source"] or ""):
                assert rows[0]["time"].replace(microsecond=0) == SENT


def test_readers(db, subtests):
    for case in cases("reader_payloads.jsonl"):
        with subtests.test(tenant := case["name"]):
            route(db, f"{tenant}/+", prepare(db, case, "reads"), "reads", tenant=tenant)
            assert publish(db, f"{tenant}/r1", case["payload"]) == (1, 0, 0), letters(db, tenant)
            (read,) = db.dicts("select * from iot.tag_reads where tenant = %s", tenant)
            assert {key: read[key] for key in case["expected"]} == case["expected"]
            if tenant != "chainway_no_time":
                assert read["read_at"].isoformat().startswith("2026-06-01T04:00:00")


def test_without_its_mapping_each_is_kept_and_names_it(db, subtests):
    both = [("meters", "meter_payloads.jsonl"), ("reads", "reader_payloads.jsonl")]
    for kind, case in ((kind, case) for kind, file in both for case in cases(file)):
        if "mapping" in case:
            with subtests.test(case["name"]):
                topic = case.get("topic", case["name"])
                route(db, topic, kind=kind, device="d")
                assert publish(db, topic, case["payload"])[:2] == (0, 0)
                query = "select suggested_mapping from core.dead_letters where topic = %s"
                assert (db.value(query, topic) or "own") == case["mapping"]
