"""Removing a tenant."""

import json

import psycopg
import pytest

from tests.fleet.support import contents, ingest, readings, tables_holding
from tests.metering.support import add_meter


def fill(db, code):
    db.execute("select core.create_tenant(%s)", code)
    add_meter(db, "m1", tenant=code)
    ingest(db, [*readings(3), *readings(1, "unknown"), {"device": "m1"}], code)
    db.execute("select metering.correct(%s, 'scale', 'x', 'm1', factor => 2)", code)
    db.execute("select metering._open_import(%s, 'a file')", code)
    db.execute("select tracking.map_device(%s, 'r1', 'Dock')", code)
    read = [{"epc": "AB" * 12, "time": "2024-03-04T10:00:00Z"}]
    db.execute("select iot.ingest_tag_reads(%s, 'r1', %s)", code, read)
    return db.value("select core._tenant_id(%s)", code)


def test_through_sql_http_and_the_command_line(db, api, cli):
    ids = [fill(db, code) for code in ("a", "b", "c", "kept")]
    kept, own = contents(db, "kept"), api("admin", "b")

    assert db.row("select * from fleet.remove_tenant('a', 'by SQL', 'ops')") == (1, 1, 3)
    path = "/api/admin/tenants/b?reason=by HTTP"
    assert [each.delete(path).status_code for each in (api(), api("read"), own)] == [401, 403, 403]
    assert api("admin").delete(path).json() == {"sites": 1, "devices": 1, "measurements": 3}
    assert cli("tenants", "remove", "c", "--reason", "by hand").returncode == 1
    assert cli("tenants", "remove", "c", "--reason", "by hand", "--yes").returncode == 0

    assert [tables_holding(db, tenant_id) for tenant_id in ids[:3]] == [[], [], []]
    assert contents(db, "kept") == kept
    record = api("read").get("/api/admin/removed-tenants").json()
    assert [each["reason"] for each in record] == ["by hand", "by HTTP", "by SQL"]
    assert json.loads(cli("tenants", "removed", "--json").stdout)[0]["removed_by"] == "ops"
    for code, reason, state in (
        ("default", "x", "WP409"),
        ("a", "x", "WP404"),
        ("kept", " ", "WP400"),
    ):
        with pytest.raises(psycopg.Error) as raised:
            db.execute("select fleet.remove_tenant(%s, %s)", code, reason)
        assert raised.value.sqlstate == state


def test_every_table_of_a_tenant_s_data_can_be_found(db):
    """A table that hangs on a tenant's table without a tenant_id of its own would be missed."""
    missed = db.column("""
        select conrelid::regclass::text from pg_constraint
        where confrelid in (table fleet._tenant_tables) and confdeltype <> 'c'
            and conrelid not in (table fleet._tenant_tables) and conparentid = 0
    """)
    assert missed == []


def test_what_an_ingest_under_way_leaves_is_swept_up(site):
    tenant_id = fill(site, "a")
    site.execute("select fleet.remove_tenant('a', 'x')")
    site.execute(
        "insert into beacon.business (tenant_id, business_id, name) values (%s, 1, 'x')", tenant_id
    )
    site.drain()
    assert tables_holding(site, tenant_id) == []


def test_a_pushed_tenant_s_removal_reaches_the_hub(fleet):
    tenant_id = fill(fleet.site, "a")
    fleet = fleet.having(tenant="a")
    fleet.drain()
    assert fleet.site.row("select * from fleet.remove_tenant('a', 'closed')") == (1, 1, 3)
    fleet.site.drain()
    assert (fleet.link["tenant"], fleet.link["backlog_items"], fleet.hub_rows) == ("a", 2, 3)
    assert fleet.site.rows("select from core.tenants where tenant = 'a'") == []
    found = {(d["kind"], d["problem"]) for d in fleet.compare().differences}
    assert {("site_removals", "missing"), ("device_removals", "missing")} < found

    fleet.drain()
    assert fleet.compare().differences == []
    assert fleet.hub.rows("select from metering.sites") == []
    assert fleet.hub.column("select reason from metering.removals") == ["closed"] * 2
    fleet.site.execute("select fleet._sweep_removed()")
    assert tables_holding(fleet.site, tenant_id) == []
