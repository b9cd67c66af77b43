"""Quarter-hours and their peaks, from every basis."""

import random
from datetime import UTC, datetime

import pytest

from tests.metering.support import (
    DAY,
    HOUR,
    MINUTE,
    START,
    add_meter,
    close,
    column,
    compress,
    correct,
    ingest,
    refusal,
    series,
)

QUARTER = 15 * MINUTE


def demand(db, device="m"):
    return db.column(
        "select demand_kw from metering.demand where device = %s order by quarter", device
    )


def peaks(db, view):
    return db.rows(f"select peak_demand_kw, peak_demand_at from metering.{view} order by 2")


@pytest.mark.parametrize(
    "rows",
    [
        series([100, 101, 106, 108, 109]),
        series([1, 5, 2, 1], "interval_imported_kwh", interval_seconds=900),
        series([0, 8, 32, 0, 0], "active_power_kw"),
    ],
    ids=["register", "intervals", "power"],
)
def test_demand_comes_from_any_basis(db, rows):
    add_meter(db)
    ingest(db, rows)
    assert demand(db)[:2] == [4, 20]
    assert sum(demand(db)) / 4 == sum(column(db, "hourly"))
    for view in ("daily", "monthly", "site_daily", "tenant_monthly"):
        assert peaks(db, view) == [(20, START + QUARTER)]


def test_a_step_is_spread_over_the_quarters_that_it_spans(db):
    add_meter(db)
    ingest(db, series([10, 12, 16], step=20 * MINUTE, start=START + 5 * MINUTE))
    assert demand(db) == close([4, 8, 12])
    add_meter(db, "hourly")
    ingest(db, series([10, 18, 20], step=HOUR, device="hourly"))
    query = "select demand_kw, is_estimated from metering.demand where device = 'hourly'"
    assert db.rows(f"{query} order by quarter") == [(8, True)] * 4 + [(2, True)] * 4


def test_live_rows_move_the_peak_at_once_and_late_ones_and_corrections_too(db):
    add_meter(db)
    rng, level, rows = random.Random(1), 50.0, []
    for row in series(range(40), step=4 * MINUTE):
        level += rng.choice([0, 0.25, 1, 3])
        rows.append(row | {"energy_imported_kwh": level})
        ingest(db, rows[-1:])
        assert column(db, "daily", "peak_demand_kw") == [max(demand(db), default=0)]
    add_meter(db, "at once")
    ingest(db, [row | {"device": "at once"} for row in rows])
    assert demand(db) == demand(db, "at once")

    before = demand(db)
    compress(db)
    correct(db, "scale", since=START, until=START + DAY, factor=2)
    assert demand(db) == close([2 * kw for kw in before])
    assert column(db, "monthly", "peak_demand_kw") == close([2 * max(before)])


def test_a_sites_peak_is_that_of_the_sum(db):
    for device, amounts in (("a", [5, 3, 0, 0]), ("b", [0, 3, 4, 0]), ("sub", [0, 0, 4, 0])):
        add_meter(db, device, **{"parent": "b"} if device == "sub" else {})
        ingest(db, series(amounts, "interval_imported_kwh", device=device, interval_seconds=900))
    for scope in ("site", "tenant"):
        for period in ("hourly", "daily", "monthly"):
            assert peaks(db, f"{scope}_{period}") == [(24, START + QUARTER)]
    expected = [20, 24, 16, 0]
    assert db.column("select demand_kw from metering.site_demand order by quarter") == expected
    listed = "select demand_kw from metering.list_demand('default', %s, %s, device => %s)"
    assert db.column(listed, START, START + DAY, None) == expected
    assert db.column(listed, START + QUARTER, START + 3 * QUARTER, "sub") == [0, 16]
    assert refusal(db, listed, START, START + 500 * DAY, None) == "WP400"
    paged = """
        select peak_demand_kw from metering.list_totals('default', 'day', 'site', with_demand => %s)
    """
    assert db.column(paged, True) + db.column(paged, False) == [24, None]


def test_peaks_keep_to_the_sites_days_and_add_up_across_zones(db):
    # In Kathmandu the hours begin at a quarter past those of UTC, and 4 March at 18:15 UTC.
    midnight = datetime(2024, 3, 4, 18, 15, tzinfo=UTC)
    for device, zone in (("a", "Asia/Kathmandu"), ("b", "Asia/Kathmandu"), ("c", "UTC")):
        add_meter(db, device, zone)
        rows = series([2, 1], "interval_imported_kwh", start=midnight - QUARTER, device=device)
        ingest(db, [row | {"interval_seconds": 900} for row in rows])
    found = peaks(db, "site_daily where site <> 'UTC'")
    assert found == [(16, midnight - QUARTER), (8, midnight)]
    assert peaks(db, "tenant_monthly") == [(24, midnight - QUARTER)]


def test_an_analyst_reads_a_span_of_all_meters_hot_or_cold(db, login):
    for device in ("a", "b"):
        add_meter(db, device)
        ingest(db, series(range(1, 73), step=HOUR, device=device))
    compress(db)
    ingest(db, series([100], start=START + 72 * HOUR, device="a"))
    analyst, since = login("waypost_analyst", "default"), START + 70 * HOUR
    found = analyst.rows("select * from metering.measurements_between('default', %s)", since)
    plain = "select * from metering.measurements where time >= %s order by device, time"
    assert (len(found), found) == (5, analyst.rows(plain, since))
    assert len(analyst.rows("select * from metering.list_totals('default', 'day', 'site')")) == 4
