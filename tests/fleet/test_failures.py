"""The pusher's caps, and what it does about each answer."""

import json
import threading
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import pytest

from tests.fleet.support import MINUTE, ingest, readings
from tests.support.system import eventually, free_port
from waypost.errors import WaypostError


def minutes(wait):
    return round(wait / MINUTE)


def test_a_tick_sends_sites_then_meters_then_three_batches(fleet, relay):
    fleet.site.execute("select metering.add_site('default', 'Yard')")
    fleet.site.execute("select metering.add_device('default', 'Yard', 'm3')")
    ingest(fleet.site, readings(450, "m3"))
    fleet = fleet.having(batch_size=100)

    assert fleet.tick().ending == "behind"
    assert relay.kinds == ["sites", "devices", "measurements", "measurements", "measurements"]
    assert [len(seen.rows) for seen in relay.seen] == [1, 1, 100, 100, 100]
    assert datetime.fromisoformat(relay.seen[-1].headers["x-push-cursor"]).tzinfo
    assert fleet.link["backlog_measurements"] == 150
    assert fleet.tick().ending == "idle"
    fleet.assert_same(450)


def test_a_backlog_leaves_in_time_order(fleet, relay):
    for first in range(0, 200, 10):
        ingest(fleet.site, readings(10, first=first))
    fleet.having(batch_size=15).drain()
    times = [row["time"] for seen in relay.seen for row in seen.rows]
    assert times == sorted(times)
    fleet.assert_same(200)


def test_no_body_is_over_the_byte_cap(fleet, relay):
    for n in range(12):
        fleet.site.execute("select metering.add_device('default', 'Plant', %s)", f"é{n}")
    ingest(fleet.site, readings(100))
    wide = {"source": "é" * 50, "voltage_v": 1 / 3, "frequency_hz": 1 / 7}
    ingest(fleet.site, [row | wide for row in readings(50, "m2")])
    fleet.having(batch_max_bytes=2000).drain()
    assert 1700 < max(len(seen.body) for seen in relay.seen) <= 2000
    fleet.assert_same(150)


def test_a_site_that_is_behind_does_not_wait_for_its_interval(fleet, spawn):
    ingest(fleet.site, readings(200))
    settings = {"WAYPOST_FLEET_INTERVAL_SECONDS": 3600, "WAYPOST_FLEET_BATCH_SIZE": 40}
    pusher = spawn("push", **settings, **fleet.env).wait_for()
    eventually(lambda: fleet.hub_rows == 200 and fleet.link["backlog_measurements"] == 0)
    fleet.assert_same(200)
    assert fleet.link["pusher_running"]
    assert pusher.stop() == 0
    assert not fleet.link["pusher_running"]
    assert fleet.config.token not in pusher.output


def test_failures_back_off_and_success_resets(fleet, relay):
    ingest(fleet.site, readings(10))
    waits = []
    for status in (500, 502, 503, 504, 500, 500):
        relay.answer(status)
        fleet.end_wait()
        assert fleet.tick().ending == "failing"
        fleet.tick()
        waits.append(minutes(fleet.link["wait"]))
    assert waits == [1, 2, 5, 10, 30, 30]
    assert len(relay.seen) == fleet.link["consecutive_failures"] == 6

    relay.behave()
    fleet.end_wait()
    fleet.tick()
    assert (fleet.link["state"], fleet.link["consecutive_failures"]) == ("up", 0)
    fleet.assert_same(10)


def test_no_answer_but_a_receipt_clears_rows(fleet, relay):
    ingest(fleet.site, readings(3))
    for answer in (
        (200, {}, b"<html>Sign in to the Wi-Fi\0\xff"),
        (200, {}, b'{"accepted": "3", "rejected": 0}'),
        (200, {}, b"[]"),
        (204, {}, b""),
        (307, {"Location": relay.hub_url}, b""),
        (400, {}, b""),
        (404, {}, b""),
        (413, {}, b""),
        (None, None, None),
    ):
        relay.answer(*answer)
        with pytest.raises(WaypostError, match="Nothing is lost"):
            fleet.drain()
        assert (fleet.link["state"], fleet.link["backlog_measurements"]) == ("failing", 3)
    relay.behave()
    fleet.drain()
    fleet.assert_same(3)


def test_a_timeout_and_a_closed_port_back_off(fleet, relay):
    ingest(fleet.site, readings(10))
    released = threading.Event()
    relay.meddle = lambda seen: released.wait(60) and (None, None, None)
    assert "did not answer" in fleet.having(timeout=0.2).tick().error
    assert minutes(fleet.link["wait"]) == 1
    released.set()

    done = fleet.via(f"http://127.0.0.1:{free_port()}/api/fleet/ingest").cli("push", "--once")
    assert done.returncode == 1
    assert "cannot be reached" in done.stderr
    relay.behave()
    fleet.drain()
    fleet.assert_same(10)


def test_401_stops_the_link_and_shows(fleet, relay, spawn):
    ingest(fleet.site, readings(10))
    fleet.hub.execute("select fleet.disable_customer('ABC0001')")
    pusher = spawn("push", WAYPOST_FLEET_INTERVAL_SECONDS=0.05, **fleet.env)
    pusher.wait_for('"level": "error"')
    seen_at = fleet.link["pusher_seen_at"]
    eventually(lambda: fleet.link["pusher_seen_at"] > seen_at + timedelta(seconds=0.3))
    pusher.stop()
    assert len(relay.seen) == 1
    assert "unauthorized" in fleet.cli("fleet", "status").stdout

    fleet.hub.execute("select fleet.enable_customer('ABC0001')")
    fleet.drain()
    fleet.assert_same(10)


def test_413_halves_the_batch(fleet, relay):
    fleet.hub.execute("select core.set_setting('ABC0001', 'fleet.max_batch_rows', '100')")
    ingest(fleet.site, readings(400))
    assert fleet.tick().ending == "behind"
    assert [len(seen.rows) for seen in relay.seen] == [400, 200, 100, 100, 100]
    assert fleet.link["consecutive_failures"] == 0
    fleet.tick()
    fleet.assert_same(400)


def test_429_waits_as_asked_or_a_minute(fleet, relay):
    ingest(fleet.site, readings(10))
    date = format_datetime(datetime.now(UTC) + 7 * MINUTE, usegmt=True)
    for header, wait in (("180", 3), (date, 7), ("soon", 1), (None, 1), ("9" * 30, 1440)):
        relay.answer(429, header and {"Retry-After": header})
        fleet.end_wait()
        assert fleet.tick().ending == "throttled"
        assert minutes(fleet.link["wait"]) == wait
    fleet.tick()
    assert len(relay.seen) == 5

    relay.behave()
    relay.meddle = lambda seen: len(relay.seen) == 1 and (429, {"Retry-After": "1"}, b"")
    fleet.drain()
    fleet.assert_same(10)


def test_rejected_measurements_send_sites_and_meters_again_first(fleet, relay):
    fleet.hub.execute("delete from metering.site")
    fleet.site.execute("select core.set_setting(null, 'fleet.push.retry_delay', '0')")
    ingest(fleet.site, readings(10))
    fleet.tick()
    assert relay.kinds == ["measurements"]
    assert "unknown_device" in fleet.link["last_error"]
    fleet.tick()
    assert relay.kinds == ["measurements", "sites", "devices", "measurements"]
    fleet.assert_same(10)


def test_a_row_that_keeps_being_rejected_is_a_dead_letter_and_blocks_nothing(fleet, relay):
    earliest = "select core.set_setting('ABC0001', 'core.earliest_time', %s)"
    fleet.hub.execute(earliest, "2024-03-30 00:01+00")
    ingest(fleet.site, readings(100))
    fleet.tick()
    ingest(fleet.site, readings(10, first=100))
    fleet.tick()
    assert (fleet.hub_rows, fleet.link["backlog_measurements"]) == (109, 1)

    done = fleet.cli("push", "--once")
    assert done.returncode == 1
    assert "dead-letters" in done.stderr
    assert sum(b"T00:00:00" in seen.body for seen in relay.seen) == 5
    (letter,) = fleet.site.dicts("select * from core.dead_letters")
    assert (letter["attempts"], letter["state"]) == (5, "dead")
    assert letter["last_error"].startswith("implausible_time")
    assert letter["payload"]["energy_imported_kwh"] == 100
    assert fleet.drain().given_up == 0

    fleet.hub.execute(earliest, None)
    fleet.site.execute("select core.retry_dead_letters('default')")
    fleet.site.drain()
    fleet.drain()
    fleet.assert_same(110)
    assert fleet.link["dead_letters"] == 0


def test_a_meter_that_keeps_being_rejected_blocks_no_other(fleet, relay):
    def reject_m3(seen):
        rows = [row for row in seen.rows if row.get("external_id") != "m3"]
        errors = [{"row": n, "reason": "no"} for n, row in enumerate(seen.rows) if row not in rows]
        receipt = {"accepted": len(rows), "rejected": 1, "errors": errors}
        _, headers, _ = relay.forward(type(seen)(seen.headers | {"content-length": "2"}, b"[]"))
        return errors and (200, headers, json.dumps(receipt).encode())

    relay.meddle = reject_m3
    fleet.site.execute("select metering.add_device('default', 'Plant', 'm3')")
    ingest(fleet.site, readings(5) + readings(2, "m3"))
    assert fleet.drain().given_up == 3
    assert fleet.hub_rows == 5

    relay.behave()
    fleet.site.execute("select core.retry_dead_letters('default')")
    fleet.site.drain()
    fleet.drain()
    fleet.assert_same(7)


def test_rejections_that_name_no_row_clear_none(fleet, relay):
    ingest(fleet.site, readings(10))
    relay.answer(200, body=b'{"accepted": 9, "rejected": 1, "errors": [{"row": 99}]}')
    fleet.tick()
    assert fleet.link["backlog_measurements"] == 10
    relay.behave()
    fleet.drain()
    fleet.assert_same(10)
