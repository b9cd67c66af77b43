"""What becomes of each row: stored, merged, counted, kept aside or refused."""

import json
import uuid
from datetime import UTC, datetime

import pytest

from tests.metering.support import (
    DAY,
    HOUR,
    START,
    add_meter,
    column,
    compress,
    ingest,
    refusal,
    series,
)

GOOD = {"device": "m", "time": "2024-03-04T00:00:00Z", "active_power_kw": 1}
BAD = [
    (GOOD | {"time": "2024-02-30T00:00:00Z"}, "bad_time"),
    (GOOD | {"time": "now"}, "bad_time"),
    (GOOD | {"time": "03/04/2024 10:00"}, "bad_time"),
    (GOOD | {"time": None}, "bad_time"),
    (GOOD | {"time": "2000-01-01T00:00:00Z"}, "implausible_time"),
    (GOOD | {"time": "2999-01-01T00:00:00Z"}, "implausible_time"),
    (GOOD | {"voltage_v": "high"}, "bad_value"),
    (GOOD | {"voltage_v": "NaN"}, "bad_value"),
    (GOOD | {"voltage_v": "-Infinity"}, "bad_value"),
    (GOOD | {"voltage_v": [230]}, "bad_value"),
    (GOOD | {"voltage_v": True}, "bad_value"),
    (GOOD | {"voltage_v": 10**400}, "bad_value"),
    (GOOD | {"interval_seconds": 0}, "bad_value"),
    (GOOD | {"interval_seconds": "NaN"}, "bad_value"),
    (GOOD | {"source": "x" * 51}, "bad_value"),
    (GOOD | {"source": "a\0b"}, "bad_row"),
    (GOOD | {"source": "\ud800"}, "bad_row"),
    (GOOD | {"device": None}, "bad_device"),
    (GOOD | {"device": "x" * 5000}, "bad_device"),
    ({"device": "m", "time": GOOD["time"], "ActivePower": 1}, "no_values"),
    (7, "bad_row"),
    (None, "bad_row"),
    ([GOOD], "bad_row"),
]
REASONS = "select split_part(last_error, ':', 1) from core.dead_letters"


def test_bad_rows_are_kept_once_with_their_reason_while_the_rest_land(db):
    add_meter(db)
    for n, (row, reason) in enumerate(BAD):
        assert ingest(db, [row, GOOD | {"time": START + n * HOUR}]) == (1, 0, 1), row
        assert db.column(f"{REASONS} order by dead_letter_id desc limit 1") == [reason], row
    assert ingest(db, [GOOD, *(row for row, _ in BAD)]) == (0, 1, len(BAD))
    assert len(db.column(REASONS)) == len(BAD) == len(column(db, "measurements", "time"))


def test_a_dead_letter_lands_when_retried_after_its_cause_is_gone(db):
    add_meter(db)
    ingest(db, [GOOD | {"time": "1999-01-01T00:00:00Z"}, 7])
    db.execute("select core.set_setting('default', 'core.earliest_time', '1990-01-01')")
    db.execute("select core.retry_dead_letters('default')")
    db.drain()
    assert column(db, "daily", "day") == [datetime(1999, 1, 1, tzinfo=UTC).date()]
    assert db.column(REASONS) == ["bad_row"]


def test_every_spelling_of_a_time_is_the_same_reading(db):
    add_meter(db, zone="Asia/Kolkata")
    db.execute("set timezone = 'America/Denver'; set datestyle = 'SQL, DMY'")
    spellings = [
        "2024-03-04T00:00:00Z",
        "2024-03-04 01:00:00.000+01:00",
        "2024-03-03T18:00:00-0600",
        "2024-03-04T05:30:00",
        1709510400,
        1709510400000,
    ]
    assert ingest(db, [GOOD | {"time": time} for time in spellings]) == (1, 5, 0)
    assert db.value("select time = '2024-03-04Z' from metering.measurements")


def test_rows_come_as_json_jsonb_text_or_bytes(db):
    add_meter(db)
    text = json.dumps([GOOD])
    given = [
        ("%s::json", text),
        ("%s::jsonb", text),
        ("%s", json.dumps(GOOD)),
        ("%b", text.encode()),
    ]
    results = [db.row(f"select * from metering.ingest('default', {p})", v) for p, v in given]
    assert results == [(1, 0, 0)] + [(0, 1, 0)] * 3
    assert ingest(db, []) == (0, 0, 0)
    assert db.row("select accepted, duplicates from core.ingest_totals") == (1, 3)


def test_what_is_no_batch_or_too_large_is_refused(db):
    query = "select metering.ingest('default', %s)"
    for text in ("", "[{", "7", "null", None, b"\xff", "[" * 100_000):
        assert refusal(db, query, text) == "WP400"
    assert refusal(db, query, json.dumps([1] * 200_001)) == "WP413"
    assert refusal(db, query, json.dumps([{}] * 200_001)) == "WP413"
    assert refusal(db, "select metering.ingest('default', repeat(' ', 70000000))") == "WP413"


@pytest.mark.parametrize("storage", ["rows", "run", "cold", "one call"])
def test_partial_rows_merge_and_a_differing_value_is_a_conflict(db, storage):
    add_meter(db)
    first = series(range(1, 3 if storage == "rows" else 41), source="first")
    later = [
        first[1] | {"energy_imported_kwh": None, "voltage_v": 230, "source": "second"},
        first[1] | {"energy_imported_kwh": 77, "source": "third"},
        first[0],
    ]
    if storage == "one call":
        assert ingest(db, first + later) == (len(first) + 1, 2, 0)
    else:
        ingest(db, first)
        if storage == "cold":
            compress(db)
        assert ingest(db, later) == (1, 2, 0)
    assert ingest(db, later) == (0, 3, 0)
    for _ in ("as it is", "compressed"):
        query = "select energy_imported_kwh, voltage_v, source from metering.measurements"
        assert db.rows(f"{query} order by time")[:2] == [(1, None, "first"), (2, 230, "first")]
        assert db.row("select kwh_imported + 1, samples from metering.daily") == (len(first),) * 2
        compress(db)
    assert db.rows(
        "select time, field, kept_value, other_value, source from metering.conflicts"
    ) == [(first[1]["time"], "energy_imported_kwh", 2, 77, "third")]


def test_rows_wait_for_their_meter(db):
    rows = [*series(range(1, 6002), step=HOUR / 60), GOOD | {"time": "2024-03-04T00:30:00"}]
    for _ in range(2):
        assert ingest(db, [*rows, GOOD | {"device": "typo"}]) == (0, 0, 6003)
    assert sorted(db.rows("select device, row_count from metering.waiting")) == [
        ("m", 6002),
        ("typo", 1),
    ]
    add_meter(db, zone="Europe/Brussels")
    assert sum(column(db, "daily")) == 6000
    assert column(db, "measurements", "time")[0] == START - HOUR / 2
    assert db.value("select metering.discard_waiting('default', 'typo')") == 1
    assert db.rows("select from metering.waiting") == db.rows(REASONS) == []


def test_unreadable_lines_are_kept_once(db):
    lines = [{"row": {"line": 3, "text": "a;b"}, "reason": "bad_time: no date"}]
    for _ in range(2):
        assert db.value("select metering.reject_rows('default', %s)", lines) == 1
    assert db.rows("select payload, last_error from core.dead_letters") == [
        tuple(lines[0].values())
    ]


def test_sites_and_meters_refuse_what_cannot_be_meant(db):
    assert add_meter(db) == add_meter(db)
    for zone in ("Mars/Olympus", "CET", "UTC+2", "+02:00", "", None, "../etc/passwd"):
        assert refusal(db, "select metering.add_site('default', 's', %s)", zone) == "WP400", zone
    db.execute("select metering.add_site('default', 's', 'europe/brussels')")
    assert db.value("select time_zone from metering.sites where site = 's'") == "Europe/Brussels"
    add_meter(db, "other")
    for call, state in {
        "add_site('default', 's', 'UTC')": "WP409",
        "add_site('default', ' ', 'UTC')": "WP400",
        "update_site('default', 's', name => 'UTC')": "WP409",
        "add_device('default', 'nowhere', 'x')": "WP404",
        "add_device('default', 's', 'm')": "WP409",
        "add_device('default', 's', '')": "WP400",
        "add_device('default', 's', 'x', wraps_at_kwh => 'NaN')": "WP400",
        "add_device('default', 's', 'x', max_gap => '0')": "WP400",
        "update_device('default', 'm', new_device => 'other')": "WP409",
        "update_device('default', 'x')": "WP404",
        "compress(null)": "WP400",
    }.items():
        assert refusal(db, f"select metering.{call}") == state, call


def test_moving_a_meter_moves_its_days(db):
    add_meter(db)
    ingest(db, series([1, 25], step=DAY))
    db.execute("select metering.add_site('default', 'east', 'Asia/Tokyo')")
    db.execute("select metering.update_device('default', 'm', site => 'east')")
    assert column(db, "daily") == [15, 9]


def test_tenants_with_the_same_names_and_uuids_stay_apart(db, login):
    site, meter = uuid.uuid4(), uuid.uuid4()
    db.execute("select core.create_tenant('other')")
    for tenant, rise in (("default", 1), ("other", 5)):
        tenant_id = db.value("select core._tenant_id(%s)", tenant)
        db.execute("select metering._upsert_site(%s, %s, 's')", tenant_id, site)
        db.execute("select metering._upsert_meter(%s, %s, %s, 'm')", tenant_id, meter, site)
        agent = login("waypost_ingest", tenant)
        assert ingest(agent, series(range(1, 40 * rise + 2, rise)), tenant) == (41, 0, 0)
        compress(db)
        ingest(agent, [GOOD | {"time": START - DAY}, GOOD | {"device": "unknown"}], tenant)
    assert refusal(agent, "select metering.ingest('default', '[]')") == "WP404"
    analyst = login("waypost_analyst", "other")
    assert analyst.rows("select tenant, kwh_imported from metering.monthly") == [("other", 200)]
    assert analyst.value("select count(*) from metering.list_measurements('other', 'm')") == 42
    assert refusal(analyst, "select metering.list_measurements('default', 'm')") == "WP404"
    views = "select viewname from pg_views where schemaname = 'metering' and viewname !~ '^_'"
    for view in db.column(views):
        assert {row["tenant"] for row in analyst.dicts(f"select * from metering.{view}")} <= {
            "other"
        }

    assert db.value("select metering._erase_tenant(%s)", tenant_id) == 42
    tables = "select tablename from pg_tables where schemaname = 'metering'"
    for table in db.column(tables):
        assert db.rows(f"select from metering.{table} where tenant_id = %s", tenant_id) == []
    assert len(column(db, "measurements", "time")) == 42


def test_ingest_by_uuid_tells_each_refused_rows_place(db):
    meter = str(add_meter(db))
    rows = [GOOD, GOOD | {"device": meter.upper()}, 7, GOOD | {"device": meter}]
    query = "select * from metering._ingest_rows(1, %s, by_uuid => true)"
    accepted, duplicates, places, reasons, *span, _ = db.row(query, json.dumps(rows))
    assert (accepted, duplicates, places, span) == (1, 1, [1, 3], [START, START])
    assert [reason.split(":")[0] for reason in reasons] == ["unknown_device", "bad_row"]


@pytest.mark.one_server("only a site has a subscriber")
def test_new_and_merged_readings_are_announced(db):
    db.execute("""
        call core._create_queue('heard');
        select pgmq.create('heard');
        call core._register_processor('heard', 'unused', 'item', 'metering.readings', 'heard');
    """)
    add_meter(db)
    for row in (GOOD, GOOD, GOOD | {"active_power_kw": 2}, GOOD | {"voltage_v": 230}):
        ingest(db, [row])
    item = {"meter_id": 1, "times": [START.isoformat()]}
    assert db.column("select message from pgmq.q_heard") == [[item], [item]]
