"""Each stated limit, from both sides, with the backend's memory and time capped.

Past a cap, the statement fails with 53200 or 57014, and so does the test.
"""

import gzip
import json
import subprocess
from contextlib import suppress
from itertools import repeat
from uuid import UUID

import httpx
import psutil
import psycopg
import pytest

from tests.fuzz.health import assert_no_failure_and_no_work_left
from tests.metering.support import add_meter
from tests.support.system import free_port, need
from waypost.postgres.unprivileged import Account

MIB = 1 << 20
MEMORY_CAP, TIME_CAP = 768 * MIB, "100s"
KINDS = ["reads", "cameras", "meters"]
TIME = 1772439330
METER_PATHS = ["/api/metering/measurements", "/api/metering/messages/m"]


def cap_memory(pid, limit, **as_its_user):
    command = [need("prlimit", "util-linux"), f"--pid={pid}", f"--data={limit}"]
    subprocess.run(command, check=True, **as_its_user)


@pytest.fixture
def capped(db, server):
    as_its_user = Account(server.folder / "postgres").process_options()
    cap_memory(db.conn.info.backend_pid, MEMORY_CAP, **as_its_user)
    db.execute(f"set statement_timeout = '{TIME_CAP}'")
    return db


def array(items):
    return "[" + ",".join(items) + "]"


def filled(piece, before="", after=""):
    """As many pieces as fit in 4 MiB."""
    return before + piece * ((4 * MIB - len(before + after)) // len(piece)) + after


def publish(db, kind, payload):
    query = "select * from core.ingest_messages(array[%s], array[%b])"
    return db.row(query, f"waypost/default/{kind}/m", payload.encode())


def reasons(db):
    return set(db.column("select split_part(last_error, ':', 1) from core.dead_letters"))


def test_the_memory_cap_bites(capped):
    with pytest.raises(psycopg.errors.OutOfMemory):
        capped.execute("select length(repeat('x', %s::int))", MEMORY_CAP)


PAST_A_LIMIT = {
    "4 MiB and a byte": (lambda: filled(" ", "{}") + " ", "too_large"),
    "50,001 events": (lambda: array(repeat("{}", 50_001)), "too_many"),
    "two million events": (lambda: filled("0,", "[", "0]"), "too_many"),
    "two million objects run together": (lambda: filled("{}"), "too_many"),
    "two million broken lines": (lambda: filled("{\n", "{}\n"), "too_many"),
    "33 levels": (lambda: "[" * 34 + "]" * 34, "too_deep"),
    "400,000 levels": (lambda: "[" * 400_000, "too_deep"),
    "two million values in one event": (lambda: filled("0,", '{"a": [', "0]}"), "too_many"),
    "numbers that are long once printed": (lambda: array(repeat("1e999", 400_000)), "bad_number"),
    "a vast exponent": (lambda: '{"a": 1e1000}', "bad_number"),
}


@pytest.mark.parametrize("case", PAST_A_LIMIT)
def test_a_message_past_a_limit_is_one_dead_letter(capped, case):
    payload, reason = PAST_A_LIMIT[case]
    assert publish(capped, "reads", payload()) == (0, 0, 1)
    assert reasons(capped) == {reason}


COSTLY = {
    "half a million long numbers": lambda: f'{{"a": {array(repeat("1e19", 499_000))}}}',
    "one vast text": lambda: filled("A", f'{{"time": {TIME}, "image": "i", "epc": "', '"}'),
    "one vast time": lambda: filled("1", '{"epc": "AA01", "voltage_v": 1, "time": "', '"}'),
    "a quarter of a million objects": lambda: f'{{"a": {array(repeat("{}", 249_000))}}}',
}


@pytest.mark.parametrize("case", COSTLY)
def test_a_costly_message_within_the_limits_is_kept(capped, case):
    for kind in KINDS:
        assert publish(capped, kind, COSTLY[case]()) == (0, 0, 1)
    assert_no_failure_and_no_work_left(capped)


EVENTS = {
    "reads": lambda n: {"epc": f"{n:08X}", "time": TIME},
    "cameras": lambda n: {"image": n, "oblpn": "S1", "time": TIME + n},
    "meters": lambda n: {"time": TIME + n, "active_power_kw": 1},
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_message_at_the_limits_is_taken_whole(capped, kind):
    add_meter(capped)
    good = [json.dumps(EVENTS[kind](n)) for n in range(45_000)]
    payload = array(good + [str(n) for n in range(5000)]).ljust(4 * MIB)
    assert publish(capped, kind, payload) == (45_000, 0, 5000)


def rows(count, **more):
    return array(json.dumps(EVENTS["meters"](n) | more) for n in range(count))


def manifest(count):
    ship_at = "2026-03-02T04:00:00Z"
    return array(
        json.dumps({"load": n // 1000, "oblpn": n, "ship_at": ship_at}) for n in range(count)
    )


READS = "select * from iot.ingest_tag_reads('default', 'r', %s::text)"
METERS = "select * from metering.ingest('default', %s::text)"
MANIFEST = "select * from iot.ingest_manifest('default', 'loads.csv', %s::jsonb)"
REFUSED = {
    "4 MiB and a byte of reads": (READS, lambda: filled(" ", "[]") + " "),
    "50,001 reads": (READS, lambda: array(repeat("{}", 50_001))),
    "200,001 rows": (METERS, lambda: rows(200_001, device="m")),
    "200,001 short rows": (METERS, lambda: array(repeat("0", 200_001))),
    "64 MiB and a byte of rows": (METERS, lambda: "[]".ljust(64 * MIB + 1)),
    "100,001 lines": (MANIFEST, lambda: array(repeat("{}", 100_001))),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_call_past_a_limit_is_refused(capped, case):
    query, payload = REFUSED[case]
    with pytest.raises(psycopg.Error) as refusal:
        capped.execute(query, payload())
    assert (refusal.value.sqlstate, bool(refusal.value.diag.message_hint)) == ("WP413", True)


def test_a_costly_row_is_kept(capped):
    for values in (repeat("1e999", 600_000), repeat("0", 2_000_000)):
        assert capped.row(METERS, f'[{{"a": {array(values)}}}]') == (0, 0, 1)


@pytest.mark.slow
def test_calls_at_their_limits_are_taken(capped):
    add_meter(capped)
    assert capped.row(METERS, rows(200_000, device="m").ljust(63 * MIB)) == (200_000, 0, 0)
    assert capped.row(MANIFEST, manifest(100_000)) == (100_000, 0, 0)


@pytest.mark.parametrize("mode", ["hub"])
def test_fleet_batches(capped):
    token = capped.value("select fleet.register_customer('acme', 'Acme')")
    site, meter = str(UUID(int=1)), str(UUID(int=2))

    def push(batch_type, body):
        query = "select status, accepted from fleet.ingest(%s, %s, %b, snake_case => true)"
        return capped.row(query, token, batch_type, body.encode())

    assert push("sites", json.dumps([{"id": site, "name": "Plant"}])) == (200, 1)
    assert push("devices", json.dumps([{"id": meter, "site_id": site, "external_id": "m"}]))[1] == 1
    assert push("measurements", rows(50_000, device_id=meter)) == (200, 50_000)
    assert push("measurements", rows(50_001, device_id=meter))[0] == 413
    assert push("measurements", filled("0,", "[", "0]"))[0] == 413
    assert push("measurements", filled("["))[0] == 400
    assert push("sites", array(repeat("{}", 5000))) == (200, 0)
    assert push("sites", array(repeat("{}", 5001)))[0] == 413


@pytest.mark.parametrize(
    ("mode", "paths"),
    [
        (
            "site",
            ["/api/iot/reads/r", "/api/iot/cameras/c", *METER_PATHS, "/api/shipments/manifests"],
        ),
        ("hub", ["/api/fleet/ingest"]),
    ],
)
def test_http_bodies_past_the_limit(db, spawn, service_url, mode, paths):
    port = free_port()
    api = spawn("serve", "--port", port, DATABASE_URL=service_url).wait_for()
    cap_memory(api.popen.pid, psutil.Process(api.popen.pid).memory_info().data + 200 * MIB)
    headers = {"Authorization": f"Bearer {db.token('admin')}", "X-Batch-Type": "measurements"}
    if mode == "hub":
        headers["X-Customer-Token"] = db.value("select fleet.register_customer('acme', 'Acme')")
    bomb = gzip.compress(b" " * MIB) * 1000
    with httpx.Client(
        base_url=f"http://127.0.0.1:{port}", headers=headers, trust_env=False, timeout=100
    ) as http:
        for path in paths:
            assert http.post(path, content=b" " * (4 * MIB + 1)).status_code == 413, path
            with suppress(httpx.WriteError, httpx.ReadError):  # It need not hear all of it out.
                assert http.post(path, content=repeat(b" " * MIB, 300)).status_code == 413, path
        packed = http.post(paths[-1], content=bomb, headers={"Content-Encoding": "gzip"})
        assert packed.status_code in (400, 413), packed.text
        assert http.get("/health").status_code == 200
