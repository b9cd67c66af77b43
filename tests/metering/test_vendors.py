"""Vendors' messages, converted and merged."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from tests.metering.support import add_meter, column
from tests.support.system import SAMPLES, eventually

SENT = datetime(2026, 3, 10, 14, 5, tzinfo=UTC)
RECEIVED = SENT + timedelta(seconds=7)
PLUG = {
    "active_power_kw": 0.734,
    "reactive_power_kvar": 0.197,
    "apparent_power_kva": 0.76,
    "power_factor": 0.97,
    "voltage_v": 231,
    "energy_imported_kwh": 412.508,
}
REGISTERS = {"energy_imported_kwh": 245.80075, "energy_exported_kwh": 30.51275}
EXPECTED = {
    "aculink_810": (
        SENT,
        {"frequency_hz": 60.012, "voltage_v": 277.31, "energy_imported_kwh": 18250.4},
    ),
    "shelly_em_status": (
        RECEIVED,
        {
            "active_power_kw": 0.7313,
            "apparent_power_kva": 1.8039,
            "power_factor": 0.405,
            "voltage_v": 231.2,
            "frequency_hz": 50,
        },
    ),
    "shelly_emdata_notify": (SENT + timedelta(seconds=0.12), REGISTERS),
    "shelly_emdata_status": (RECEIVED, REGISTERS),
    "shelly_switch_notify_partial": (SENT + timedelta(seconds=0.12), {"active_power_kw": 0.0754}),
    "shelly_switch_status": (
        RECEIVED,
        {"active_power_kw": 0.0602, "voltage_v": 229.8, "energy_imported_kwh": 5.310442},
    ),
    "tasmota_clock_unset": (RECEIVED, PLUG),
    "tasmota_single": (SENT - timedelta(hours=1), PLUG),
    "tasmota_two_channel": (
        SENT - timedelta(hours=1),
        {
            "active_power_kw": 0.349,
            "reactive_power_kvar": 0.164,
            "apparent_power_kva": 0.391,
            "power_factor": 0.893,
            "voltage_v": 230,
            "frequency_hz": 50.01,
            "energy_imported_kwh": 103.161,
        },
    ),
}


def sample(name):
    return json.loads((SAMPLES / f"meters/{name}.json").read_text())


def publish(db, payload, topic="waypost/default/meters/m", received_at=RECEIVED):
    query = "select * from core.ingest_messages(%s, %s, %s)"
    return db.row(query, [topic], [json.dumps(payload).encode()], [received_at])


def stored(db, device="m"):
    rows = db.dicts("select * from metering.list_measurements('default', %s)", device)
    return [
        (row.pop("time"), {k: v for k, v in row.items() if v is not None and k != "source"})
        for row in rows
    ]


def test_every_sample(db):
    assert sorted(EXPECTED) == sorted(path.stem for path in (SAMPLES / "meters").iterdir())
    for name, expected in EXPECTED.items():
        add_meter(db, name, "Europe/Brussels")
        topic, payload = sample(name)["topic"], sample(name)["payload"]
        db.execute("select core.add_route('default', %s, 'meters', %s)", topic, name)
        assert publish(db, payload, topic) == (1, 0, 0), name
        assert publish(db, payload, topic) == (0, 1, 0), name
        assert stored(db, name) == [expected], name
    assert column(db, "measurements", "source", "tasmota_clock_unset") == [
        "tasmota, time of receipt"
    ]


def test_shelly_parts_merge_and_channels_stay_apart(db):
    add_meter(db)
    add_meter(db, "m:1")
    registers = sample("shelly_emdata_notify")["payload"]
    params = {"ts": registers["params"]["ts"], "em:0": {"total_act_power": 500}}
    params["switch:1"] = {"aenergy": {"total": 900}, "ret_aenergy": {"total": 200}}
    publish(db, registers)
    assert publish(db, registers | {"params": params}) == (2, 0, 0)
    assert [fields for _, fields in stored(db)] == [REGISTERS | {"active_power_kw": 0.5}]
    assert stored(db, "m:1")[0][1] == {"energy_imported_kwh": 0.7, "energy_exported_kwh": 0.2}


def test_aculink_converts_units_skips_nan_and_tells_meters_apart(db):
    add_meter(db)
    add_meter(db, "m:8")
    payload = sample("aculink_810")["payload"]
    payload["device"]["serial"] = "8"
    payload["device"]["readings"] = [
        {"param": "Freq_Hz", "value": "nan", "unit": "Hz"},
        {"param": "Psum_W", "value": "1500", "unit": "W"},
        {"param": "Qsum_kvar", "value": "0.25", "unit": "kvar"},
        {"param": "PF", "value": "0.9", "unit": ""},
        {"param": "Vnavg_kV", "value": "11", "unit": "kV"},
        {"param": "EP_EXP_MWh", "value": "1.5", "unit": "MWh"},
    ]
    publish(db, payload)
    fields = {"active_power_kw": 1.5, "reactive_power_kvar": 0.25, "power_factor": 0.9}
    assert stored(db) == []
    assert stored(db, "m:8") == [(SENT, fields | {"voltage_v": 11000, "energy_exported_kwh": 1500})]


def test_a_local_clock_is_followed_through_the_repeated_hour(db):
    add_meter(db, zone="Europe/Brussels")
    passes = [datetime(2025, 10, 26, hour, 30, tzinfo=UTC) for hour in (0, 1)]
    for total, moment in enumerate(passes, 1):
        publish(db, {"Time": "2025-10-26T02:30:00", "ENERGY": {"Total": total}}, received_at=moment)
    assert column(db, "measurements", "time") == passes


def test_a_message_that_waited_is_read_on_its_sites_clock(db):
    payload = sample("tasmota_single")["payload"]
    assert publish(db, payload, received_at=SENT - timedelta(hours=9)) == (0, 0, 1)
    add_meter(db, zone="Asia/Tokyo")
    assert stored(db) == [(SENT - timedelta(hours=9), PLUG)]


def test_chatter_is_passed_over_and_unknown_shapes_are_kept(db):
    add_meter(db)
    db.execute("select core.add_route('default', '+/status/+', 'meters')")
    assert publish(db, {"uptime": 5}, "m/status/sys") == (0, 0, 0)
    assert publish(db, {"id": 0, "output": True}, "m/status/switch:0") == (0, 0, 0)
    assert publish(db, {"method": "NotifyEvent", "params": {"ts": 1, "events": []}}) == (0, 0, 0)
    for payload in ("Online", None, {"Time": "2026-03-10T14:05:00", "SML": {"Bezug": 5}}):
        assert publish(db, payload) == (0, 0, 1)
    assert len(db.rows("select from core.dead_letters where last_error ~ '^no_values'")) == 3


def test_own_rows_take_their_device_and_time_from_the_message(db):
    add_meter(db)
    add_meter(db, "named")
    rows = [{"voltage_v": 230}, {"device": "named", "time": SENT.isoformat(), "voltage_v": 231}]
    assert publish(db, rows) == (2, 0, 0)
    assert stored(db) == [(RECEIVED, {"voltage_v": 230})]
    assert stored(db, "named") == [(SENT, {"voltage_v": 231})]


@pytest.mark.one_server("only a site listens to a broker")
def test_through_a_broker(db, service_url, mosquitto, spawn):
    add_meter(db, "plug1")
    db.execute("select core.add_route('default', 'tele/+/SENSOR', 'meters')")
    spawn("listen", DATABASE_URL=service_url, MQTT_URL=mosquitto.url).wait_for()
    message = sample("tasmota_single")
    mosquitto.publish([(message["topic"], json.dumps(message["payload"]))] * 2)
    eventually(lambda: db.rows("select from core.ingest_totals where duplicates = 1"))
    assert stored(db, "plug1") == [(SENT, PLUG)]
