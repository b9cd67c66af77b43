"""waypost fleet verify"""

import json
from datetime import date

import pytest

from tests.fleet.support import as_service, ingest, readings
from tests.support.db import Db
from tests.support.system import eventually, free_port


def problems(fleet):
    return [(d["name"], d["day"], d["problem"]) for d in fleet.compare().differences]


@pytest.mark.one_server("it restores the hub by cloning one database")
def test_a_hub_restored_from_a_backup_is_found_out_and_repaired(fleet, client, server, spawn):
    ingest(fleet.site, readings(2000))
    fleet.drain()
    backup = f"{fleet.hub.conn.info.dbname}_backup"
    with Db(server.url("postgres", "postgres")) as admin:
        # Copying a database needs it to itself.
        source = fleet.hub.conn.info.dbname
        admin.execute(f"alter database {source} allow_connections false")
        admin.execute(
            "select pg_terminate_backend(pid, 5000) from pg_stat_activity where datname = %s",
            source,
        )
        admin.execute(f"create database {backup} template {source} owner waypost")
        admin.execute(f"alter database {source} allow_connections true")
    eventually(lambda: client.status() == 200)

    fleet.hub = Db(server.url(backup))
    port = free_port()
    spawn("serve", "--port", port, DATABASE_URL=as_service(fleet.hub)).wait_for()
    restored = fleet.via(f"http://127.0.0.1:{port}/v1/fleet/ingest")
    with fleet.hub:
        fleet.site.execute("select metering.add_device('default', 'Plant', 'm3')")
        ingest(fleet.site, readings(1000, first=2000) + readings(5, "m3"))
        fleet.site.execute("select metering.compress('0')")
        restored.open()
        fleet.drain()

        found = restored.cli("fleet", "verify", "--json")
        assert found.returncode == 1
        assert [list(d.values()) for d in json.loads(found.stdout)["differences"]] == [
            ["devices", "m3", None, None, None, "missing"],
            ["measurements", "m1", "2024-03-31", 1440, 560, "missing"],
            ["measurements", "m1", "2024-04-01", 120, 0, "missing"],
            ["measurements", "m3", "2024-03-30", 5, 0, "missing"],
        ]
        repaired = restored.cli("fleet", "verify", "--repair")
        assert repaired.returncode == 0, repaired.stderr
        assert "1,565 measurements" in repaired.stderr
        assert "3,005 readings in 4 meter-days" in repaired.stdout
        restored.assert_same(3005)


def test_a_changed_value_and_an_extra_row_show_and_stay(fleet):
    ingest(fleet.site, readings(10) + readings(10, "m2"))
    fleet.drain()
    fleet.hub.execute(
        "update metering.reading set active_power_kw = 1.0000000000000002"
        " where meter_id = 1 and time = '2024-03-30'"
    )
    ingest(fleet.hub, readings(1, "m2", first=100 * 1440), "ABC0001")
    expected = [("m1", date(2024, 3, 30), "different"), ("m2", date(2024, 7, 8), "extra")]
    assert problems(fleet) == expected
    done = fleet.cli("fleet", "verify", "--repair")
    assert done.returncode == 1
    assert "cannot remove or overwrite" in done.stderr
    assert fleet.cli("fleet", "verify", "--since", "2024-08-01").returncode == 0


def test_a_backlog_differs_unless_a_running_pusher_has_it(fleet):
    ingest(fleet.site, readings(10))
    fleet.drain()
    ingest(fleet.site, readings(5, first=10))
    assert problems(fleet) == [("m1", date(2024, 3, 30), "missing")]
    fleet.site.execute("select fleet._note_pusher('default', '1 minute')")
    report = fleet.compare()
    assert (report.differences, report.days_under_way) == ([], 1)
    fleet.hub.execute("delete from metering.reading where time = '2024-03-30'")
    assert problems(fleet) == [("m1", date(2024, 3, 30), "missing")]


def test_checksums_need_the_token_and_show_only_its_customer(fleet, client):
    ingest(fleet.site, readings(10))
    fleet.drain()
    meter = fleet.site.value("select uuid::text from metering.devices where device = 'm1'")
    other = fleet.hub.value("select fleet.register_customer('XYZ', 'Other')")

    def ask(token, until="2024-04-01"):
        query = {"device_id": meter, "since": "2024-03-30", "until": until}
        headers = {"X-Customer-Token": token}
        return client.http.get("/api/fleet/checksums", params=query, headers=headers)

    assert [day["readings"] for day in ask(client.token).json()] == [10]
    assert ask(other).json() == []
    assert ask("").status_code == 401
    assert ask(client.token, "2025-01-01").status_code == 400
