"""Rounds of work: two workers against one, beside a locked tenant, and during a rebuild."""

import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from bench._harness import Bench, seconds
from bench._reads import BATCH, Workload, as_payloads, map_readers
from waypost.postgres.database import Connection, connect, value

TENANTS = [f"tenant-{number}" for number in range(4)]
ROUNDS = 3


def _queue(db: Connection, workload: Workload, batches: int) -> None:
    for device, payload in as_payloads(workload.take(batches)):
        for tenant in TENANTS:
            db.execute("select iot.ingest_tag_reads(%s, %s, %s::jsonb)", [tenant, device, payload])


def _drain(db: Connection) -> list[float]:
    """Work until idle, and return how long each round took."""
    rounds: list[float] = []
    while True:
        began = time.perf_counter()
        if not value(db.execute("select core.work('queues')")):
            return rounds
        rounds.append(time.perf_counter() - began)


def _drain_together(workers: list[Connection]) -> None:
    with ThreadPoolExecutor(len(workers)) as pool:
        list(pool.map(_drain, workers))


def run(bench: Bench) -> None:
    batches, workload = bench.size(40, 8), Workload(bench.size(10_000, 1_000))
    with bench.database() as url, connect(url, "bench") as db, connect(url, "bench") as other:
        for tenant in TENANTS:
            db.execute("select core.create_tenant(%s)", [tenant])
            map_readers(db, tenant)
        _queue(db, workload, batches)
        _drain_together([db, other])
        db.execute("vacuum analyze")

        rates: dict[int, list[float]] = {1: [], 2: []}
        for count in [1, 2] * ROUNDS:
            _queue(db, workload, batches)
            took = seconds(partial(_drain_together, [db, other][:count]))
            rates[count].append(len(TENANTS) * batches * BATCH / took)
        one, two = map(statistics.median, rates.values())
        bench.ratio("two workers, four tenants", two, one, "reads/s", "one worker", ">= 1.6")

        _queue(db, workload, 1)
        with other.transaction():
            other.execute("select core._lock('tracking.reads', core._tenant_id(%s))", TENANTS[:1])
            bench.figure("the others' work beside a locked tenant", 1000 * sum(_drain(db)), "ms")
        _drain(db)

        db.execute("select core.set_setting(%s, 'tracking.evidence_lead', '4')", TENANTS[:1])
        rounds = _drain(db)
        reads = ((2 * ROUNDS + 1) * batches + 1) * BATCH
        bench.figure(f"a rebuild of {reads:,} reads", reads / sum(rounds), "reads/s")
        bench.figure(f"the longest of its {len(rounds)} rounds", 1000 * max(rounds), "ms")
