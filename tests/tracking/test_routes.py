"""Tag reads and tracking over HTTP."""

import re

import pytest

from tests.support.system import SAMPLES


def walk(client, path, **params):
    items = []
    while True:
        page = client.get(path, params=params).raise_for_status().json()
        items += page["items"]
        if page["next"] is None:
            return items
        params["after"] = page["next"]


@pytest.fixture
def admin(db, api):
    """Seven assets that all moved from A to B at one instant, and one that went on to C."""
    client = api("admin")
    for device, seconds, count in (("a", 0, 7), ("b", 600, 7), ("c", 1200, 1)):
        client.put(
            f"/api/tracking/device-locations/{device}", json={"location": device.upper()}
        ).raise_for_status()
        reads = [{"epc": f"aa0{n}", "time": 1772439000 + seconds} for n in range(count)]
        assert client.post(f"/api/iot/reads/{device}", json=reads).json()["accepted"] == count
    db.drain()
    return client


def test_a_zebra_batch_shows_as_assets(db, api):
    db.execute("select tracking.map_device('default', 'dock 1', 'Dock')")
    body = (SAMPLES / "readers/zebra_batch_array.json").read_bytes()
    answer = api("ingest").post("/api/iot/reads/dock 1", content=body)
    assert answer.json() == {"accepted": 3, "duplicates": 0, "rejected": 0}
    db.drain()
    assert api("read").get("/api/tracking/assets/3316451f8c00030000000002").json() == {
        "epc": "3316451F8C00030000000002",
        "epc_uri": "urn:epc:id:grai:9521123.00012.2",
        "location": "Dock",
        "first_seen_at": "2026-03-02T08:15:31.011000Z",
        "last_seen_at": "2026-03-02T08:15:31.011000Z",
    }
    assert [r["status"] for r in api("read").get("/api/iot/reader-health").json()] == ["ok"]


def test_pages_hold_each_row_once_even_at_equal_times(admin):
    assert [a["epc"] for a in walk(admin, "/api/tracking/assets", limit=3)] == [
        f"AA0{n}" for n in range(7)
    ]
    moves = walk(admin, "/api/tracking/movements", limit=2)
    assert [m["epc"] + m["to_location"] for m in moves] == [
        "AA00C",
        *(f"AA0{n}B" for n in range(6, -1, -1)),
    ]


def test_filters_history_and_stock(admin):
    assert len(walk(admin, "/api/tracking/assets", location="B", limit=4)) == 6
    assert len(walk(admin, "/api/tracking/assets", prefix="aa03")) == 1
    assert len(walk(admin, "/api/tracking/movements", until="2026-03-02T08:30:00Z")) == 7
    assert len(walk(admin, "/api/tracking/movements", location="C")) == 1
    assert [
        m["to_location"] for m in walk(admin, "/api/tracking/assets/aa00/movements", limit=1)
    ] == ["C", "B"]
    assert [row["assets"] for row in admin.get("/api/tracking/stock").json()] == [0, 6, 1]
    assert admin.delete("/api/tracking/device-locations/c").status_code == 204
    assert [row["device"] for row in admin.get("/api/tracking/device-locations").json()] == [
        "a",
        "b",
    ]


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("/api/tracking/assets/FFFF", 404),
        ("/api/tracking/assets/FFFF/movements", 404),
        ("/api/tracking/assets?location=nowhere", 404),
        ("/api/tracking/assets?limit=1001", 400),
        ("/api/tracking/assets?after=%00", 400),
        ("/api/tracking/movements?after=junk", 400),
        ("/api/tracking/movements?since=2026-03-02T08:00:00", 400),
    ],
)
def test_errors_name_a_cause_and_a_remedy(api, path, status):
    answer = api("read").get(path)
    assert answer.status_code == status
    assert all(answer.json()[key] for key in ("error", "message", "hint"))


def test_a_body_past_the_limit_is_refused(api):
    assert api("ingest").post("/api/iot/reads/a", content=b" " * (4 << 20 | 1)).status_code == 413


@pytest.mark.usefixtures("admin")
def test_a_token_reaches_its_own_tenant_and_scope(db, api):
    other = api("admin", db.value("select core.create_tenant('other')"))
    assert walk(other, "/api/tracking/assets") == []
    assert other.get("/api/tracking/assets/AA00").status_code == 404
    assert api().get("/api/tracking/assets").status_code == 401
    assert api("ingest").get("/api/tracking/assets").status_code == 403


def test_the_docs_need_no_network(api):
    page = api().get("/docs").text
    assert "/api/tracking/assets/{epc}/movements" in page
    assert not re.search(r"(src|href)=.?(https?:)?//", page)
    assert "/api/iot/reads/{device}" in api().get("/docs/openapi.json").json()["paths"]
