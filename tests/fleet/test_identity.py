"""A site that is rebuilt or restored, and two that share a token."""

import uuid
from contextlib import ExitStack
from dataclasses import replace

import pytest

from tests.fleet.support import contents, ingest, readings
from tests.fleet.wire import METER, METER_ID, SITE, SITE_ID, reading
from tests.support.db import Db
from tests.support.system import eventually
from waypost.errors import WaypostError

A, B, C = (str(uuid.UUID(int=n)) for n in (1, 2, 3))


@pytest.fixture
def rebuilt(fleet, new_database):
    """Another installation with the same token, site and meters."""
    with ExitStack() as stack:
        site = stack.enter_context(Db(new_database("site")))
        site.execute("select metering.add_site('default', 'Plant', 'Europe/Brussels')")
        for device in ("m1", "m2"):
            site.execute("select metering.add_device('default', 'Plant', %s)", device)
        yield replace(fleet, site=site)


def devices(hub):
    return hub.rows("select site, device from metering.devices order by 2")


def kwh(hub):
    return hub.value("select sum(kwh_imported) from fleet.daily_per_customer")


def problems(db):
    return " ".join(db.column("select problem from core.list_problems()"))


def test_a_rebuilt_site_goes_on_with_the_hub_s_meters(fleet, rebuilt):
    ingest(fleet.site, readings(61))
    fleet.drain()
    ingest(rebuilt.site, readings(91, first=30))
    rebuilt.drain()

    assert devices(fleet.hub) == [("Plant", "m1"), ("Plant", "m2")]
    assert (fleet.hub_rows, kwh(fleet.hub)) == (121, pytest.approx(2))
    assert fleet.hub.rows("select kind, name, action from fleet.former_ids order by 1, 2") == [
        ("device", "m1", "matched"),
        ("device", "m2", "matched"),
        ("site", "Plant", "matched"),
    ]
    assert [(d["name"], d["problem"]) for d in rebuilt.compare().differences] == [("m1", "extra")]
    assert "two installations" not in problems(fleet.hub)


def test_a_new_meter_that_takes_a_renamed_one_s_id_is_another(fleet):
    ingest(fleet.site, readings(10))
    fleet.drain()
    fleet.site.execute("select metering.update_device('default', 'm1', new_device => 'old')")
    fleet.site.execute("select metering.add_device('default', 'Plant', 'm1')")
    fleet.site.execute("select metering.update_device('default', 'old', name => 'Changed last')")
    fleet.having(batch_size=1).drain()
    fleet.assert_same(10)


def test_another_client_s_namesakes_are_matched_only_in_the_same_place(db, client):
    client.introduce()
    client.post("sites", [SITE | {"Id": A, "Address": "Quay 2"}])
    client.post("devices", [METER | {"Id": A, "SiteId": A}])
    client.post("devices", [METER, METER | {"Id": B}])
    assert db.value("select count(*) from fleet.former_ids") == 0
    client.post("devices", [METER | {"Id": C}])
    assert db.rows("select former_id::text, id::text from fleet.former_ids") == [(METER_ID, C)]
    assert devices(db) == [("Plant", "m1"), (f"Plant~{A}", f"m1~{A}"), ("Plant", f"m1~{B}")]

    client.post("devices", [METER | {"ExternalId": "renamed"}])
    assert client.post("measurements", [reading(0)]).json()["accepted"] == 1
    assert db.value("select count(*) from metering.devices") == 3


def test_the_second_installation_is_refused_while_the_first_one_s_pusher_runs(
    fleet, rebuilt, spawn
):
    ingest(fleet.site, readings(10))
    ingest(rebuilt.site, readings(5, first=10))
    pusher = spawn("push", **fleet.env)
    eventually(lambda: fleet.hub_rows == 10)
    before = contents(fleet.hub, "ABC0001")

    done = rebuilt.cli("push", "--once")
    assert done.returncode == 1
    assert "another live installation" in done.stderr
    assert "waypost customers register" in done.stderr
    assert "another live installation" in problems(rebuilt.site)
    assert "two installations push with the token of ABC0001" in problems(fleet.hub)
    assert contents(fleet.hub, "ABC0001") == before

    pusher.stop()
    rebuilt.having(token=fleet.hub.value("select fleet.rotate_token('ABC0001')")).drain()
    assert fleet.hub_rows == 15


def test_a_pusher_that_stops_leaves_the_token_free(fleet, rebuilt, spawn):
    pusher = spawn("push", **fleet.env)
    eventually(lambda: len(devices(fleet.hub)) == 2)
    assert pusher.stop() == 0
    ingest(rebuilt.site, readings(5))
    rebuilt.drain()
    rebuilt.assert_same(5)


def test_a_first_installation_that_comes_back_keeps_the_token(fleet, rebuilt):
    fleet.drain()
    rebuilt.drain()
    ingest(fleet.site, readings(10))
    fleet.drain()
    ingest(rebuilt.site, readings(5, first=10))
    with pytest.raises(WaypostError, match="another live installation"):
        rebuilt.drain()
    assert rebuilt.link["backlog_measurements"] == 5
    fleet.assert_same(10)


def test_a_copy_of_the_database_is_another_installation(fleet, server):
    fleet.drain()
    identify = "select fleet._identify('default')"
    (original,) = fleet.site.value(identify)
    assert fleet.site.value(identify) == [original]
    fleet.site.execute("update fleet.identity set server_started_at = '2024-01-01'")
    restarted, before = fleet.site.value(identify)
    assert before == original != restarted

    name = fleet.site.conn.info.dbname
    fleet.site.conn.close()
    with Db(server.url("postgres", "postgres")) as admin:
        admin.execute(f"create database {name}_copy template {name} owner waypost")
    with Db(server.url(f"{name}_copy")) as copy:
        assert {original, restarted}.isdisjoint(copy.value(identify))


def test_restarts_and_copies_of_a_disk(db, client):
    def status(*ids):
        headers = {"X-Installation": ",".join(ids), "X-Lease-Seconds": "180"}
        return client.post("sites", [], headers=headers).status_code

    assert [status(A), status(B, A), status(C, A), status(B, A)] == [200, 200, 409, 200]
    db.execute("select fleet.rotate_token('ABC0001', '1 hour')")

    # The copy of a running server's disk looks like its restart, until the original goes on.
    assert [status(A), status(B, A), status(A)] == [200, 200, 412]
    earlier = "select jsonb_populate_record(claim, %s)::text from fleet.customer_state"
    claim = db.value(earlier, {"restarted_at": "2024-01-01"})
    db.execute("update fleet.customer_state set claim = %s", claim)
    assert [status(A), status(B, A)] == [200, 409]
    assert status("x") == status("-" * 36) == 400
    assert client.status() == 200


def test_blank_texts_are_no_values(db, client):
    blank = {"Address": "", "TimeZone": " ", "MunicipalityId": "", "IsActive": ""}
    assert client.post("sites", [SITE | blank]).json()["accepted"] == 1
    blank = dict.fromkeys(["Name", "Description", "WrapsAtKwh", "MaxGapSeconds"], "")
    meters = [METER | blank, {"Id": A, "SiteId": SITE_ID, "Name": "\t", "ExternalId": " "}]
    assert client.post("devices", meters).json()["accepted"] == 2
    assert db.rows("select device, name from metering.devices order by 1") == [(A, A), ("m1", "m1")]
    rows = [reading(0, ActivePowerKw="", Source="")]
    assert client.post("measurements", rows).json()["accepted"] == 1


def test_doubled_meters_are_shown_and_merged(db, client, api, cli):
    """The rebuilt site gives another address, so its meters could not be matched."""
    client.introduce()
    client.post("devices", [METER | {"Id": B, "ExternalId": "m2"}])
    client.post("measurements", [reading(n, n + 1) for n in (0, 10, 20)])
    db.execute(
        "select metering.correct('ABC0001', 'exclude', 'x', 'm1', until => '2024-03-04 10:05Z')"
    )
    client.post("sites", [SITE | {"Id": A, "Address": "Quay 2"}])
    client.post(
        "devices", [METER | {"Id": A, "SiteId": A}, {"Id": C, "SiteId": A, "ExternalId": "m2"}]
    )
    client.post("measurements", [reading(n, n + 1, DeviceId=A) for n in (10, 20, 30)])
    assert kwh(db) == 30
    assert "may count twice: 2" in problems(db)

    admin, customer = api("admin"), "/api/admin/customers/ABC0001"
    first, second = admin.get(f"{customer}/doubled-devices").json()
    for wrong, status in (({"twin": "m1"}, 400), ({"twin": "m3"}, 404), ({"reason": ""}, 400)):
        reply = admin.post(f"{customer}/merge-devices", json=first | {"reason": "x"} | wrong)
        assert reply.status_code == status
    merged = admin.post(f"{customer}/merge-devices", json=first | {"reason": "rebuilt"}).json()
    assert merged == {"merged_as": "m1", "measurements": 1}
    done = cli("customers", "merge", "ABC0001", second["twin"], "m2", "--reason", "rebuilt")
    assert done.returncode == 0, done.stderr

    assert devices(db) == [("Plant", "m1"), ("Plant", "m2")]
    assert (kwh(db), db.value("select count(*) from metering.sites")) == (20, 1)
    assert "twice" not in problems(db)
    assert client.post("measurements", [reading(40, 41, DeviceId=A)]).json()["accepted"] == 1
    client.introduce()
    assert (devices(db), kwh(db)) == ([("Plant", "m1"), ("Plant", "m2")], 30)
