"""What is put right at a site is put right on its hub."""

import json
from datetime import date

import pytest

from tests.fleet.support import MINUTE, START, Seen, contents, imported, ingest, readings
from tests.metering import tariffs
from tests.metering.support import correct, refusal


def in_wh(rows):
    return [row | {"energy_imported_kwh": row["energy_imported_kwh"] * 1000} for row in rows]


def kwh(db):
    return db.value("select sum(kwh_imported) from metering.daily")


def found(fleet):
    return [(d["kind"], d["name"], d["problem"]) for d in fleet.compare().differences]


def agree(fleet, rows):
    fleet.drain()
    fleet.assert_same(rows)
    assert found(fleet) == []


def test_each_kind_of_change_travels(fleet):
    site = fleet.site
    ingest(site, readings(3001) + readings(61, "m2"))
    fleet.drain()

    scaled = correct(site, "scale", "m2", factor=0.1 + 0.2, author="Kühler")
    correct(site, "exclude", "m1", since=START + 2940 * MINUTE)
    ingest(site, [readings(1)[0] | {"energy_imported_kwh": 99}])
    correct(site, "take_other", "m1", since=START)
    correct(site, "replace_meter", "m1", since=START + 2990 * MINUTE)
    site.execute("select metering.add_site('default', 'Yard', 'Europe/Brussels')")
    site.execute("select metering.update_device('default', 'm1', 'Yard', since => '2024-03-31')")
    site.execute("select metering.update_device('default', 'm1', multiplier => 40)")
    site.execute(
        "select metering.update_device('default', 'm2', max_power_kw => 9, register => 'net')"
    )
    assert ("corrections", "m2: scale", "missing") in found(fleet)
    agree(fleet, 3062)
    assert kwh(fleet.hub) == pytest.approx(40 * (2939 / 60 + 1) + 0.3)
    assert fleet.hub.column("select site from metering.site_daily where day = '2024-03-30'") == [
        "Plant"
    ]

    site.execute("select metering.undo_correction('default', %s, 'it was right')", scaled)
    site.execute("select metering.update_device('default', 'm1', multiplier => 1)")
    assert found(fleet) == [
        ("devices", "m1", "different"),
        ("corrections", "m2: scale", "different"),
    ]
    agree(fleet, 3062)
    assert kwh(fleet.hub) == pytest.approx(2939 / 60 + 2)

    move = site.value("select correction_id from metering.corrections where action = 'move'")
    undo = "select metering.undo_correction('default', %s, 'it never moved')"
    site.execute("select metering.add_device('default', 'Yard', 'sub', parent => 'm1')")
    assert refusal(site, undo, move) == "WP409"
    site.execute("select metering.update_device('default', 'sub', parent => '')")
    site.execute(undo, move)
    assert ("corrections", "m1: move", "different") in found(fleet)
    agree(fleet, 3062)
    assert fleet.hub.column("select distinct site from metering.site_daily") == ["Plant"]


def test_replaced_and_withdrawn_imports_travel(fleet):
    wrong = imported(fleet.site, in_wh(readings(61)))
    agree(fleet, 61)
    right = imported(fleet.site, readings(31, step=2 * MINUTE), replaces=True)
    agree(fleet, 31)
    assert kwh(fleet.hub) == pytest.approx(0.5)
    assert fleet.hub.rows("select from metering.conflicts") == []
    for number, rows in ((right, 61), (wrong, 0)):
        fleet.site.execute("select metering.undo_import('default', %s, 'a test')", number)
        agree(fleet, rows)


def test_a_late_batch_neither_brings_back_nor_clears_again(fleet, relay):
    imported(fleet.site, in_wh(readings(61)))
    fleet.drain()
    imported(fleet.site, readings(31), replaces=True)
    imported(fleet.site, readings(30, first=31), replaces=True)
    statuses = []

    def repeat_earlier(seen):
        if seen.kind == "measurements":
            statuses.append(relay.forward(relay.seen[0])[0])

    relay.meddle = repeat_earlier
    fleet.drain()
    assert relay.kinds == ["measurements", "rewrites", "measurements"]
    assert [*statuses, relay.forward(relay.seen[1])[0]] == [412, 412]
    fleet.assert_same(61)


def test_repair_withdraws_what_a_hub_has_missed(fleet, relay):
    imported(fleet.site, in_wh(readings(61)))
    fleet.drain()
    imported(fleet.site, readings(61, step=MINUTE / 2), replaces=True)
    correct(fleet.site, "exclude", "m1", until=START + MINUTE)
    _, headers, _ = relay.forward(Seen(relay.seen[0].headers | {"content-length": "2"}, b"[]"))
    relay.answer(200, headers, b'{"accepted": 1, "rejected": 0, "protocol": 2}')
    fleet.drain()

    direct = fleet.via(relay.hub_url)
    assert [(d["day"], d["problem"]) for d in direct.compare().differences] == [
        (None, "missing"),
        (date(2024, 3, 30), "missing"),
    ]
    assert direct.cli("fleet", "verify", "--repair").returncode == 0
    fleet.assert_same(91)


def test_nothing_of_a_removed_meter_passes_to_the_next(fleet):
    site = fleet.site
    ingest(site, readings(10) + readings(10, "m2"))
    correct(site, "scale", "m1", factor=2)
    fleet.drain()
    ingest(site, readings(10, first=10))
    site.execute("select metering.remove_device('default', 'm1', 'sold', 'ops')")
    site.execute("select metering.add_site('default', 'Yard')")
    site.execute("select metering.add_device('default', 'Yard', 'm1')")
    site.execute("select metering.update_device('default', 'm2', 'Yard')")
    site.execute("select metering.remove_site('default', 'Plant', 'closed')")
    ingest(site, readings(3, first=50))
    assert ("device_removals", "m1", "missing") in found(fleet)
    assert ("site_removals", "Plant", "missing") in found(fleet)
    agree(fleet, 13)
    assert fleet.hub.rows("select kind, name, reason from metering.removals order by 1") == [
        ("device", "m1", "sold"),
        ("site", "Plant", "closed"),
    ]


def test_a_meter_that_the_hub_removed_is_refused_with_the_remedy(fleet):
    fleet.drain()
    fleet.hub.execute("select metering.remove_device('ABC0001', 'm1', 'not ours')")
    ingest(fleet.site, readings(1))
    assert fleet.drain().given_up >= 2
    reasons = fleet.site.column("select last_error from core.dead_letters")
    assert any("Remove it at the site too" in reason for reason in reasons)


def test_an_older_hub_gets_the_readings_now_and_the_rest_after_its_upgrade(fleet, relay):
    def as_released(seen):
        if seen.kind not in ("sites", "devices", "measurements"):
            return 400, {}, b""
        rows = [{k: v for k, v in row.items() if k != "multiplier"} for row in seen.rows]
        known = {k: seen.headers[k] for k in ("x-customer-token", "x-batch-type")}
        return relay.forward(Seen(known, json.dumps(rows).encode()))

    relay.meddle = as_released
    imported(fleet.site, in_wh(readings(61)))
    fleet.drain()
    imported(fleet.site, readings(61), replaces=True)
    fleet.site.execute("select metering.update_device('default', 'm2', multiplier => 2)")
    correct(fleet.site, "scale", "m2", factor=3)
    ingest(fleet.site, readings(61, "m2"))

    done = fleet.cli("push", "--once")
    assert (done.returncode, fleet.hub_rows) == (0, 122)
    assert "too old for 3" in done.stderr
    assert (fleet.link["awaiting_hub_upgrade"], fleet.link["backlog_items"]) == (3, 0)
    assert fleet.site.rows("select from core.list_problems() where problem ~ 'too old for 3'")
    assert [each for each in found(fleet.via(relay.hub_url)) if each[2] == "hub too old"] == [
        ("devices", "m2", "hub too old"),
        ("corrections", "m2: scale", "hub too old"),
        ("rewrites", "m1", "hub too old"),
    ]

    relay.behave()
    fleet.drain()
    fleet.assert_same(122)
    assert (fleet.link["awaiting_hub_upgrade"], kwh(fleet.hub)) == (0, pytest.approx(7))


def test_bad_items_are_named(db, client):
    client.introduce()
    meter, site = (db.value(f"select uuid::text from metering.{v}") for v in ("devices", "sites"))
    before = contents(db, "ABC0001")
    scale = {"id": site, "device_id": meter, "action": "scale", "factor": 2, "reason": "x"}
    for kind, row, reason in (
        ("corrections", scale | {"device_id": site}, "unknown_device"),
        ("corrections", scale | {"factor": "much"}, "bad_row"),
        ("corrections", scale | {"action": "wish"}, "bad_row"),
        ("corrections", scale | {"reason": ""}, "bad_row"),
        ("corrections", scale | {"action": "move", "site_id": meter}, "unknown_site"),
        ("rewrites", {"id": site, "device_id": meter}, "bad_row"),
        ("rewrites", {"id": site}, "unknown_device"),
        ("device_removals", {"id": meter, "name": "m1"}, "bad_row"),
        ("site_removals", {"id": site, "reason": "x"}, "bad_row"),
    ):
        (error,) = client.post(kind, [row]).json()["errors"]
        assert error["reason"].startswith(reason), error
    assert contents(db, "ABC0001") == before


def test_tariffs_travel(fleet):
    def stated(db):
        views = ("tariffs", "tariff_assignments", "prices")
        query = "select to_jsonb(v) - 'tenant' - 'updated_at' from metering.{} v order by 1"
        return [db.column(query.format(view)) for view in views]

    site = fleet.site
    tariffs.set_prices(site, [{"time": START, "price": 0.21}])
    tariffs.set_tariff(site, tariffs.terms(tariffs.energy(tariffs.rate("All day", 0.25))))
    tariffs.assign(site, site="Plant")
    tariffs.assign(site, device="m2", billing_day=15)
    agree(fleet, 0)
    assert all(stated(site))
    assert stated(fleet.hub) == stated(site)

    site.execute("select metering.unassign_tariff('default', '2018-01-01', device => 'm2')")
    assert found(fleet) == [("tariff_assignments", "m2", "different")]
    agree(fleet, 0)
    assert stated(fleet.hub) == stated(site)
