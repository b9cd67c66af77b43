"""Retention, and rebuilds that go on across rounds."""

from datetime import UTC, datetime, timedelta

import psycopg
import pytest

from tests.shipments.site import at, lines
from tests.tracking.model import shrink_rounds

A, B = "AA01", "AA02"
VIEWS = ("assets", "movements", "stock", "trips", "loads", "cycle_times", "exceptions")


def answers(db):
    return [db.rows(f"select v::text from tracking.{view} v order by 1") for view in VIEWS]


def keep_from(site, moment):
    site.set("iot.read_retention", f"{(datetime.now(UTC) - moment).total_seconds()} s")
    site.db.execute("update core.job set next_run_at = now()")
    site.db.drain()


@pytest.fixture
def past(site):
    """A went out and came back, and went out again. B is still out from the first load."""
    site.manifest(lines("L1", at(2), "S1") + lines("L2", at(102), "S2"))
    site.pack("S1", at(0), A, B)
    site.read("out", at(2), A, B)
    site.read("in", at(20), A)
    site.pack("S2", at(100), A)
    site.read("out", at(102), A)
    return site


@pytest.mark.parametrize(("hour", "kept"), [(10, 3), (101, 1), (200, 0)])
def test_history_outlives_its_reads_and_every_rebuild(past, db, hour, kept):
    before = answers(db)
    keep_from(past, at(hour))
    assert len(past.view("iot.tag_reads", "epc")) == kept
    past.set("iot.read_retention", "0")
    past.call("tracking.replay")
    past.call("tracking.replay_shipments")
    past.set("tracking.bounce_window", "1 minute")
    past.call("tracking.unmap_device", "out")
    past.call("tracking.map_device", "out", "Door 1")
    assert answers(db) == before
    assert dict(past.view("iot.reader_health", "device, last_read_at"))["in"] == at(20)

    past.read("in", at(300), A, B)
    assert past.trips("epc, state") == [(A, "returned"), (A, "returned"), (B, "returned")]
    assert past.view("tracking.movements", "moved_at, epc, from_location")[-2:] == [
        (at(300), A, "Door 1"),
        (at(300), B, "Door 1"),
    ]


def test_what_is_older_than_the_horizon_is_refused_with_its_reason(past):
    keep_from(past, at(50))
    past.set("iot.read_retention", "0")
    assert past.read("in", at(20), A, B) == (0, 0, 2)
    assert {error.partition(":")[0] for error in past.dead_letters()} == {"expired_time"}
    with pytest.raises(psycopg.Error, match="is final"):
        past.correct("return_basket", epc=B, effective_at=at(30))
    past.correct("return_basket", epc=B, effective_at=at(60))
    assert past.view("tracking.outstanding_baskets", "epc") == [A]


def test_no_read_expires_before_it_is_tracked(site, db):
    db.execute("select iot.ingest_tag_reads('default', 'out', %s)", {"epc": A, "time": at(0)})
    db.execute("select core.set_setting('default', 'iot.read_retention', '1 day')")
    for _ in range(3):
        db.execute("update core.job set next_run_at = now(); select core.work('jobs')")
    assert site.view("iot.tag_reads", "epc") == [A]
    db.execute("update core.job set next_run_at = now()")
    db.drain()
    assert (site.view("iot.tag_reads", "epc"), site.trips()) == ([], ["shipped"])


def test_retention_goes_by_the_corrected_time(site):
    site.call("tracking.set_clock_offset", "wash", "100 hours", None, at(1))
    site.read("wash", at(0), A)
    site.read("wash", at(2), B)
    keep_from(site, at(50))
    assert site.view("iot.tag_reads", "epc, corrected_at") == [(A, at(100))]


def test_doctor_projects_growth(site, db):
    def warnings():
        return db.column("select problem from core.list_problems() where problem ~ 'raw reads'")

    db.execute("select core._tally('reads', 1, (3600000, 0, 0))")
    assert warnings() == [
        "raw reads of tenant default are kept for ever, and grow by 14 GB a day: 5140 GB a year"
    ]
    site.set("iot.read_retention", "10 days")
    assert warnings() == []
    assert site.view("iot.read_storage", "projected_bytes") == [86_400_000 * 175 * 10]


def test_a_rebuild_goes_on_across_rounds_behind_live_work(site, db):
    """Counted in rows: no round goes through more than a few times its size."""
    shrink_rounds(db, 100)
    for device, minute in (("out", 0), ("in", 30)):
        reads = [{"epc": A, "time": at(hour, minute)} for hour in range(1500)]
        db.execute("select iot.ingest_tag_reads('default', %s, %s)", device, reads)
    db.drain()
    db.execute("select tracking.map_device('default', 'in', 'Back door')")
    db.execute("select tracking.set_location_role('default', 'Back door', 'returns')")

    fetched = "select pg_stat_get_xact_tuples_returned('iot.tag_read_pkey'::regclass)"
    rounds = []
    while not rounds or db.value("select sum(messages) from core.list_queues()"):
        live = f"BB{len(rounds):04X}"
        if len(rounds) < 10:
            event = {"epc": live, "time": at(0) - timedelta(seconds=len(rounds))}
            db.execute("select iot.ingest_tag_reads('default', 'wash', %s)", event)
        with db.conn.transaction():
            before = db.value(fetched)
            db.execute("select core.work('queues')")
            rounds.append(db.value(fetched) - before)
        assert len(rounds) > 10 or live in site.view("tracking.assets", "epc")
    assert len(rounds) > 25
    assert max(rounds) < 1500
    assert site.view("tracking.rebuilds", "assets") == []
    assert set(site.view("tracking.movements", "to_location")) == {"Door 1", "Back door"}
    assert site.trips() == ["returned"] * 1500
