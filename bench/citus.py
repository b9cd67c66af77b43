"""A hub of 10,000 customers before and after --distribute: whose CPU a push takes.

It needs WAYPOST_TEST_CITUS_URL, a cluster on this machine. CPU time is that of each server's
processes, so it does not depend on the nodes having cores of their own.
"""

import json
import math
import os
import random
import uuid
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial

import psutil

from bench._harness import Bench, seconds
from tests.support.citus import Cluster
from waypost.database import Connection, connect, value
from waypost.migrate import migrate

METERS = 4
BACKLOG = 5000
BUSY = 0.6
# Customers, meters of each, and seconds between a meter's readings. Each pushes once a minute.
FLEETS = [(1_000, 4, 60), (10_000, 4, 60), (10_000, 50, 10), (100_000, 4, 60)]
PAGES = {
    "one customer's days": "select * from metering.daily where tenant = 'C00001'",
    "a page of customers": "select * from fleet.list_customers()",
    "the fleet's headline": "select * from fleet.overview",
}


@dataclass(frozen=True)
class Cost:
    """Milliseconds of CPU."""

    coordinator: float
    workers: float


class Customers:
    """Registered customers, who push the next readings of their meters."""

    def __init__(self, db: Connection, count: int) -> None:
        self.db = db
        self.tokens: list[str] = []
        self.sent: Counter[int] = Counter()
        self.start = datetime.now(UTC) - timedelta(days=2)
        for first in range(0, count, 100):
            with db.transaction():
                self.tokens += [self._register(n) for n in range(first, first + 100)]
        db.execute("analyze")

    def _register(self, n: int) -> str:
        code = f"C{n:05}"
        token = str(value(self.db.execute("select fleet.register_customer(%s, 'x')", [code])))
        site = str(uuid.UUID(int=0))
        self._post(token, "sites", [{"id": site, "name": "Plant"}])
        meters = [{"id": str(uuid.UUID(int=m)), "site_id": site} for m in range(METERS)]
        self._post(token, "devices", meters)
        return token

    def _post(
        self, token: str, kind: str, rows: list[dict[str, object]] | list[dict[str, str]]
    ) -> None:
        body = json.dumps(rows, separators=(",", ":")).encode()
        query = "select status from fleet._admit_request(%s, %s)"
        assert value(self.db.execute(query, [token, kind])) == 200
        query = "select accepted - duplicates from fleet.ingest(%s, %s, %b, snake_case => true)"
        assert value(self.db.execute(query, [token, kind, body])) == len(rows)

    def push(self, customer: int, rows: int) -> None:
        first = self.sent[customer]
        self.sent[customer] += rows // METERS
        readings: list[dict[str, object]] = [
            {
                "device_id": str(uuid.UUID(int=meter)),
                "time": (self.start + timedelta(minutes=n)).isoformat(),
                "active_power_kw": round(3 + math.sin(n), 3),
                "voltage_v": round(230 + math.cos(n), 1),
                "energy_imported_kwh": round(100 + n / 20, 3),
            }
            for meter in range(METERS)
            for n in range(first, self.sent[customer])
        ]
        self._post(self.tokens[customer], "measurements", readings)


def _postmaster(cluster: Cluster, node: tuple[str, int]) -> psutil.Process:
    with cluster.admin(node=node) as admin:
        return psutil.Process(psutil.Process(admin.value("select pg_backend_pid()")).ppid())


def _cpu_ms(postmaster: psutil.Process) -> float:
    """Of a server's living processes, and of those that have ended."""
    total = 0.0
    for process in [postmaster, *postmaster.children()]:
        with suppress(psutil.NoSuchProcess):
            total += sum(process.cpu_times()[:4])
    return total * 1000


def _cost(servers: list[psutil.Process], fleet: Customers, who: list[int], rows: int) -> Cost:
    """Of one push. The first few warm the caches, and do not count."""
    for customer in who[: len(who) // 5]:
        fleet.push(customer, rows)
    before = [_cpu_ms(server) for server in servers]
    for customer in who:
        fleet.push(customer, rows)
    coordinator, *workers = (_cpu_ms(s) - was for s, was in zip(servers, before, strict=True))
    return Cost(coordinator / len(who), sum(workers) / len(who))


def _measure(
    bench: Bench, servers: list[psutil.Process], fleet: Customers, seed: int
) -> tuple[Cost, Cost, list[float]]:
    """The cost of a small push and of a backlog's, and the milliseconds that each page takes."""
    sample = partial(random.Random(seed).sample, range(len(fleet.tokens)))
    small = _cost(servers, fleet, sample(bench.size(500, 50)), METERS)
    large = _cost(servers, fleet, sample(bench.size(30, 5)), BACKLOG)
    pages = [1000 * seconds(partial(fleet.db.execute, query), 3) for query in PAGES.values()]
    return small, large, pages


def _project(bench: Bench, alone: list[Cost], small: Cost, large: Cost) -> None:
    """Cores for other fleets, if a push costs a fixed part and a part for each row."""

    def cores(of_small: float, of_large: float, customers: int, rows: int) -> float:
        per_row = (of_large - of_small) / (BACKLOG - METERS)
        return customers / 60 * (of_small + per_row * (rows - METERS)) / 1000 / BUSY

    for customers, meters, step in FLEETS:
        rows = meters * 60 // step
        coordinator = cores(small.coordinator, large.coordinator, customers, rows)
        workers = cores(small.workers, large.workers, customers, rows)
        one = cores(alone[0].coordinator, alone[1].coordinator, customers, rows)
        bench.note(
            f"projected cores, {BUSY:.0%} busy, for {customers:,} customers x {rows} rows a minute:"
            f" one server {one:.1f}; coordinator {coordinator:.1f}, workers {workers:.1f}"
        )


def run(bench: Bench) -> None:
    if not (given := os.environ.get("WAYPOST_TEST_CITUS_URL")):
        bench.note("skipped: WAYPOST_TEST_CITUS_URL names no Citus cluster")
        return
    cluster = Cluster(given)
    servers = [_postmaster(cluster, node) for node in [cluster.coordinator, *cluster.workers]]
    with cluster.database(f"bench_{uuid.uuid4().hex[:8]}", shards=bench.size(32, 4)) as url:
        migrate(url, "hub")
        with connect(url, "bench") as db:
            fleet = Customers(db, bench.size(10_000, 100))
            *alone, pages_alone = _measure(bench, servers, fleet, seed=1)
            took = seconds(lambda: migrate(url, distribute=True))
            bench.figure(f"distributing {len(fleet.tokens):,} customers", took, "s")
            db.execute("analyze")
            small, large, pages = _measure(bench, servers, fleet, seed=2)

    for rows, cost, was in zip((METERS, BACKLOG), (small, large), alone, strict=True):
        for node, ms in (("coordinator", cost.coordinator), ("workers", cost.workers)):
            bench.ratio(
                f"CPU for a push of {rows} rows, {node}", ms, was.coordinator, "ms", "one server"
            )
    for name, ms, ms_alone in zip(PAGES, pages, pages_alone, strict=True):
        bench.ratio(name, ms, ms_alone, "ms", "one server")
    _project(bench, alone, small, large)
