"""A backlog drained to a hub over HTTP, a flood beside a small push, and a hub's pages."""

import json
import statistics
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import httpx
import psutil

from bench import _fleet as load
from bench._harness import Bench, seconds
from tests.support.processes import Process
from tests.support.system import free_port
from waypost.postgres.database import Connection, connect, value

ROUNDS = 3


@dataclass
class Hub:
    db: Connection
    ingest_url: str

    def register(self, code: str) -> str:
        return str(value(self.db.execute("select fleet.register_customer(%s, %s)", [code, code])))


@contextmanager
def _hub(bench: Bench) -> Iterator[Hub]:
    port = free_port()
    with (
        bench.database("hub") as url,
        connect(url, "bench") as db,
        Process("serve", "--port", port, DATABASE_URL=url) as serving,
    ):
        serving.wait_for()
        db.execute("select core.work()")
        yield Hub(db, f"http://127.0.0.1:{port}/api/fleet/ingest")


def _push_once(url: str, hub: Hub, token: str) -> tuple[float, float]:
    """The seconds that `waypost push --once` takes, its start included, and its peak MB."""
    settings = {"WAYPOST_FLEET_URL": hub.ingest_url, "WAYPOST_FLEET_TOKEN": token}
    began, peak = time.perf_counter(), 0
    with Process("push", "--once", DATABASE_URL=url, **settings) as pusher:
        process = psutil.Process(pusher.popen.pid)
        while pusher.popen.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
        assert pusher.popen.returncode == 0, pusher.output
    return time.perf_counter() - began, peak / 1e6


def _drain(bench: Bench, hub: Hub) -> None:
    """Each round stores the same rows at a site with push off and at one with it on."""
    batches, token = bench.size(80, 10), hub.register("drained")
    with (
        bench.database() as off_url,
        bench.database() as on_url,
        connect(off_url, "bench") as off,
        connect(on_url, "bench") as on,
    ):
        load.add_meters(off)
        load.add_meters(on)
        _push_once(on_url, hub, token)
        rounds = []
        for number in range(ROUNDS):
            bodies = [load.batch(n) for n in range(number * batches, (number + 1) * batches)]
            bench.checkpoint()
            local, queueing = (seconds(partial(load.ingest, db, bodies)) for db in (off, on))
            rounds.append((local, queueing, *_push_once(on_url, hub, token)))
        rows = batches * load.BATCH
        stored = "select count(*) from fleet.power_measurements"
        assert value(hub.db.execute(stored)) == ROUNDS * rows

        local, queueing, drain, peak = map(statistics.median, zip(*rounds, strict=True))
        against = "metering.ingest with push off"
        bench.ratio(
            f"draining {rows:,} rows", rows / drain, rows / local, "rows/s", against, ">= 0.5"
        )
        bench.ratio("local ingest with push on", rows / queueing, rows / local, "rows/s", against)
        bench.figure("the pusher's peak memory", peak, "MB", "<= 150")

        history, peak = _push_once(off_url, hub, hub.register("late"))
        work = f"sending a history of {ROUNDS * rows:,} rows"
        bench.ratio(work, ROUNDS * rows / history, rows / local, "rows/s", against, ">= 0.5")
        bench.figure("the pusher's peak memory for that", peak, "MB", "<= 150")


def _post(http: httpx.Client, hub: Hub, token: str, kind: str, body: str) -> int:
    headers = {"X-Customer-Token": token, "X-Batch-Type": kind, "X-Field-Names": "snake_case"}
    return http.post(hub.ingest_url, headers=headers, content=body).status_code


def _flood(bench: Bench, hub: Hub) -> None:
    """Sixteen connections of one customer send full batches without pause."""
    loud, quiet = hub.register("loud"), hub.register("quiet")
    pushes, over = bench.size(100, 20), threading.Event()
    bodies = [load.batch(n, by_uuid=True) for n in range(16)]
    with httpx.Client(trust_env=False, timeout=120) as http, ThreadPoolExecutor(16) as pool:
        for token in (loud, quiet):
            for kind, rows in load.catalog().items():
                assert _post(http, hub, token, kind, json.dumps(rows)) == 200

        def small_pushes(first: int) -> list[float]:
            def push(body: str) -> None:
                assert _post(http, hub, quiet, "measurements", body) == 200

            small = [load.batch(n, by_uuid=True, steps=1) for n in range(first, first + pushes)]
            return sorted(1000 * seconds(partial(push, body)) for body in small)

        def flood(body: str) -> None:
            while not over.is_set():
                assert _post(http, hub, loud, "measurements", body) in (200, 429)

        alone = small_pushes(0)
        floods = [pool.submit(flood, body) for body in bodies]
        try:
            time.sleep(0.5)
            beside = small_pushes(pushes)
        finally:
            over.set()
        for each in floods:
            each.result()
    for name, at in (("median", pushes // 2), ("95th percentile", pushes * 95 // 100)):
        work = f"a push of {load.METERS} rows beside a flood, {name}"
        bench.ratio(work, beside[at], alone[at], "ms", "on an idle hub")


def _pages(bench: Bench) -> None:
    queries = {
        "a page of 50 customers": "select * from fleet.list_customers(page_size => 50)",
        "a search": "select * from fleet.list_customers('C77', page_size => 50)",
        "a customer's events": "select * from fleet.list_ingest_events('C77')",
        "the headline figures": "select * from fleet.overview",
        "the lag chart": "select * from fleet.hourly_lag",
    }
    few, many = 100, bench.size(10_000, 1000)
    with bench.database("hub") as url, connect(url, "bench") as db:
        times = []
        for first, last in ((1, few), (few + 1, many)):
            load.add_customers(db, first, last)
            counting = seconds(partial(db.execute, "select fleet._keep_headline()"), 3)
            times.append(
                [1000 * seconds(partial(db.execute, q.encode()), 5) for q in queries.values()]
            )
    for work, small, large in zip(queries, *times, strict=True):
        target = "<= 3" * ("headline" in work)
        bench.ratio(f"{work} of {many:,} customers", large, small, "ms", f"of {few}", target)
    bench.figure("the worker's count for that headline, every 20 seconds", 1000 * counting, "ms")


def run(bench: Bench) -> None:
    with _hub(bench) as hub:
        _drain(bench, hub)
        _flood(bench, hub)
    _pages(bench)
