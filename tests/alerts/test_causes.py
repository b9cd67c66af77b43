"""Each kind opens with its cause, outlasts any look-back, and closes when the cause ends."""

from datetime import UTC, datetime

import pytest

from tests.alerts.support import active, metric, problems, report, silent_meter
from tests.beacon.helpers import call, open_business
from tests.metering.support import DAY, HOUR, MINUTE, START, add_meter, correct, ingest, series
from tests.shipments.site import Site, at, lines
from tests.support.db import Db

MAC = "48:87:2D:00:00:01"


@pytest.mark.one_server("it is about a site")
def test_a_silent_meter_has_an_alert_a_metric_and_an_error(db):
    silent_meter(db)
    add_meter(db, "new")
    add_meter(db, "recent")
    report(db, "recent", days_ago=1)
    assert active(db, "silent_meter") == ["m", "recent"]
    assert problems(db, "silent meters") == ["error", "warning"]
    assert metric(db, "silent_meters") == 3
    assert metric(db, "meter_max_silence_seconds") >= 30 * 86400

    db.execute("update metering.meter set updated_at = now() - interval '2 hours'")
    report(db)
    db.execute("select metering.update_device('default', 'recent', is_active => false)")
    assert active(db, "silent_meter") == ["new"]
    assert problems(db, "silent meters") == ["warning"]


def test_an_anomaly_lasts_until_it_is_settled(db):
    add_meter(db, max_power_kw=100)
    ingest(db, series([1, 2, 9000, 4, 5]))
    db.execute("update metering.finding set found_at = now() - interval '1 year'")
    assert active(db, "anomaly", "subject, value") == [("m", 1)]
    assert problems(db, "impossible") == ["warning"]
    correct(db, "exclude", since=START + 30 * MINUTE, until=START + 31 * MINUTE)
    assert active(db, "anomaly") == problems(db, "impossible") == []


def test_demand_is_of_the_latest_whole_quarter_however_old(db):
    add_meter(db, "a")
    add_meter(db, "b")
    add_meter(db, "sub", parent="a")
    db.execute("select alert.set_rule('default', 'site_demand', subject => 'UTC', threshold => 50)")
    db.execute("select alert.set_rule('default', 'big', 'meter_demand', threshold => 30)")
    for device, values in {"a": [0, 1, 11], "b": [0, 1, 6], "sub": [0, 1, 5]}.items():
        ingest(db, series(values, device=device))
    assert active(db, "site_demand", "value, summary") == [
        (
            60,
            "The site UTC drew 60.0 kW in the quarter-hour from 2024-03-04 00:15 UTC. "
            "The limit is 50 kW.",
        )
    ]
    ingest(db, series([11], start=START + 35 * MINUTE, device="a"))
    assert active(db, "meter_demand", "subject, value") == [("a", 40)]
    ingest(db, series([12], start=START + 45 * MINUTE, device="a"))
    assert active(db, "meter_demand") == active(db, "site_demand") == []


def test_record_demand_needs_no_limit_but_four_weeks_of_history(db):
    for device, days in {"old": 30, "young": 5}.items():
        add_meter(db, device)
        hours = range(days * 24 + 1)
        ingest(db, series([4 * n for n in hours], step=HOUR, device=device))
        start = START + days * DAY + 15 * MINUTE
        ingest(db, series([4 * hours[-1] + 2], start=start, device=device))
    assert active(db, "record_demand", "subject, value") == [("old", 100)]
    ingest(db, series([4 * 720 + 3], start=START + 30 * DAY + 30 * MINUTE, device="old"))
    assert active(db, "record_demand") == []


def test_short_loads_overdue_baskets_and_silent_readers(db):
    site = Site(db)
    site.manifest(lines("L1", at(2), "S1", baskets=3) + lines("L2", at(2), "S2", baskets=1))
    site.pack("S1", at(0), "AAA1", "AAA2")
    site.pack("S2", at(1), "BBB1", "BBB2")
    assert active(db, "short_load") == []
    site.read("out", at(2), "AAA1", "AAA2", "BBB1", "BBB2")
    assert active(db, "short_load") == ["L1 2026-03-02 06:00 UTC"]
    assert active(db, "overdue_baskets", "subject, value") == [("Shop 1", 4)]

    short = db.value("select exception_id from tracking.exceptions where load_number = 'L1'")
    site.correct("dismiss", exception_id=short)
    site.read("in", at(30), "AAA1", "AAA2", "BBB1")
    assert active(db, "short_load") == []
    assert active(db, "overdue_baskets", "value") == [1]
    site.correct("write_off", epc="BBB2")
    assert active(db, "overdue_baskets") == active(db, "silent_reader") == []

    site.set("iot.quiet_after", "1 second")
    db.execute("select pg_sleep(1)")
    assert active(db, "silent_reader") == ["cam", "gantry", "in", "out"]
    site.set("iot.quiet_after", None)
    assert active(db, "silent_reader") == []


def test_a_battery_stays_low_when_its_beacon_falls_silent(db):
    cafe = open_business(db, 1, "Café", 1)
    call(db, "register_hardware", MAC, 1, 1, *cafe, 0)
    call(db, "verify_broadcast", MAC, *cafe, 0)
    frame = {"hardware_id": MAC, "uuid": cafe[0], "major": cafe[1], "minor": 0}
    call(db, "report_sightings", [frame | {"battery_percent": 5}])
    (low,) = active(db, "low_battery", "alert_id")
    db.execute("update beacon.unit set last_seen_at = now() - interval '60 days'")
    db.execute("delete from beacon.sighting")
    assert active(db, "low_battery", "alert_id") == [low]
    assert active(db, "silent_beacon") == [MAC]
    call(db, "report_sightings", [frame | {"battery_percent": 99}])
    assert active(db, "low_battery") == active(db, "silent_beacon") == []


def test_dead_letters_open_while_they_grow_and_close_when_they_are_gone(db):
    age = "update core.dead_letter set last_failed_at = now() - interval '9 days'"
    reject = "select iot.ingest_tag_reads('default', 'r', %s)"
    db.execute(reject, [{"epc": "no"}])
    db.execute(age)
    assert active(db, "dead_letters") == []
    db.execute(reject, [{"epc": "nor this"}])
    assert active(db, "dead_letters", "subject, value") == [("core.messages", 2)]
    db.execute(age)
    assert active(db, "dead_letters") == ["core.messages"]
    db.execute("select core.discard_dead_letters('default')")
    assert active(db, "dead_letters") == []


def test_the_sender_notices_a_stalled_queue_when_no_worker_runs(db):
    read = {"epc": "AAAA", "time": datetime.now(UTC)}
    db.execute("select iot.ingest_tag_reads('default', 'r', %s)", [read])
    db.execute("update pgmq.q_tracking_reads set enqueued_at = now() - interval '1 hour'")
    db.execute("update alert.progress set finished_at = now() - interval '1 hour'")
    db.execute("select alert._stand_in()")
    assert db.rows("select kind, subject from alert.alerts") == [
        ("stalled_queue", "tracking_reads")
    ]
    assert problems(db, "no worker") == ["warning"]
    db.drain()
    assert active(db, "stalled_queue") == []


@pytest.mark.one_server("it is about a site")
def test_a_dead_pusher_is_an_error_on_day_31_too(db):
    link = "select fleet._open_link('default', 'https://hub.example/ingest', 'token')"
    db.execute(link)
    db.execute("update fleet.link set pusher_seen_at = now() - interval '29 days'")
    (down,) = active(db, "link_down", "alert_id")
    db.execute("update fleet.link set pusher_seen_at = now() - interval '31 days'")
    assert db.value("select fleet._close_abandoned()") == 1
    assert active(db, "link_down", "alert_id") == [down]
    assert problems(db, "push") == ["error"]
    assert metric(db, "push_lag_seconds") >= 31 * 86400
    assert db.value("select fleet.unlink('default')")
    assert active(db, "link_down") == problems(db, "push") == []


def test_a_listener_that_is_away(db):
    connect = "select core._open_listener('one', 'broker', true, null)"
    db.execute(connect)
    db.execute("update core.listener set connected_at = now() - interval '2 minutes'")
    assert active(db, "listener_away") == []
    db.execute("update core.listener set connected_at = now() - interval '2 years'")
    assert active(db, "listener_away") == ["one"]
    db.execute(connect)
    assert active(db, "listener_away") == []


def test_a_silent_customer_is_one_alert_and_every_customer_has_a_turn(new_database):
    with Db(new_database("hub")) as hub:
        hub.execute("select fleet.register_customer('C' || n, 'C') from generate_series(1, 260) n")
        silent_meter(hub, tenant="C260")
        hub.execute("update fleet.customer_state set last_seen_at = now() - interval '40 days'")
        assert hub.value("select alert._evaluate_next()") == 250
        assert hub.value("select count(*) from alert.alerts") == 249
        assert len(active(hub, "silent_customer")) == 260
        assert active(hub, "silent_meter") == []
        assert problems(hub, "silent meters") == ["warning"]

        hub.execute("update fleet.customer_state set last_seen_at = now()")
        assert active(hub, "silent_customer") == []
        assert active(hub, "silent_meter", "tenant, subject") == [("C260", "m")]
        hub.execute("select fleet.decommission_customer('C260')")
        assert active(hub, "silent_meter") == []
