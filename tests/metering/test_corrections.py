"""Putting wrong totals right, moving and removing meters, and the record that each leaves."""

from concurrent.futures import ThreadPoolExecutor
from datetime import date

import pytest

from tests.metering.support import (
    DAY,
    HOUR,
    START,
    add_meter,
    column,
    compress,
    correct,
    derived,
    ingest,
    refusal,
    series,
)
from tests.support.system import eventually

UNDO = "select metering.undo_correction('default', %s, 'it was right')"
PROBLEMS = "select from core.list_problems() p where p::text like '%%impossible readings%%'"


def test_an_impossible_step_shows_until_it_is_explained(db):
    add_meter(db)
    ingest(db, series([500, 501, 502, 56_000, 56_001, 3, 56_002], step=HOUR))
    assert column(db, "hourly") == [1, 1, 0, 1, 0.5, 0.5, 0]
    assert column(db, "hourly", "has_anomaly") == [False] * 3 + [True, False, True, False]
    for view in ("daily", "monthly", "site_daily", "tenant_monthly"):
        assert db.column(f"select has_anomaly from metering.{view}") == [True]
    assert db.rows("select time, kind, value, impossible from metering.anomalies order by 1") == [
        (START + 3 * HOUR, "jump", 56_000, True),
        (START + 5 * HOUR, "dip", 3, False),
    ]
    page = "select kind, page_key from metering.list_anomalies('default', 'm', %s, 1)"
    newest, key = db.row(page, None)
    assert (newest, db.row(page, key)[0]) == ("dip", "jump")
    assert len(db.rows(PROBLEMS)) == 1
    found = column(db, "anomalies", "found_at")
    db.execute("select metering.update_device('default', 'm', max_gap => '2 hours')")
    assert column(db, "anomalies", "found_at") == found

    correct(db, "replace_meter", since=START + 3 * HOUR)
    assert column(db, "anomalies", "kind") == ["dip"]
    assert column(db, "hourly", "has_reset") == [False] * 3 + [True] + [False] * 3
    assert db.rows(PROBLEMS) == []


def test_a_correction_is_recorded_leaves_the_readings_and_can_be_undone(db):
    add_meter(db)
    ingest(db, series([1000 * n for n in range(1, 42)], step=DAY))
    compress(db)
    before = derived(db)
    scaled = correct(db, "scale", factor=0.001, author="ops")
    assert correct(db, "scale", factor=0.001) == scaled
    assert sum(column(db, "daily")) == 40
    assert derived(db)["measurements"] == before["measurements"]
    db.execute(UNDO, scaled)
    assert derived(db) == before
    assert db.rows(
        "select device, action, factor, author, reason, undone_by = session_user, undo_reason"
        " from metering.corrections"
    ) == [("m", "scale", 0.001, "ops", "a test", True, "it was right")]
    assert refusal(db, UNDO, scaled) == "WP409"
    assert refusal(db, UNDO, scaled + 1) == "WP404"


def test_the_other_value_of_a_conflict_can_be_taken(db):
    add_meter(db)
    for readings in ([1, 2, 3], [1, 2, 5], [1, 2, 7]):
        ingest(db, series(readings, step=HOUR))
    take = "select metering.correct('default', 'take_other', 'a test', 'm', %s)"
    assert refusal(db, take, START) == "WP404"
    assert refusal(db, take, START + 2 * HOUR) == "WP409"
    taken = correct(db, "take_other", since=START + 2 * HOUR, value=5)
    assert column(db, "daily") == [4]
    assert db.column("select other_value from metering.conflicts where is_taken") == [5]
    second = "select metering.correct('default', 'take_other', 'a test', 'm', %s, value => 7)"
    assert refusal(db, second, START + 2 * HOUR) == "WP409"
    db.execute(UNDO, taken)
    assert column(db, "daily") == [2]


def test_what_cannot_be_meant_is_refused(db):
    add_meter(db)
    db.execute("select metering.add_site('default', 'B')")
    for arguments in (
        "'erase', 'r', 'm'",
        "null, 'r', 'm'",
        "'scale', ' ', 'm', factor => 2",
        "'scale', 'r', factor => 2",
        "'scale', 'r', 'm'",
        "'scale', 'r', 'm', factor => 0",
        "'scale', 'r', 'm', factor => -1",
        "'scale', 'r', 'm', factor => 'NaN'",
        "'scale', 'r', 'm', factor => 2, field => 'voltage_v'",
        "'scale', 'r', 'm', factor => 2, site => 'UTC'",
        "'scale', 'r', 'm', factor => 2, author => ''",
        "'exclude', 'r', 'm'",
        "'exclude', 'r', 'm', '2024-01-02Z', '2024-01-01Z'",
        "'exclude', 'r', 'm', 'infinity'",
        "'exclude', 'r', 'm', '2024-01-01Z', factor => 2",
        "'exclude', 'r', 'm', '2024-01-01Z', value => 2",
        "'replace_meter', 'r', 'm'",
        "'move', 'r', 'm', '2024-01-01Z'",
        "'move', 'r', 'm', '2024-01-01 12:00Z', site => 'B'",
    ):
        assert refusal(db, f"select metering.correct('default', {arguments})") == "WP400", arguments
    for setting in (
        "multiplier => 0",
        "multiplier => 'NaN'",
        "max_power_kw => -1",
        "register => 'weekly'",
        "register => 'net', wraps_at_kwh => 10",
        "multiplier => 2, since => '2024-01-01'",
    ):
        assert refusal(db, f"select metering.update_device('default', 'm', {setting})") == "WP400"
    assert db.rows("select from metering.corrections") == []


def test_a_meter_moves_from_a_date(db):
    add_meter(db, zone="Europe/Brussels")
    for site, zone in (("B", "Europe/Brussels"), ("C", "Europe/Brussels"), ("far", "Asia/Tokyo")):
        db.execute("select metering.add_site('default', %s, %s)", site, zone)
    ingest(db, series(range(1, 98), step=HOUR, start=START - HOUR))
    move = "select metering.update_device('default', 'm', site => %s, since => %s)"
    db.execute(move, "B", date(2024, 3, 5))
    db.execute(move, "C", date(2024, 3, 7))

    def by_site():
        query = "select site, sum(kwh_imported) from metering.site_{} group by 1"
        found = [dict(db.rows(query.format(view))) for view in ("hourly", "daily", "monthly")]
        assert found[0] == found[1] == found[2]
        return found[0], db.value("select site from metering.devices")

    assert by_site() == ({"Europe/Brussels": 24, "B": 48, "C": 24}, "C")
    assert db.rows("select kwh_imported, devices from metering.tenant_monthly") == [(96, 1)]
    for site, day in (("B", 6), ("C", 9), ("far", 9)):
        assert refusal(db, move, site, date(2024, 3, day)) == "WP409"
    assert refusal(db, "select metering.remove_site('default', 'B', 'closed')") == "WP409"
    assert refusal(db, UNDO, 1) == "WP409"
    db.execute(UNDO, 2)
    assert by_site() == ({"Europe/Brussels": 24, "B": 72}, "B")


def test_nothing_of_a_removed_meter_passes_to_a_later_one(db):
    add_meter(db, "other")
    add_meter(db, multiplier=40)
    ingest(db, series([1, 2, 0, 9e9, 3] * 10, step=3 * HOUR) + series([5]))
    ingest(db, series([1], "interval_imported_kwh", interval_seconds=200_000))
    correct(db, "scale", factor=2)
    compress(db)
    assert refusal(db, "select metering.remove_device('default', 'm', '')") == "WP400"
    assert db.value("select metering.remove_device('default', 'm', 'a typo', 'ops')") == 50
    tables = """
        select table_name::text from information_schema.columns
        where (table_schema, column_name) = ('metering', 'meter_id') and table_name !~ '^_'
    """
    for table in db.column(tables):
        assert db.rows(f"select from metering.{table} where meter_id = 2") == [], table

    add_meter(db)
    ingest(db, series([1, 2]))
    assert column(db, "daily") == [1]
    assert db.value("select meter_id from metering.meter where device = 'm'") == 3
    remove = "select metering.remove_site('default', 'UTC', 'closed', %s)"
    assert refusal(db, remove, False) == "WP409"
    assert db.value(remove, True) == 2
    assert db.rows("select from metering.sites") == db.rows("select from metering.daily") == []
    assert db.rows("select kind, name, readings, reason from metering.removals order by 1, 3") == [
        ("device", "other", 0, "closed"),
        ("device", "m", 2, "closed"),
        ("device", "m", 50, "a typo"),
        ("site", "UTC", 2, "closed"),
    ]


def test_rows_that_meet_the_removal_of_their_meter_wait(db, connect):
    add_meter(db)
    remover, sender = connect(), connect()
    with ThreadPoolExecutor() as pool, remover.conn.transaction():
        remover.execute("select metering.remove_device('default', 'm', 'a typo')")
        sending = pool.submit(ingest, sender, series([1, 2]))
        eventually(db.has_lock_waits)
    assert sending.result() == (0, 0, 2)
    assert db.rows("select device, row_count from metering.waiting") == [("m", 2)]


def test_an_ingest_that_waits_for_a_new_setting_uses_it(db, connect):
    add_meter(db)
    ingest(db, series([1, 2]))
    admin, sender = connect(), connect()
    with ThreadPoolExecutor() as pool, admin.conn.transaction():
        admin.execute("select metering.update_device('default', 'm', multiplier => 10)")
        pool.submit(ingest, sender, series([3], start=START + HOUR / 2))
        eventually(db.has_lock_waits)
    assert column(db, "daily") == [20]


@pytest.mark.one_server("it looks for its own transaction id in the rows")
def test_a_year_long_interval_does_not_widen_later_ingests(db):
    add_meter(db)
    ingest(db, series([8760], "interval_imported_kwh", interval_seconds=365 * 86400))
    written = "select count(*) from metering.hour where xmin::text = %s"
    for start in (START + 10 * DAY, START + 5 * DAY):
        with db.conn.transaction():
            ingest(db, series([2], "interval_imported_kwh", start=start, interval_seconds=900))
            assert db.value(written, db.value("select pg_current_xact_id()::xid::text")) == 1
    assert sum(column(db, "monthly")) == 8764
    assert max(column(db, "hourly")) == 3


def test_stale_totals_are_checked_in_bounded_steps_and_changes_listed(db):
    for device in ("m", "busy", "right"):
        add_meter(db, device)
        ingest(db, series(range(1, 4502), step=HOUR, device=device))
    right = derived(db)
    db.execute("""
        delete from metering.checkpoint;
        update metering.meter_state set stale_from = first_at, open_hour = null;
        update metering.hour set energy_in = energy_in + 7e9
        where meter_id < 3 and hour in ('2024-03-05 10:00Z', '2024-09-01 10:00Z');
        update metering.day set energy_in = energy_in + 7e9
        where meter_id < 3 and day in ('2024-03-05', '2024-09-01');
    """)
    revised = """
        select day, old_kwh_imported, kwh_imported from metering.revised_totals
        where device = %s order by 1
    """
    expected = [(date(2024, 3, 5), 31, 24), (date(2024, 9, 1), 31, 24)]
    db.execute("select metering._catch_up(1, 1, 1)")
    assert db.rows(revised, "m") == expected[:1]
    ingest(db, series([0.5], start=START - HOUR, device="busy"))
    assert db.rows(revised, "busy") == expected
    db.drain()
    assert (db.rows(revised, "m"), db.rows(revised, "right")) == (expected, [])
    assert derived(db) == right
