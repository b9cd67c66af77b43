"""The hardening checklist: repeats, races, kills, retries and size, on real processes."""

import json
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from tests.shipments.site import at, lines
from tests.support.system import SAMPLES, eventually

A = "AA01"
BASKETS = [f"BB{number:04X}" for number in range(200)]


def message(device, epc, time):
    return f"waypost/default/reads/{device}", json.dumps({"epc": epc, "time": time.isoformat()})


def received(db):
    return db.value("select coalesce(sum(accepted + duplicates), 0) from core.ingest_totals")


@contextmanager
def blocked_at(table, db, connect):
    """Writers of a table stall. Yields a way to wait until one has."""
    holder = connect()
    with holder.conn.transaction():
        holder.execute(f"lock table {table} in share mode")
        waiting = "select from pg_locks where not granted and relation = %s::regclass"
        yield lambda: eventually(lambda: db.rows(waiting, table))


def test_the_same_read_over_mqtt_twice_makes_one_basket(site, db, spawn, service_url, mosquitto):
    spawn("listen", DATABASE_URL=service_url, MQTT_URL=mosquitto.url).wait_for()
    label = json.dumps({"image": "1.jpg", "time": at(0).isoformat(), "oblpn": "S1"})
    mosquitto.publish([message("gantry", A, at(0)), ("waypost/default/cameras/cam", label)] * 2)
    eventually(lambda: received(db) == 4)
    db.drain()
    assert site.view("tracking.assets", "epc") == [A]
    assert site.view("iot.camera_reads", "image") == ["1.jpg"]
    assert site.trips("epc, oblpn") == [(A, "S1")]


def test_a_replay_while_mqtt_is_processing_makes_no_duplicates(
    site, db, connect, spawn, service_url, mosquitto
):
    spawn("listen", DATABASE_URL=service_url, MQTT_URL=mosquitto.url).wait_for()
    done = threading.Event()

    def repeat(connection, query):
        while not done.wait(0.01):
            connection.execute(query)

    queries = ["select core.work()", "select tracking.replay('default')"]
    with ThreadPoolExecutor() as pool:
        runs = [pool.submit(repeat, connect(), query) for query in queries]
        try:
            for device, time in [("out", at(2)), ("in", at(20))]:
                mosquitto.publish([message(device, epc, time) for epc in BASKETS])
            eventually(lambda: received(db) == 400)
        finally:
            done.set()
    assert [run.result() for run in runs] == [None, None]
    db.drain()
    assert site.view("tracking.movements", "epc") == site.trips("epc") == BASKETS
    assert site.view("tracking.cycle_times", "returned") == [200]


def test_a_worker_killed_before_its_commit_counts_nothing_twice(
    site, db, connect, spawn, service_url
):
    site.read("out", at(2), *BASKETS)
    returns = [{"epc": epc, "time": at(20)} for epc in BASKETS]
    db.execute("select iot.ingest_tag_reads('default', 'in', %s)", returns)
    with blocked_at("tracking.cycle_day", db, connect) as stalled:
        worker = spawn("work", DATABASE_URL=service_url)
        stalled()
        worker.kill()
    eventually(lambda: db.drain() == 0 and site.trips() == ["returned"] * 200)
    assert site.view("tracking.cycle_times", "returned") == [200]
    assert site.exceptions() == []


def test_the_same_move_twice_in_five_minutes_is_one_movement(site):
    for minutes, device in enumerate(["gantry", "out", "gantry", "out"], start=3):
        site.read(device, at(0, minutes), A)
    assert site.view("tracking.movements", "from_location, to_location") == [("Gantry", "Door 1")]
    assert site.trips("state, shipped_at") == [("shipped", at(0, 6)), ("unpacked", None)]


def test_a_watcher_killed_halfway_through_a_file_takes_it_once(
    site, db, connect, spawn, cli, service_url, tmp_path
):
    (tmp_path / "loads.json").write_bytes((SAMPLES / "manifests/loads.json").read_bytes())
    with blocked_at("iot.listing", db, connect) as stalled:
        watcher = spawn("watch", tmp_path, "--settle", 0, DATABASE_URL=service_url)
        stalled()
        watcher.kill()
    db.drain()
    assert site.view("iot.files", "name") == site.loads() == []
    assert cli("watch", tmp_path, "--settle", 0, "--once").returncode == 0
    db.drain()
    assert site.view("iot.files", "accepted") == [3]
    assert site.loads("stacks_expected") == [1, 2]


def test_an_unknown_oblpn_is_retried_to_the_bound_and_then_dead_lettered(site):
    site.set("tracking.shipments.retry_delay", "0")
    site.set("tracking.shipments.max_attempts", "3")
    image = site.label("S1", at(0))
    site.db.drain()

    def letters():
        rows = site.dead_letters("entity_type, entity_id, state, attempts, last_error")
        return [(*row[:4], row[4].partition(":")[0]) for row in rows]

    assert letters() == [("camera_read", image, "dead", 3, "missing_stack")]
    site.manifest(lines("L1", at(2), "S1"))
    assert letters() == [("camera_read", image, "dead", 3, "no_baskets")]
    site.read("gantry", at(0), A)
    assert letters() == []
    assert site.loads() == ["packed"]


def rows_visited(db):
    """Work off what is queued, and count the rows that it took from each table and index."""
    count = """
        select relname, pg_stat_get_xact_tuples_returned(oid) from pg_class
        where relnamespace in ('iot'::regnamespace, 'tracking'::regnamespace)
    """
    with db.conn.transaction():
        before = Counter(dict(db.rows(count)))
        while db.value("select core.work('queues')"):
            pass
        return Counter(dict(db.rows(count))) - before


def test_pending_work_is_found_by_index_among_a_million_reads(site, db):
    """The plans are first made while the tables are nearly empty, and nothing is analyzed."""
    for table in ("iot.tag_read", "tracking.trip", "tracking.label", "tracking.stack"):
        db.execute(f"alter table {table} set (autovacuum_enabled = false)")

    def round_trip(day, baskets):
        send = "select iot.ingest_tag_reads('default', %s, %s)"
        times = {epc: at(24 * day, seconds=70 * n) for n, epc in enumerate(baskets)}
        labels = [{"image": f"{day}{e}", "oblpn": e, "time": time} for e, time in times.items()]
        rows = lines("L1", at(24 * day + 15), *baskets)
        db.execute("select iot.ingest_manifest('default', 'f', %s)", rows)
        db.execute("select iot.ingest_camera_reads('default', 'cam', %s)", labels)
        db.execute(send, "gantry", [{"epc": e, "time": time} for e, time in times.items()])
        visited = rows_visited(db)
        for device, hour in [("out", 15), ("in", 20)]:
            db.execute(send, device, [{"epc": e, "time": at(24 * day + hour)} for e in baskets])
            visited += rows_visited(db)
        return visited

    round_trip(0, [A])
    for day in range(1, 11):
        round_trip(day, BASKETS)
    db.execute("""
        insert into iot.tag_read (tenant_id, device_id, read_at, received_at, antenna, epc)
        select 1, 1, to_timestamp(1.7e9 + n), now(), 1, 'AA01' from generate_series(1, 1000000) n
    """)
    assert {name: rows for name, rows in round_trip(20, [A]).items() if rows > 250} == {}
    assert site.loads() == ["returned"] * 12


def test_the_device_map_is_configuration(site, cli):
    site.read("fdfb45", at(2), A)
    assert site.trips() == []
    assert cli("readers", "map", "fdfb45", "Door 173").returncode == 0
    assert cli("locations", "role", "Door 173", "shipping").returncode == 0
    site.db.drain()
    assert site.view("tracking.assets", "location") == ["Door 173"]
    assert site.trips() == ["shipped"]
