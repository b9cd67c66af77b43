"""Sub-meters count once on a hub, and it shows what each customer pays."""

import json
import uuid
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from tests.fleet.support import ingest
from tests.fleet.wire import METER, METER_ID, SITE, SITE_ID
from tests.metering import tariffs

A, B, C, D = (str(uuid.UUID(int=n)) for n in (1, 2, 3, 4))


def parents(db):
    return dict(db.rows("select device, parent from metering.devices"))


def stranded(db):
    return db.column("select problem from core.list_problems() where problem ~ 'in no total'")


def meter(identity, name, parent=None, site=SITE_ID):
    return {"Id": identity, "SiteId": site, "ExternalId": name, "ParentId": parent}


def update(site, device, parent):
    site.execute("select metering.update_device('default', %s, parent => %s)", device, parent)


def test_the_fleet_s_figures_count_a_sub_meter_once(fleet):
    now = {"time": datetime.now(UTC), "interval_seconds": 1}
    rows = [
        now | {"device": device, "active_power_kw": kw, "interval_imported_kwh": kw / 1000}
        for device, kw in (("m1", 60), ("m2", 70))
    ]
    ingest(fleet.site, rows)
    fleet.drain()
    fleet.site.execute(
        "select metering.update_device('default', 'm1', parent => 'm2', role => 'load')"
    )
    assert [(d["name"], d["problem"]) for d in fleet.compare().differences] == [("m1", "different")]
    fleet.drain()
    fleet.assert_same(2)
    today = fleet.site.value("select kwh_imported_today from metering.tenant_overview")
    for view in ("customers", "overview"):
        query = f"select devices, live_power_kw, kwh_imported_today from fleet.{view}"
        assert fleet.hub.row(query) == (2, 70, today)
    assert fleet.hub.value("select sum(kwh_imported) from fleet.daily_per_customer") == (
        pytest.approx(0.07)
    )


def test_a_site_s_hierarchy_arrives_in_any_order(fleet, relay):
    update(fleet.site, "m2", "m1")
    fleet.drain()
    update(fleet.site, "m2", "")
    update(fleet.site, "m1", "m2")
    fleet.site.execute("select metering.add_device('default', 'Plant', 'main')")
    update(fleet.site, "m2", "main")
    warnings = []
    relay.meddle = lambda seen: warnings.append(len(stranded(fleet.hub)))
    fleet.having(batch_size=1).drain()
    # A cycle after the first meter, and a missing parent after the second.
    assert (warnings, stranded(fleet.hub)) == ([0, 1, 1], [])
    assert parents(fleet.hub) == {"main": None, "m2": "main", "m1": "m2"}

    fleet.hub.execute("select metering.remove_device('ABC0001', 'm2', 'not ours')")
    fleet.site.execute("select metering.update_device('default', 'm1', name => 'Oven')")
    fleet.drain()
    assert (parents(fleet.hub), stranded(fleet.hub)) == ({"main": None, "m1": "main"}, [])


def test_another_client_s_hierarchy_is_checked(db, client):
    client.introduce()
    client.post("sites", [{"Id": D, "Name": "Yard"}])
    assert (
        client.post("devices", [meter(A, "a", B), meter(B, "b", METER_ID)]).json()["errors"] == []
    )
    for row, reason in (
        (METER | {"ParentId": A}, "sub-meter of itself"),
        (meter(C, "c", C), "sub-meter of itself"),
        (meter(C, "c", A, site=D), "at one site"),
        (meter(C, "c", "a"), "uuid"),
        (meter(C, "c") | {"Role": "boss"}, "no role"),
    ):
        (error,) = client.post("devices", [row]).json()["errors"]
        assert reason in error["reason"]
    client.post("devices", [{"Id": A, "SiteId": SITE_ID, "ExternalId": "a"}])
    assert parents(db) == {"m1": None, "b": "m1", "a": "b"}


def test_sub_meters_and_tariffs_follow_a_match_and_a_merge(db, client):
    client.introduce()
    client.post("devices", [meter(A, "a", METER_ID)])
    client.post("devices", [METER | {"Id": B}])
    assert parents(db) == {"m1": None, "a": "m1"}

    client.post("devices", [METER | {"Id": B}, meter(C, "m1", A)])
    client.post("sites", [SITE, {"Id": D, "Name": "Plant"}])
    tariffs.set_tariff(db, tariffs.terms(tariffs.fixed(5)), tenant="ABC0001")
    tariffs.assign(db, tenant="ABC0001", site="Plant")
    tariffs.assign(db, tenant="ABC0001", device="m1")
    merge = "select fleet.merge_devices('ABC0001', %s, %s, 'rebuilt')"
    db.execute(merge, "m1", f"m1~{C}")
    assert parents(db) == {"m1": None, "a": "m1"}

    db.execute("select metering.remove_device('ABC0001', 'a', 'a test')")
    client.post("devices", [meter(D, "m1", site=D)])
    db.execute(merge, "m1", f"m1~{D}")
    assigned = db.rows("select site, device from metering.tariff_assignments order by 2")
    assert assigned == [("Plant", "m1"), ("Plant", None)]
    assert db.column("select uuid::text from metering.sites") == [D]


def test_each_customer_s_cost_is_given_in_each_currency(fleet, db, api, cli, login):
    site = fleet.site
    site.execute("select metering.add_device('default', 'Plant', 'lodger', parent => 'm1')")
    for device, kw in (("m1", 4), ("m2", 2), ("lodger", 1)):
        tariffs.draw(site, "2024-03-04", "2024-03-05", kw, device)
    for name, currency in (("euros", "EUR"), ("pounds", "GBP")):
        tariffs.set_tariff(site, tariffs.terms(tariffs.energy(price=0.25), currency=currency), name)
    tariffs.assign(site, "euros", site="Plant")
    tariffs.assign(site, "euros", device="lodger")
    tariffs.assign(site, "pounds", device="m2")
    fleet.drain()
    db.execute("select fleet.register_customer('ABC0002', 'Dairy')")

    expected = [("ABC0001", "EUR", "24.00"), ("ABC0001", "GBP", "12.00"), ("ABC0002", None, None)]
    listed = "select code, currency, amount::text from fleet.list_costs('2024-03-09')"
    assert db.rows(listed) == expected
    assert login("waypost_analyst", "ABC0001").rows(listed) == expected[:2]
    assert login("waypost_analyst", "ABC0002").rows(listed) == expected[2:]

    http, query, pages = api("read"), {"month": "2024-03-01", "limit": 1}, []
    while query.get("after", "") is not None:
        page = http.get("/api/admin/costs", params=query).json()
        pages += [(row["code"], row["currency"], row["amount"]) for row in page["items"]]
        query["after"] = page["next"]
    assert pages == expected
    assert api("admin", "ABC0001").get("/api/admin/costs").status_code == 403

    done = cli("customers", "costs", "--month", "2024-03", "--search", "bak", "--json")
    assert [Decimal(row["amount"]) for row in json.loads(done.stdout)] == [24, 12]
