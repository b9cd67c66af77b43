"""A hub of 10,000 customers before and after --distribute: whose CPU a push takes.

It needs WAYPOST_TEST_CITUS_URL, a cluster on this machine. CPU time is that of each server's
processes, so it does not depend on the nodes having cores of their own.
"""

import os
import statistics
import uuid
from dataclasses import dataclass
from functools import partial

import psutil

from bench import _fleet as load
from bench._harness import Bench, seconds
from bench._pushes import METERS, Customers, postmaster
from tests.support.citus import Cluster
from tests.support.db import Db
from waypost.postgres.database import connect
from waypost.postgres.migrate import migrate

BACKLOG = 5000
PAGES = {
    "one customer's days": "select * from metering.daily where tenant = 'C77'",
    "the same by metering.list_totals": "select * from metering.list_totals('C77', 'day')",
    "one customer's hours": "select * from metering.hourly where tenant = 'P7'",
    "a page of customers": "select * from fleet.list_customers()",
    "the fleet's headline": "select * from fleet.overview",
}


@dataclass(frozen=True)
class Measured:
    """Milliseconds: of CPU for a push, on the coordinator and on all workers; and for each page."""

    small: tuple[float, float]
    large: tuple[float, float]
    pages: list[float]


def _measure(bench: Bench, servers: list[psutil.Process], fleet: Customers, turn: int) -> Measured:
    def cost(rows: int, who: range | None = None) -> tuple[float, float]:
        coordinator, *workers = fleet.cost(http, servers, rows, who)
        return coordinator, sum(workers)

    fleet.db.execute("analyze")
    with fleet.served() as http:
        # The first rounds fill the caches of each connection and shard.
        rounds = [cost(METERS) for _ in range(6)][3:]
        count = bench.size(20, 5)
        large = cost(BACKLOG, range(turn * count, (turn + 1) * count))
    coordinator, workers = map(statistics.median, zip(*rounds, strict=True))
    fleet.db.execute("select fleet._keep_headline()")
    assert all(fleet.db.rows(query) for query in PAGES.values())
    pages = [1000 * seconds(partial(fleet.db.execute, query), 7) for query in PAGES.values()]
    return Measured((coordinator, workers), large, pages)


def run(bench: Bench) -> None:
    if not (given := os.environ.get("WAYPOST_TEST_CITUS_URL")):
        bench.note("skipped: WAYPOST_TEST_CITUS_URL names no Citus cluster")
        return
    cluster = Cluster(given)
    servers = []
    for node in [cluster.coordinator, *cluster.workers]:
        with cluster.admin(node=node) as admin:
            servers.append(postmaster(admin))
    pushing, count = bench.size(300, 50), bench.size(10_000, 200)
    with cluster.database(f"bench_{uuid.uuid4().hex[:8]}", shards=bench.size(32, 4)) as url:
        migrate(url, "hub")
        with Db(url) as db, connect(url, "bench") as loader:
            fleet = Customers(db, pushing)
            load.add_customers(loader, 1, count - pushing)
            alone = _measure(bench, servers, fleet, 0)
            took = seconds(lambda: migrate(url, distribute=True))
            bench.figure(f"distributing {count:,} customers", took, "s")
            spread = _measure(bench, servers, fleet, 1)

    for rows, costs, was, targets in (
        (METERS, spread.small, alone.small[0], ("<= 0.15", "<= 3")),
        (BACKLOG, spread.large, alone.large[0], ("", "")),
    ):
        for who, ms, target in zip(("coordinator", "workers"), costs, targets, strict=True):
            bench.ratio(
                f"CPU for a push of {rows} rows, {who}", ms, was, "ms", "one server", target
            )
    for name, ms, was in zip(PAGES, spread.pages, alone.pages, strict=True):
        bench.ratio(name, ms, was, "ms", "one server", "<= 5" * ("days" in name))
