"""Tag reads stored and tracked, in batches of 1,000."""

import random
import statistics
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from bench import _read_baselines as baselines
from bench._harness import Bench, seconds
from bench._reads import (
    BATCH,
    Batch,
    Workload,
    as_payloads,
    contested,
    map_readers,
    store_and_track,
    store_beside_worker,
)
from waypost.postgres.database import Connection, connect, value

ROUNDS = 5
Way = Callable[[Connection, list[tuple[str, str]]], None]


@contextmanager
def _filled(
    bench: Bench, workload: Workload, batches: int, ways: list[Way]
) -> Iterator[tuple[Connection, str]]:
    with bench.database() as url, connect(url, "bench") as db:
        db.execute(baselines.TABLES)
        map_readers(db)
        for _ in range(batches // 20):
            payloads = as_payloads(workload.take(20))
            for way in ways:
                way(db, payloads)
        db.execute("vacuum analyze")
        bench.checkpoint()
        yield db, url


def _rates(db: Connection, batches: list[Batch], ways: list[Way]) -> list[float]:
    """Each way's median rate. They take turns, so that a slow moment is not one's alone."""
    size = len(batches) // ROUNDS
    rounds = [as_payloads(batches[at * size : (at + 1) * size]) for at in range(ROUNDS)]
    times = [[seconds(partial(way, db, payloads)) for way in ways] for payloads in rounds]
    return [size * BATCH / statistics.median(column) for column in zip(*times, strict=True)]


def _with_late_reads(batches: list[Batch], laps: int) -> list[Batch]:
    """Each batch loses a tenth of its reads to the next batch of its reader, a lap or more on."""
    rng = random.Random(2)
    held: dict[str, list[Batch]] = {}
    result = []
    for number, (device, events) in enumerate(batches):
        rng.shuffle(events)
        waiting = held.setdefault(device, [])
        waiting.append(Batch(device, events[: BATCH // 10]))
        late = waiting.pop(0).events if number >= 2 * laps else []
        result.append(Batch(device, events[BATCH // 10 :] + late))
    return result


def run(bench: Bench) -> None:
    assets, history, timed = bench.size(10_000, 1_000), bench.size(200, 20), bench.size(200, 20)
    both: list[Way] = [store_and_track, baselines.bare_insert]

    workload = Workload(assets)
    with _filled(bench, workload, history, both) as (db, url):
        ours, bare = _rates(db, workload.take(timed), both)
        passes = (history + timed) * BATCH // 4
        assert value(db.execute("select count(*) from tracking.movements")) == passes - assets

        bench.ratio("4 reads a pass", ours, bare, "reads/s", "bare deduplicating insert", ">= 0.4")

        with connect(url, "bench") as worker:
            (paired,) = _rates(db, workload.take(timed), [partial(store_beside_worker, worker)])
        work = "4 reads a pass, the worker on a second connection"
        bench.ratio(work, paired, bare, "reads/s", "bare deduplicating insert")

        lap = assets * 4 // BATCH
        mixed = _with_late_reads(workload.take(2 * lap + timed), lap)
        store_and_track(db, as_payloads(mixed[: 2 * lap]))
        (late,) = _rates(db, mixed[2 * lap :], [store_and_track])
        bench.ratio("10% late reads", late, ours, "reads/s", "none late", ">= 0.5")

    workload = Workload(assets, reads_per_pass=1)
    with _filled(bench, workload, history // 2, both) as (db, _):
        worst, bare = _rates(db, workload.take(timed // 2), both)
        bench.ratio("every read a movement", worst, bare, "reads/s", "bare deduplicating insert")

    with _filled(bench, Workload(assets), 0, both) as (db, _):
        fought, bare = _rates(db, contested(bench.size(100, 20)), both)
        bench.ratio("every read contested", fought, bare, "reads/s", "bare deduplicating insert")

    workload = Workload(10 * assets)
    with _filled(bench, workload, 10 * history, [store_and_track]) as (db, _):
        (large,) = _rates(db, workload.take(timed), [store_and_track])
        bench.ratio(
            "ten times the assets and history", large, ours, "reads/s", "the first", ">= 0.8"
        )
