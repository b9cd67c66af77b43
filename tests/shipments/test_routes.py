"""Shipments over HTTP, and the demo's bakery."""

import json
from datetime import UTC, datetime, timedelta

from tests.shipments.site import at, lines
from tests.support.system import SAMPLES
from waypost.demo import bakery
from waypost.postgres import database

BASE = "/api/shipments"


def pages(client, path, **params):
    """Every item of a list, fetched two at a time."""
    items = []
    while True:
        page = client.get(BASE + path, params=params | {"limit": 2}).raise_for_status().json()
        items += page["items"]
        if not page["next"]:
            return items
        params["after"] = page["next"]


def test_a_file_and_a_camera_read_come_in(site, api):
    sender, reader = api("ingest"), api("read")
    content = (SAMPLES / "manifests/loads.csv").read_bytes().replace(b"OBLPN", b"Tag")
    refused = sender.post(f"{BASE}/manifests", content=content)
    assert (refused.status_code, "oblpn" in refused.json()["message"]) == (400, True)
    params = {"name": "monday.csv", "time_zone": "UTC", "column": "oblpn=Tag"}
    answers = [sender.post(f"{BASE}/manifests", params=params, content=content) for _ in range(2)]
    assert [(a.json()["accepted"], a.json()["duplicates"]) for a in answers] == [(3, 0), (0, 3)]
    label = {"image": "1.jpg", "time": "2026-03-16T05:00:00Z", "oblpn": "ob0001"}
    assert sender.post("/api/iot/cameras/cam", json=label).json()["accepted"] == 1
    site.read("gantry", label["time"], "AA01")

    (load,) = pages(reader, "/loads", state="planned")
    detail = reader.get(f"{BASE}/loads/{load['load_id']}").json()
    assert (detail["file"], detail["destination"]) == ("monday.csv", "Harbour shop, Old town café")
    assert [(s["baskets_expected"], s["baskets_seen"]) for s in detail["stacks"]] == [
        (8, 1),
        (6, 0),
    ]
    assert reader.get(f"{BASE}/summary").json() == {
        "loads": {"planned": 1, "shipped": 1},
        "exceptions": {"stacks_not_seen": 1},
    }
    assert reader.post(f"{BASE}/manifests", content=content).status_code == 403


def test_lists_page_through_ties(site, api, db):
    reader, baskets = api("read"), [f"AA0{n}" for n in range(5)]
    for day in range(3):
        for number in range(3):
            site.manifest(lines(f"L{number}", at(24 * day + 2), f"S{number}", status="shipped"))
        site.pack("S0", at(24 * day), *baskets)
    site.read("in", at(60), baskets[0])

    loads = pages(reader, "/loads")
    assert [load["load_id"] for load in loads] == list(range(9, 0, -1))
    assert len(pages(reader, "/loads", load_number="l1", since=at(24).isoformat())) == 2
    assert [trip["epc"] for trip in pages(reader, "/loads/1/trips")] == baskets
    trips = pages(reader, "/assets/aa00/trips")
    assert [(t["state"], t["cycle_seconds"]) for t in trips][:2] == [
        ("returned", 36_000),
        ("inferred", None),
    ]
    assert [b["epc"] for b in pages(reader, "/outstanding-baskets", presumed_lost=True)] == baskets[
        1:
    ]
    assert pages(reader, "/outstanding-baskets", destination="Elsewhere") == []
    assert len({each["exception_id"] for each in pages(reader, "/exceptions")}) == 6
    assert [d["baskets"] for d in reader.get(f"{BASE}/outstanding-by-destination").json()] == [4]
    assert reader.get(f"{BASE}/cycle-times", params={"since": "2026-03-01"}).json() == [
        {"destination": "Shop 1", "returned": 1, "inferred": 10, "mean_seconds": 36_000}
    ]
    for path in ("/loads", "/outstanding-baskets", "/exceptions"):
        assert reader.get(BASE + path, params={"after": "2026-03-02T00:00Z_x"}).status_code == 400
    stranger = api("read", db.value("select core.create_tenant('other')"))
    assert stranger.get(f"{BASE}/loads/1").status_code == 404


def test_an_admin_sets_roles_and_corrects(site, api):
    admin = api("admin")
    admin.put(
        f"{BASE}/location-roles", json={"location": "Washer", "role": "shipping"}
    ).raise_for_status()
    assert {"location": "Washer", "role": "shipping"} in admin.get(f"{BASE}/location-roles").json()
    site.read("wash", at(0), "AA01")
    word = {"author": "dock office", "reason": "crushed"}
    correction = word | {"action": "write_off", "epc": "AA01"}
    assert api("read").post(f"{BASE}/corrections", json=correction).status_code == 403
    made = admin.post(f"{BASE}/corrections", json=correction).json()["correction_id"]
    assert pages(admin, "/outstanding-baskets") == []
    assert admin.post(f"{BASE}/corrections", json=correction).status_code == 409
    assert admin.post(f"{BASE}/corrections/{made}/undo", json=word).status_code == 204
    assert [each["undone_by"] for each in pages(admin, "/corrections")] == ["dock office"]


def test_the_demos_bakery_has_loads_in_every_stage_and_baskets_missing(db, api):
    with database.connect(db.url, "test") as connection:
        bakery.set_up(connection)
    sender, now = api("ingest"), datetime(2026, 3, 6, 12, 30, tzinfo=UTC)
    earlier = now - timedelta(hours=1)
    for _, kind, name, body in bakery.opening(earlier) + bakery.due(earlier, now):
        if kind == "manifests":
            sender.post(f"{BASE}/manifests", params={"name": name}, content=body).raise_for_status()
        else:
            function = "ingest_tag_reads" if kind == "reads" else "ingest_camera_reads"
            db.execute(f"select iot.{function}('default', %s, %s)", name, json.loads(body))
    db.drain()
    states = set(db.column("select state from tracking.load_counts"))
    assert states == {"planned", "packed", "shipped", "partly_returned", "returned"}
    overdue = "select count(*) from tracking.outstanding_baskets where shipped_at < %s"
    assert 3 <= db.value(overdue, now - timedelta(days=2)) <= 20
    assert "missing_stack" in db.column("select kind from tracking.exceptions")
