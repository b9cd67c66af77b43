"""A customer's life on a hub, from its token to its deletion."""

import hashlib
import json
import re
from concurrent.futures import ThreadPoolExecutor

from tests.fleet.support import contents, tables_holding
from tests.fleet.wire import reading
from tests.support.system import eventually

CUSTOMERS = "/api/admin/customers"


def test_only_a_token_s_digest_is_kept(db, token):
    assert re.fullmatch("[0-9a-f]{64}", token)
    digest, row = db.row("select token_digest, c::text from fleet.customer c")
    assert digest == hashlib.sha256(token.encode()).digest()
    assert token not in row


def test_rotation_is_at_once_or_after_a_grace_period(db, client):
    second = db.value("select fleet.rotate_token('ABC0001')")
    assert (client.status(), client.status(second)) == (401, 200)
    third = db.value("select fleet.rotate_token('ABC0001', '24 hours')")
    assert (client.status(second), client.status(third)) == (200, 200)
    db.execute("update fleet.customer set previous_expires_at = now()")
    assert (client.status(second), client.status(third)) == (401, 200)
    assert "grace" in db.value(
        "select error from fleet.list_ingest_events('ABC0001') where status = 401"
    )
    db.execute("select fleet.rotate_token('ABC0001', '24 hours')")
    db.execute("select fleet.rotate_token('ABC0001')")
    assert client.status(third) == 401


def test_the_operator_s_routes(db, api, client):
    admin = api("admin")
    made = admin.post(CUSTOMERS, json={"code": "XYZ", "name": "100% Dairy"})
    assert (made.status_code, made.headers["cache-control"]) == (201, "no-store")
    for code, status in (("XYZ", 409), ("xyz", 409), ("default", 400), ("a b", 400)):
        assert admin.post(CUSTOMERS, json={"code": code, "name": "x"}).status_code == status

    first = admin.get(CUSTOMERS, params={"limit": 1}).json()
    second = admin.get(CUSTOMERS, params={"after": first["next"]}).json()
    assert [c["code"] for c in first["items"] + second["items"]] == ["ABC0001", "XYZ"]
    assert len(admin.get(CUSTOMERS, params={"search": "%"}).json()["items"]) == 1

    token = admin.post(f"{CUSTOMERS}/XYZ/rotate", params={"grace_hours": 1}).json()["token"]
    admin.post(f"{CUSTOMERS}/XYZ/disable").raise_for_status()
    assert client.status(token) == 401
    admin.post(f"{CUSTOMERS}/XYZ/enable").raise_for_status()
    client.introduce(made.json()["token"])
    admin.put(f"{CUSTOMERS}/XYZ", json={"name": "Dairy"}).raise_for_status()
    shown = api("read").get(f"{CUSTOMERS}/XYZ").json()
    assert (shown["name"], shown["status"], shown["devices"]) == ("Dairy", "pushing", 1)
    assert admin.get("/api/admin/overview").json()["active_customers"] == 1

    newer = admin.get(f"{CUSTOMERS}/XYZ/events", params={"limit": 2}).json()
    older = admin.get(f"{CUSTOMERS}/XYZ/events", params={"after": newer["next"]}).json()
    assert [event["status"] for event in newer["items"] + older["items"]] == [200, 200, 401]

    for caller, status in ((api(), 401), (api("read"), 403), (api("admin", "XYZ"), 403)):
        assert caller.delete(f"{CUSTOMERS}/ABC0001").status_code == status
    assert api("read", "XYZ").get(CUSTOMERS).status_code == 403
    assert admin.delete(f"{CUSTOMERS}/XYZ").json() == {"sites": 1, "devices": 1, "measurements": 0}
    assert admin.get(f"{CUSTOMERS}/XYZ").status_code == 404


def test_the_commands(db, cli, client):
    token = cli("customers", "register", "XYZ", "Dairy").stdout.strip()
    assert client.status(token) == 200
    rotated = cli("customers", "rotate", "XYZ").stdout.strip()
    assert (client.status(token), client.status(rotated)) == (401, 200)
    listed = json.loads(cli("customers", "list", "--status", "pushing", "--json").stdout)
    assert [customer["code"] for customer in listed] == ["XYZ"]
    assert cli("customers", "decommission", "XYZ").returncode == 1
    assert cli("customers", "decommission", "XYZ", "--yes").returncode == 0
    assert db.column("select code from fleet.customers") == ["ABC0001"]


def test_decommissioning_leaves_nothing_but_its_log(db, client):
    other = db.value("select fleet.register_customer('XYZ', 'Other')")
    for token in (client.token, other):
        client.introduce(token)
        client.post("measurements", [reading(0), reading(0, 2), reading(9, 3)], token)
    db.execute("select metering.compress('0')")
    client.post("measurements", [reading(20, 4)])
    db.token("read", "ABC0001")
    db.execute("select beacon.add_business('ABC0001', 1, 'Café')")
    db.execute("select beacon.allocate_business_namespace('ABC0001', 1)")
    tag_read = [{"epc": "AB" * 12, "time": "2024-03-04T10:00:00Z"}]
    db.execute("select tracking.map_device('ABC0001', 'r1', 'Dock')")
    db.execute("select iot.ingest_tag_reads('ABC0001', 'r1', %s)", tag_read)
    tenant_id = db.value("select core._tenant_id('ABC0001')")
    db.execute(f"create table public.own_notes as select {tenant_id} as tenant_id")
    assert len(tables_holding(db, tenant_id)) > 15
    kept = contents(db, "XYZ")

    assert db.row("select * from fleet.decommission_customer('ABC0001', 'asked')") == (1, 1, 3)

    assert tables_holding(db, tenant_id) == ["own_notes"]
    assert db.value("select sum(messages) from core.list_queues()") == 0
    assert contents(db, "XYZ") == kept
    assert client.status() == 401
    query = "select detail from fleet.customer_changes where action = 'decommissioned'"
    assert db.value(query) == {"sites": 1, "devices": 1, "measurements": 3, "reason": "asked"}


def test_decommissioning_waits_for_a_push_in_flight(db, connect, client):
    client.introduce()
    tenant_id = db.value("select core._tenant_id('ABC0001')")
    pushing, deleting = connect(), connect()
    with ThreadPoolExecutor() as pool, pushing.conn.transaction():
        body = json.dumps([reading(0)]).encode()
        pushing.execute("select fleet.ingest(%s, 'measurements', %s)", client.token, body)
        gone = pool.submit(deleting.row, "select * from fleet.decommission_customer('ABC0001')")
        eventually(db.has_lock_waits)
    assert gone.result() == (1, 1, 1)
    assert tables_holding(db, tenant_id) == []


def test_a_push_during_decommissioning_is_turned_away(db, connect, client):
    client.introduce()
    tenant_id = db.value("select core._tenant_id('ABC0001')")
    deleting = connect()
    with deleting.conn.transaction():
        deleting.execute("select fleet.decommission_customer('ABC0001')")
        assert client.post("measurements", [reading(0)]).status_code == 401
        assert db.value("select status from fleet.ingest(%s, 'sites', '[]')", client.token) == 401
    assert tables_holding(db, tenant_id) == []
    assert db.value("select count(*) from fleet.ingest_events where status = 401") == 2
