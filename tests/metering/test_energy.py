"""The energy rule, by example."""

from datetime import UTC, date, datetime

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
    ingest,
    series,
)

REGISTERS = [
    ("a zero between readings", [3.737, 0, 3.746], 0.009, False),
    ("a dip", [5688566, 5213928, 5688570], 4, False),
    ("flicker", [215.6, 215.7, 215.6, 215.7], 0.1, False),
    ("a replaced meter", [1000, 1001, 0, 1, 2, 3, 4], 5, True),
    ("a spike", [100, 101, 4294967.295, 102], 2, False),
    ("a spike and then a dip", [100, 101, 9000, 3, 102], 2, False),
    ("a dip of twelve readings", [100, 101, *[7] * 12, 102], 2, False),
    ("spikes that recur", [100, 9e6, 9e6, 101, 9e6, 9e6, 102], 2, False),
    ("zeros for two days", [500, 501, *[0] * 200, 503], 3, False),
    ("zeros, then a new meter", [500, 501, *[0] * 40, 1, 2], 3, True),
    ("a young meter that is reset", [0, 1, 2, 3, 0, 1, 2, 3, 4], 7, True),
    ("counts lost in a power cut", [50, 51, 52, 53, 50.5, 51.5, 52.5, 53.5], 6, True),
    ("a register that starts late", [0, 0, 0, 5, 6], 6, False),
    ("a value that no meter measures", [10, 1e308, -1e308, 11], 1, False),
]
TOTAL = "select sum(kwh_imported), bool_or(has_reset) from metering.{} where device = %s"


def test_register_sequences(db):
    for name, readings, kwh, reset in REGISTERS:
        rows = series(readings)
        ways = {
            "at once": [rows],
            "live": [[r] for r in rows],
            "backwards": [[r] for r in rows[::-1]],
        }
        for way, batches in ways.items():
            device = f"{name}, {way}"
            add_meter(db, device)
            for batch in batches:
                ingest(db, [row | {"device": device} for row in batch])
            for view in ("hourly", "daily", "monthly"):
                assert db.row(TOTAL.format(view), device) == (close(kwh), reset), device
            assert column(db, "measurements", "energy_imported_kwh", device) == readings


def test_vast_values_in_the_open_hour_count_nothing(db):
    for field in ("active_power_kw", "energy_imported_kwh"):
        add_meter(db, field)
        rows = series([1e308, 1e308, 0, -1e308, 1e308, 0], field, MINUTE, device=field)
        for batch in (rows[:1], rows[1:2], rows[2:3], rows[3:]):
            assert ingest(db, batch) == (len(batch), 0, 0)
        assert column(db, "hourly", device=field) == [0]


def test_the_step_between_hours_counts(db):
    """Each hour's highest reading less its lowest would give 18."""
    add_meter(db)
    ingest(db, series([100 + n / 4 for n in range(97)]))
    assert column(db, "hourly") == [1] * 24 + [0]
    assert column(db, "daily") == [24, 0]
    assert column(db, "daily", "samples") == [96, 1]


def test_late_rows_show_at_once_however_old(db):
    """An aggregate with a refresh window would hide them: no worker runs here."""
    add_meter(db)
    long_ago = datetime(2003, 5, 1, tzinfo=UTC)
    ingest(db, series([0.5, 8.5], step=4 * HOUR, start=long_ago))
    assert column(db, "hourly") == [2, 2, 2, 2, 0]
    assert column(db, "hourly", "interpolated") == [True] * 4 + [False]
    assert db.rows("select started_at, duration from metering.gaps") == [(long_ago, 4 * HOUR)]
    compress(db)
    ingest(db, series([1.5, 2.5, 3.5], step=HOUR, start=long_ago + HOUR))
    assert column(db, "hourly") == [1, 1, 1, 5, 0]
    assert column(db, "hourly", "interpolated") == [False] * 5
    assert column(db, "monthly") == [8]
    assert db.rows("select from metering.gaps") == []


def test_a_glitch_does_not_rewrite_a_long_gap_near_it(db):
    add_meter(db)
    ingest(db, series([1], start=START - 100 * DAY) + series([2401, 2402, 2403]))
    version = "select xmin::text from metering.hour where hour = %s"
    before = db.value(version, START - 50 * DAY)
    for row in series([0.5, 2404], start=START + HOUR):
        ingest(db, [row])
    assert sum(column(db, "daily")) == close(2403)
    assert db.value(version, START - 50 * DAY) == before


def test_a_declared_wrap_counts_and_a_replacement_does_not(db):
    add_meter(db)
    ingest(db, series([99_998, 99_999, 1, 2]))
    assert db.row(TOTAL.format("daily"), "m") == (2, True)
    db.execute("select metering.update_device('default', 'm', wraps_at_kwh => 100000)")
    assert db.row(TOTAL.format("daily"), "m") == (4, False)
    add_meter(db, "replaced", wraps_at_kwh=100_000)
    ingest(db, series([1000, 1001, 0, 1], device="replaced"))
    assert db.row(TOTAL.format("daily"), "replaced") == (2, True)


@pytest.mark.parametrize(
    ("zone", "day", "hours"),
    [
        ("Europe/Brussels", date(2023, 10, 29), 25),
        ("Europe/Brussels", date(2024, 3, 31), 23),
        ("Australia/Lord_Howe", date(2023, 10, 1), 23.5),
        ("America/Havana", date(2023, 11, 5), 25),
        ("America/Santiago", date(2023, 9, 3), 23),
    ],
)
def test_days_are_the_sites(db, zone, day, hours):
    add_meter(db, zone=zone)
    start = datetime(day.year, day.month, day.day, tzinfo=UTC) - 2 * DAY
    ingest(db, series([1 + n / 4 for n in range(500)], start=start))
    query = "select kwh_imported, samples from metering.daily where day = %s"
    assert db.row(query, day) == (hours, hours * 4)


def test_hours_follow_a_half_hour_zone(db):
    add_meter(db, zone="Asia/Kolkata")
    ingest(db, series([1, 2, 4, 8, 16], step=30 * MINUTE, start=START + 18 * HOUR))
    starts = [START + minutes * MINUTE for minutes in (1050, 1110, 1170)]
    assert db.rows("select hour, kwh_imported from metering.hourly order by 1") == list(
        zip(starts, [1, 6, 8], strict=True)
    )
    assert column(db, "daily") == [1, 14]


def test_intervals_are_spread_from_their_start(db):
    add_meter(db)
    rows = series([3, 6], "interval_imported_kwh", 90 * MINUTE, interval_seconds=5400)
    ingest(db, [*rows, *series([0.3], "interval_exported_kwh")])
    assert column(db, "hourly") == [2, 3, 4]
    assert column(db, "hourly", "kwh_exported") == [0.2, 0.1, 0]
    assert column(db, "daily", "basis") == ["interval"]
    assert db.rows("select from metering.gaps") == []


def test_power_alone_is_integrated_but_not_across_a_gap(db):
    add_meter(db)
    ingest(db, series([2, 4, 4, -2, -2], "active_power_kw", 30 * MINUTE))
    ingest(db, series([9], "active_power_kw", start=START + 6 * HOUR))
    assert column(db, "hourly") == [3.5, 1, 0, 0]
    assert column(db, "hourly", "kwh_exported") == [0, 1.5, 0, 0]
    query = "select basis, avg_power_kw, min_power_kw, peak_power_kw from metering.daily"
    assert db.row(query) == ("power", 2.5, -2, 9)


def test_each_hour_uses_the_best_that_the_meter_gave(db):
    add_meter(db)
    rows = series([50] * 4, "active_power_kw", HOUR)
    rows[1] |= {"interval_imported_kwh": 7, "interval_seconds": 3600}
    rows[2] |= {"interval_imported_kwh": 7, "interval_seconds": 3600, "energy_imported_kwh": 10}
    rows[3] |= {"energy_imported_kwh": 11}
    ingest(db, rows)
    assert column(db, "hourly") == [50, 7, 1, 0]
    assert column(db, "hourly", "basis") == ["power", "interval", "register", "register"]


def test_power_waits_five_minutes_for_a_register_in_separate_messages(db):
    add_meter(db)
    power = series([6] * 9, "active_power_kw", MINUTE, START + MINUTE / 2)
    ingest(db, series([10, 10.2], step=MINUTE) + power[:5])
    assert db.row("select kwh_imported, basis from metering.hourly") == (close(0.2), "register")
    ingest(db, power[5:])
    assert db.row("select kwh_imported, basis from metering.hourly") == (close(0.95), "power")
    ingest(db, series([11.5], start=START + 9 * MINUTE))
    assert db.row("select kwh_imported, basis from metering.hourly") == (1.5, "register")


def test_sites_and_tenants_sum_their_meters(db):
    for device, zone in (("a", "UTC"), ("b", "UTC"), ("c", "Europe/London")):
        add_meter(db, device, zone)
        ingest(db, series([1, 2, 4], device=device, active_power_kw=6, energy_exported_kwh=0))
    for period in ("hourly", "daily", "monthly"):
        figures = "kwh_imported, kwh_exported, samples, avg_power_kw, peak_power_kw, devices"
        assert db.rows(f"select site, {figures} from metering.site_{period} order by 2") == [
            ("Europe/London", 3, 0, 3, 6, 6, 1),
            ("UTC", 6, 0, 6, 12, 12, 2),
        ]
        assert db.rows(f"select {figures} from metering.tenant_{period}") == [(9, 0, 9, 18, 18, 3)]


def test_latest_silent_and_overview(db):
    now = db.value("select now()")
    zone = "Etc/GMT-12" if now.hour in (23, 0) else "UTC"
    for device in ("live", "quiet", "new", "retired"):
        add_meter(db, device, zone)
    db.execute("select metering.update_device('default', 'retired', is_active => false)")
    ingest(db, series([10, 12], step=MINUTE, start=now - 3 * MINUTE, device="live"))
    ingest(db, series([3.5], "active_power_kw", start=now - MINUTE, device="live"))
    ingest(db, series([99], "active_power_kw", device="live"))
    ingest(db, series([7], "active_power_kw", device="quiet"))
    query = "select device, time, active_power_kw, energy_imported_kwh from metering.latest"
    assert sorted(db.rows(query)) == [("live", now - MINUTE, 3.5, 12), ("quiet", START, 7, None)]
    assert sorted(db.column("select device from metering.silent_devices")) == ["new", "quiet"]
    for view in ("site_overview", "tenant_overview"):
        figures = "devices, silent_devices, live_power_kw, kwh_imported_today"
        assert db.row(f"select {figures} from metering.{view}") == (4, 2, 3.5, 2)
