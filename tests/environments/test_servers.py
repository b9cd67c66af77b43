"""Servers that differ from ours: in their settings, their pgmq, and the room on their disk."""

import os
import shutil
import subprocess
import tempfile
from contextlib import ExitStack
from importlib import metadata
from pathlib import Path

import httpx
import psycopg
import pytest

from tests.support import processes
from tests.support.db import Db
from tests.support.pgbouncer import PgBouncer
from tests.support.system import SAMPLES, free_port
from waypost.postgres.embedded import EmbeddedPostgres
from waypost.postgres.migrate import migrate

ODD_SETTINGS = {
    "datestyle": "'SQL, DMY'",
    "intervalstyle": "iso_8601",
    "timezone": "'Asia/Kathmandu'",
    "extra_float_digits": "-10",
    "bytea_output": "escape",
    "standard_conforming_strings": "off",
    "array_nulls": "off",
    "quote_all_identifiers": "on",
    "search_path": "''",
}
REGISTER = 123456.78901234567
LISTS = [
    "/api/tracking/assets",
    "/api/tracking/movements?limit=1",
    "/api/tracking/assets/AAAA/movements",
    "/api/metering/measurements?device=m",
    "/api/metering/measurements?device=m&format=csv",
    "/api/metering/hourly?device=m&since=2026-03-01T00:00:00Z&until=2026-03-04T00:00:00Z",
    "/api/metering/daily?device=m&since=2026-03-01&until=2026-03-04",
]


@pytest.fixture
def folder():
    """One that the server's user can enter, unlike tmp_path."""
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o755)
        yield Path(name)


def serve(spawn, url, token):
    base = spawn("serve", "--port", free_port(), DATABASE_URL=url).wait_for().said("Console")
    headers = {"Authorization": f"Bearer {token}"}
    return httpx.Client(base_url=base, headers=headers, timeout=60, trust_env=False)


def answers(server, pooler, spawn, name):
    migrate(server.url(name))
    server.service_url()
    url = pooler.url(name=name)
    token = processes.run("tokens", "issue", "admin", DATABASE_URL=url).stdout.strip()
    reads = [{"epc": "AAAA", "time": f"2026-03-02T0{n}:00:00Z", "rssi": -51.3} for n in range(4)]
    rows = [
        {"device": "m", "time": f"2026-03-02T2{n}:00:00Z", "energy_imported_kwh": REGISTER + n / 3}
        for n in range(3)
    ]
    with serve(spawn, url, token) as http:
        for method, path, body in (
            ("PUT", "/api/tracking/device-locations/a", {"location": "A\\1"}),
            ("PUT", "/api/tracking/device-locations/b", {"location": "B"}),
            ("POST", "/api/iot/reads/a", reads[::2]),
            ("POST", "/api/iot/reads/b", reads[1::2]),
            ("POST", "/api/metering/sites", {"site": "Plant", "time_zone": "UTC"}),
            ("POST", "/api/metering/devices", {"site": "Plant", "device": "m"}),
            ("POST", "/api/metering/measurements", rows),
        ):
            http.request(method, path, json=body).raise_for_status()
        assert processes.run("work", "--once", DATABASE_URL=url).returncode == 0
        assert "Queues" in processes.run("status", DATABASE_URL=url).stdout
        return [http.get(path).raise_for_status().text for path in LISTS]


def test_no_setting_of_the_server_changes_an_answer_behind_a_pooler(folder, spawn):
    with EmbeddedPostgres(folder, settings={"fsync": "off"}) as server:
        for name in ("usual", "odd"):
            server.create_database(name)
        with Db(server.url("usual")) as owner:
            for setting, value in ODD_SETTINGS.items():
                owner.execute(f"alter database odd set {setting} = {value}")
        with PgBouncer(folder / "pool", server) as pooler:
            usual, odd = (answers(server, pooler, spawn, name) for name in ("usual", "odd"))
    assert odd == usual
    assert str(REGISTER) in odd[3]


def test_an_old_pgmq_is_passed_over_or_refused(folder):
    """The old one is today's, without the function that came in 1.7."""
    (folder / "extension").mkdir()
    script = Path(metadata.distribution("pgmq").locate_file("pgmq/sql/pgmq.sql")).read_text()
    (folder / "extension/pgmq--1.5.1.sql").write_text(f"{script}\ndrop function pgmq.pop;")
    (folder / "extension/pgmq.control").write_text(
        "default_version = '1.5.1'\nschema = pgmq\nsuperuser = false\n"
    )
    settings = {"fsync": "off", "extension_control_path": f"{folder}:$system"}
    with EmbeddedPostgres(folder / "server", settings=settings) as server:
        for name in ("offered", "installed"):
            server.create_database(name)
        migrate(server.url("offered"))
        with Db(server.url("offered")) as db:
            db.execute("select tracking.map_device('default', 'r', 'Dock')")
            reads = (SAMPLES / "readers/impinj_webhook_array.json").read_text()
            db.execute("select iot.ingest_tag_reads('default', 'r', %s)", reads)
            db.drain()
            assert db.rows("select from tracking.assets")
        with Db(server.url("installed")) as db:
            db.execute("create extension pgmq")
            with pytest.raises(psycopg.Error, match=r"older than 1\.7"):
                migrate(db.url)
            assert db.value("select to_regnamespace('core')") is None


def test_a_full_disk_is_named(folder, spawn):
    with ExitStack() as stack:
        if os.geteuid() or subprocess.call(
            ["mount", "-t", "tmpfs", "-o", "size=160m", "-", folder]
        ):
            pytest.skip("needs the right to mount a small file system")
        stack.callback(subprocess.call, ["umount", "--lazy", folder])
        server = stack.enter_context(EmbeddedPostgres(folder))
        server.create_database()
        migrate(server.url())
        db = stack.enter_context(Db(server.url()))
        # The log's present segment then has room for all that follows.
        stack.enter_context(Db(server.url(user="postgres"))).execute("select pg_switch_wal()")
        http = stack.enter_context(serve(spawn, server.service_url(), db.token("ingest")))
        reads = [{"epc": f"{n:024X}", "time": "2026-03-02T08:00:00Z"} for n in range(1000)]

        (folder / "ballast").write_bytes(bytes(shutil.disk_usage(folder).free))
        for answer in (http.post("/api/iot/reads/r", json=reads), http.get("/health/ready")):
            assert (answer.status_code, "disk is full" in answer.text) == (503, True)
        doctor = processes.run("doctor", DATABASE_URL=server.url(user="waypost_service"))
        assert (doctor.returncode, "disk is full" in doctor.stdout) == (1, True)

        (folder / "ballast").unlink()
        assert http.get("/health/ready").status_code == 200
        assert http.post("/api/iot/reads/r", json=reads).json()["accepted"] == 1000
