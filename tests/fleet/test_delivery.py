"""Whatever happens on the way, site and hub end with the same rows and the same kWh."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from tests.fleet.support import START, Relay, as_service, contents, ingest, readings
from tests.support.db import Db
from tests.support.system import eventually, free_port


def test_30000_rows_of_one_transaction_all_arrive(fleet):
    fleet.drain()
    ingest(fleet.site, readings(15_000) + readings(15_000, "m2"))
    assert fleet.link["backlog_measurements"] == 30_000

    done = fleet.cli("push", "--once")

    assert done.returncode == 0, done.stderr
    assert "30,000 measurements" in done.stdout
    fleet.assert_same(30_000)
    query = "select sum(rows_duplicate), sum(rows_rejected) from fleet.ingest_events"
    assert fleet.hub.row(query) == (0, 0)
    kwh = fleet.hub.value("select sum(kwh_imported) from fleet.daily_per_customer")
    assert kwh == pytest.approx(2 * 14_999 / 60)


@pytest.mark.parametrize("linked_first", [True, False])
def test_a_slow_transaction_arrives_after_newer_rows(fleet, linked_first):
    ingest(fleet.site, readings(10))
    if linked_first:
        fleet.drain()
    with Db(fleet.site.url) as slow, slow.conn.transaction():
        ingest(slow, readings(50, first=10))
        slow.execute("select metering.add_device('default', 'Plant', 'm3')")
        ingest(slow, readings(5, "m3"))
        ingest(fleet.site, readings(70, "m2"))
        fleet.drain()
        assert fleet.hub_rows == 80
    fleet.drain()
    fleet.assert_same(135)


def test_a_six_hour_backfill_arrives_and_shows_as_a_spread(fleet):
    ingest(fleet.site, readings(60) + readings(60, first=421))
    fleet.drain()
    ingest(fleet.site, readings(361, first=60))
    fleet.drain()
    fleet.assert_same(481)
    query = "select last_batch_rows, last_batch_spread from fleet.customers"
    assert fleet.hub.row(query) == (361, timedelta(hours=6))


def test_a_hub_killed_between_its_commit_and_its_reply(fleet, spawn):
    port = free_port()

    def serve():
        return spawn("serve", "--port", port, DATABASE_URL=as_service(fleet.hub)).wait_for()

    hub = serve()
    with Relay(f"http://127.0.0.1:{port}/api/fleet/ingest") as relay:

        def die_after_commit(seen):
            if seen.kind == "measurements":
                relay.forward(seen)
                hub.kill()
                return None, None, None
            return None

        fleet = fleet.via(relay.url)
        ingest(fleet.site, readings(500))
        relay.meddle = die_after_commit
        assert fleet.cli("push", "--once").returncode == 1
        assert (fleet.hub_rows, fleet.link["backlog_measurements"]) == (500, 500)

        serve()
        relay.behave()
        fleet.drain()
    fleet.assert_same(500)
    assert fleet.hub.value("select sum(rows_duplicate) from fleet.ingest_events") == 500


def test_a_pusher_killed_in_flight_loses_nothing(fleet, relay, spawn):
    killed = threading.Event()
    relay.meddle = lambda seen: killed.wait(60) and (None, None, None)
    ingest(fleet.site, readings(300))
    pusher = spawn("push", WAYPOST_FLEET_BATCH_SIZE=100, **fleet.env)
    eventually(lambda: relay.seen)
    pusher.kill()
    killed.set()
    relay.behave()
    fleet.drain()
    fleet.assert_same(300)


def test_a_hanging_hub_holds_no_transaction_and_no_lock(fleet, relay):
    released = threading.Event()
    relay.meddle = lambda seen: released.wait(60) and None
    ingest(fleet.site, readings(10))
    busy = (
        "select from pg_stat_activity where datname = current_database()"
        " and application_name = 'waypost push' and xact_start is not null"
    )
    with ThreadPoolExecutor() as pool:
        draining = pool.submit(fleet.drain)
        eventually(lambda: relay.seen and not fleet.site.rows(busy))
        fleet.site.execute("set lock_timeout = '1s'")
        assert ingest(fleet.site, readings(10, first=10)) == (10, 0, 0)
        fleet.site.execute("select metering.update_device('default', 'm1', name => 'Oven')")
        fleet.site.drain()
        released.set()
        draining.result()
    fleet.assert_same(20)


def test_two_pushers_beside_an_ingest_and_a_worker(fleet):
    fleet = fleet.having(batch_size=70)
    rows = readings(1000) + readings(1000, "m2")
    random.Random(1).shuffle(rows)
    ingest(fleet.site, rows[:1000])
    with ThreadPoolExecutor() as pool:
        pushers = [pool.submit(fleet.drain) for _ in range(2)]
        for at in range(1000, 2000, 100):
            ingest(fleet.site, rows[at : at + 100])
            fleet.site.execute(
                "select metering.update_site('default', 'Plant', address => %s)", str(at)
            )
            fleet.site.value("select core.work('queues')")
        for pusher in pushers:
            pusher.result()
    fleet.drain()
    fleet.assert_same(2000)
    assert fleet.link["dead_letters"] == 0


def test_nothing_is_queued_until_push_is_on_and_then_history_goes_cold_or_hot(fleet):
    ingest(fleet.site, readings(3000))
    assert fleet.site.value("select metering.compress('0')") == 3000
    ingest(fleet.site, readings(100, "m2"))
    assert fleet.site.value("select sum(messages) from core.list_queues()") == 0
    assert fleet.site.rows("select from fleet.outbox") == []
    fleet.having(gzip=True).drain()
    fleet.assert_same(3100)


def test_every_field_and_rule_travels(fleet):
    fleet.drain()
    fleet.site.execute(
        "select metering.add_device('default', 'Plant', %s, 'Kühler', 'a\\b', 1000, '20 minutes')",
        odd := '"device_id": \\ é',
    )
    values = {"reactive_power_kvar": 0.1 + 0.2, "apparent_power_kva": 1e-300, "power_factor": -1}
    values |= {"voltage_v": 230.00000000000003, "frequency_hz": 5e22, "energy_exported_kwh": 0}
    values |= {"source": odd, "device": odd}
    moments = [START + timedelta(minutes=15 * n, microseconds=n) for n in range(4)]
    registers = zip(moments, (990, 999, 5, 12), strict=True)
    ingest(fleet.site, [values | {"time": t, "energy_imported_kwh": v} for t, v in registers])
    interval = {"interval_imported_kwh": 2, "interval_exported_kwh": 1, "interval_seconds": 900}
    ingest(fleet.site, [{"device": "m1", "time": START} | interval])
    fleet.drain()
    ingest(fleet.site, [{"device": "m1", "time": START, "voltage_v": 231}])
    fleet.site.execute(
        "select metering.update_site('default', 'Plant', time_zone => 'Asia/Kolkata')"
    )
    fleet.drain()
    fleet.assert_same(5)
    assert fleet.compare().differences == []


def test_meters_may_swap_their_ids(fleet):
    fleet.drain()
    for old, new in (("m1", "x"), ("m2", "m1"), ("x", "m2")):
        fleet.site.execute(
            "select metering.update_device('default', %s, new_device => %s)", old, new
        )
    fleet.drain()
    fleet.assert_same(0)


def test_only_the_linked_tenant_leaves_the_site(fleet):
    fleet.drain()
    fleet.site.execute("select core.create_tenant('other')")
    fleet.site.execute("select metering.add_site('other', 'Yard')")
    fleet.site.execute("select metering.add_device('other', 'Yard', 'm1')")
    ingest(fleet.site, readings(10), "other")
    fleet.site.drain()
    assert fleet.site.rows("select from fleet.outbox") == []
    fleet.drain()
    fleet.assert_same(0)


def test_another_customer_s_token_gets_the_history_and_a_rotated_one_does_not(fleet):
    ingest(fleet.site, readings(40))
    fleet.drain()
    rotated = fleet.hub.value("select fleet.rotate_token('ABC0001')")
    assert fleet.having(token=rotated).drain().sent["measurements"] == 0
    fleet.having(token=fleet.hub.value("select fleet.register_customer('NEW', 'New')")).drain()
    assert contents(fleet.hub, "NEW") == contents(fleet.site, "default")


@pytest.mark.parametrize("how", ["unlinked", "abandoned"])
def test_an_outbox_stops_growing_and_linking_again_catches_up(fleet, how):
    fleet.drain()
    ingest(fleet.site, readings(10))
    if how == "unlinked":
        assert "Unlinked" in fleet.cli("fleet", "unlink").stdout
    else:
        fleet.site.execute("update fleet.link set pusher_seen_at = now() - interval '31 days'")
    fleet.site.drain()
    ingest(fleet.site, readings(10, first=10))
    assert fleet.site.value("select sum(messages) from core.list_queues()") == 0
    assert fleet.site.rows("select from fleet.outbox") == []
    fleet.drain()
    fleet.assert_same(20)
