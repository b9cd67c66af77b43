"""Damaged payloads raise nothing unforeseen, fail no handler, and leave no queue stuck."""

import json
import random
from collections import Counter
from itertools import islice
from uuid import UUID

import psycopg
import pytest

from tests.fuzz.health import assert_healthy
from tests.fuzz.mutations import SEEDS, mutants
from tests.metering.support import add_meter
from tests.shipments.site import Site, at
from tests.support.system import SAMPLES

pytestmark = pytest.mark.parametrize("seed", SEEDS)

READER_SAMPLES, METER_SAMPLES = (
    [path.read_bytes() for path in sorted(SAMPLES.glob(pattern)) if path.suffix in suffixes]
    for pattern, suffixes in (("readers/*", (".json", ".ndjson", ".txt")), ("meters/*", (".json",)))
)
SITE_ID, METER_ID = str(UUID(int=1)), str(UUID(int=2))


def moment(rng):
    return at(minutes=rng.randrange(3000)).isoformat()


def refuse_old_times(db):
    """A damaged year is a plausible time, and years of hours to fill would slow these tests."""
    db.execute("select core.set_setting(null, 'core.earliest_time', '2026-02-01 00:00Z')")


def encoded(rows):
    return json.dumps(rows).encode()


def reads(rng):
    own = {"epc": f"AA{rng.randrange(9):02}", "time": moment(rng), "antenna": 1, "rssi": -50.5}
    return rng.choice([encoded(own), *rng.sample(READER_SAMPLES, 3)])


def camera_reads(rng):
    events = [
        {"image": f"{rng.randrange(500)}.jpg", "time": moment(rng), "oblpn": f"S{rng.randrange(9)}"}
        for _ in range(2)
    ]
    return encoded(rng.choice([events, events[0]]))


def measurement(rng):
    fields = {
        "active_power_kw": 1.5,
        "reactive_power_kvar": 0.2,
        "apparent_power_kva": 1.6,
        "power_factor": 0.9,
        "voltage_v": 230.1,
        "frequency_hz": 50,
        "source": "test",
        "energy_imported_kwh": rng.random() * 100,
        "energy_exported_kwh": 0,
    }
    interval = {"interval_imported_kwh": 0.25, "interval_exported_kwh": 0, "interval_seconds": 900}
    kept = dict(rng.sample(sorted(fields.items()), 3))
    return {"time": moment(rng)} | kept | (interval if rng.random() < 0.3 else {})


def meter_messages(rng):
    return rng.choice([encoded(measurement(rng)), rng.choice(METER_SAMPLES)])


def meter_rows(rng):
    return encoded([measurement(rng) | {"device": rng.choice("mnx")} for _ in range(3)])


def manifest(rng):
    line = {
        "load": f"L{rng.randrange(5)}",
        "ship_at": moment(rng),
        "destination": "Shop",
        "status": "shipped",
        "trailer": "T1",
        "baskets": 5,
        "stacks": 2,
        "revision": rng.randrange(3),
        "revised_at": moment(rng),
    }
    return encoded([line | {"oblpn": f"S{rng.randrange(9)}"} for _ in range(2)])


@pytest.mark.parametrize(
    ("kind", "samples", "devices"),
    [
        ("reads", reads, ["gantry", "out", "in"]),
        ("cameras", camera_reads, ["cam"]),
        ("meters", meter_messages, ["m", "n", "unknown"]),
    ],
)
def test_mqtt_messages(db, seed, kind, samples, devices):
    Site(db).pack("S1", at(1), "AA01", "AA02")
    refuse_old_times(db)
    add_meter(db, "m", "Europe/Brussels")
    add_meter(db, "n", wraps_at_kwh=100)
    rng, payloads = random.Random(seed), mutants(seed, samples, 2000)
    while batch := list(islice(payloads, rng.choice([1, 50]))):
        topics = [f"waypost/default/{kind}/{rng.choice(devices)}" for _ in batch]
        db.execute("select core.ingest_messages(%s, %b, %s)", topics, batch, [at(72)] * len(batch))
    totals = "select accepted, rejected from core.ingest_totals where kind = %s"
    assert min(db.row(totals, kind)) > 100, "the damage is neither too slight nor too gross"
    add_meter(db, "unknown")
    assert_healthy(db)


def call_each(db, query, payloads):
    """A caller that waits may be refused, with a 4xx code and a hint. Returns how many were not."""
    answered = 0
    for payload in payloads:
        try:
            db.execute(query, payload.decode(errors="replace").replace("\x00", ""))
        except psycopg.Error as error:
            assert error.sqlstate.startswith("WP4"), (error, payload)  # noqa: PT017
            assert error.diag.message_hint  # noqa: PT017
        else:
            answered += 1
    return answered


def test_meter_rows(db, seed):
    refuse_old_times(db)
    add_meter(db, "m", "Australia/Lord_Howe")
    add_meter(db, "n", wraps_at_kwh=100)
    query = "select metering.ingest('default', %s::text)"
    assert call_each(db, query, mutants(seed, meter_rows, 400)) > 200
    add_meter(db, "x")
    assert_healthy(db)


def test_manifests(db, seed):
    Site(db).pack("S1", at(1), "AA01", "AA02")
    query = "select iot.ingest_manifest('default', 'loads.csv', core._try_json(%s))"
    assert call_each(db, query, mutants(seed, manifest, 500)) > 250
    assert db.value("select count(*) from core.dead_letters where processor = 'iot.manifests'") > 50
    assert_healthy(db)


def test_epcs(db, seed):
    """Every header, at any length, is decoded or left undecoded."""
    rng = random.Random(seed)
    epcs = [
        (bytes([header]) + rng.choice([rng.randbytes(size), b"\xff" * size, bytes(size)])).hex()
        for header in [*range(256), *range(0x2C, 0x42)] * 2
        for size in (1, 11, 11, rng.randrange(1, 64))
    ]
    Site(db).read("wash", at(), *epcs)
    assert db.value("select count(*) from tracking.assets") == len(set(epcs))
    assert db.value("select count(epc_uri) from tracking.assets") > 5
    assert_healthy(db)


SITES = [{"id": SITE_ID, "name": "Plant", "time_zone": "Asia/Kathmandu", "municipality_id": 7}]
SITES[0] |= {"address": "Quay 1", "is_active": True}
DEVICES = [{"id": METER_ID, "site_id": SITE_ID, "external_id": "m", "name": "Oven"}]
DEVICES[0] |= {"description": "", "is_active": True, "wraps_at_kwh": 1000, "max_gap_seconds": 900}


def pushed_measurements(rng):
    return encoded([measurement(rng) | {"device_id": METER_ID} for _ in range(3)])


@pytest.mark.parametrize("mode", ["hub"])
def test_fleet_batches(db, seed):
    refuse_old_times(db)
    token = db.value("select fleet.register_customer('acme', 'Acme')")
    query = "select status, error from fleet.ingest(%s, %s, %b, snake_case => %s)"
    rng, statuses = random.Random(seed), Counter()
    for batch_type, samples, count in (
        ("sites", lambda _: encoded(SITES), 200),
        ("devices", lambda _: encoded(DEVICES), 200),
        ("measurements", pushed_measurements, 300),
        ("devices", lambda _: encoded(DEVICES), 50),
    ):
        for body in [*mutants(rng.random(), samples, count), samples(rng)]:
            status, error = db.row(query, token, batch_type, body, rng.random() < 0.5)
            assert status in (200, 400), (error, body)
            statuses[status] += 1
    assert min(statuses[200], statuses[400]) > 50
    assert db.value("select count(*) from metering.measurements") > 100
    assert_healthy(db)
