"""Past stock, dwell times and raw reads, as an analyst and a client ask for them."""

from datetime import timedelta

import psycopg
import pytest

from tests.shipments.site import at
from tests.tracking.test_routes import walk

A, B, C = "AA01", "AA02", "AA03"
HOUR = timedelta(hours=1)


@pytest.fixture
def site(site):
    """Only A moves: to the gantry and back."""
    site.read("wash", at(0), A, B)
    site.read("gantry", at(1), A)
    site.read("wash", at(3), A, C)
    return site


def test_an_analyst_gets_stock_and_dwell_with_the_assets_that_never_moved(site, login):
    analyst = login("waypost_analyst", "default")
    query = "select * from tracking.stock_at('default', %s) where assets > 0"
    assert [analyst.rows(query, at(hours)) for hours in (-1, 0.5, 1)] == [
        [],
        [("Washer", 2)],
        [("Gantry", 1), ("Washer", 1)],
    ]
    assert analyst.rows("select * from tracking.dwell_times('default', %s, %s)", at(2), at(6)) == [
        ("Gantry", 1, 1, 0, 2 * HOUR, 2 * HOUR, 2 * HOUR),
        ("Washer", 3, 3, 3, 4 * HOUR, 3 * HOUR, 6 * HOUR),
    ]


def test_an_analyst_pages_only_the_tenants_granted(site, db, login):
    db.execute("select core.create_tenant('other')")
    analyst = login("waypost_analyst", "default")
    lists = ("assets", "movements", "loads", "outstanding_baskets", "exceptions", "corrections")
    for function in ("iot.list_tag_reads", *(f"tracking.list_{name}" for name in lists)):
        query = f"select * from {function}(%s)"
        assert analyst.rows(query, "default") == db.rows(query, "default")
        with pytest.raises(psycopg.Error, match="not granted"):
            analyst.rows(query, "other")


def test_over_http(site, api):
    client = api("read")
    reads = walk(client, "/api/tracking/tag-reads", limit=1)
    assert [read["epc"] for read in reads] == [C, A, A, B, A]
    assert len(walk(client, "/api/tracking/tag-reads", device="wash", epc="aa01")) == 2
    dwell = client.get("/api/tracking/dwell-times", params={"until": at(2).isoformat()}).json()
    assert [(row["location"], row["longest_seconds"]) for row in dwell] == [
        ("Gantry", 3600),
        ("Washer", 7200),
    ]
