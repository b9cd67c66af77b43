"""Any shuffle, duplication and batching of reads, over several workers, gives one answer."""

import random
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from itertools import groupby

import pytest

from tests.tracking.model import EVIDENCE, Read, shrink_rounds, track, tracked

START = datetime(2026, 3, 2, 12, tzinfo=UTC)
MOVED = START + timedelta(minutes=15)
MAPS = [
    "'a', 'A'",
    "'b', 'B'",
    "'b', 'C', antenna => 2",
    "'c', 'C', min_rssi => -60",
    "'d', 'A'",
    f"'d', 'D', since => '{MOVED}'",
]


def locate(read):
    return {
        "a": "A",
        "b": "C" if read.antenna == 2 else "B",
        "c": "C" if read.rssi is None or read.rssi >= -60 else None,
        "d": "D" if read.time >= MOVED else "A",
    }.get(read.device)


def story(rng):
    """Rivals, ties, bounces, steps of exactly a window, and copies that differ in RSSI."""
    reads = []
    for number in range(12):
        time = START
        devices = rng.sample(["a", "b", "c", "d", "unmapped"], rng.randint(2, 5))
        for _ in range(40):
            time += timedelta(seconds=rng.choice([0, 0.5, 1, 1, 2, 3, 5, 60, 120, 150, 299, 300]))
            rssi = rng.choice([-40, -48, -50, -50, -70, None])
            reads.append(
                Read(rng.choice(devices), f"AA{number:02X}", time, rng.randint(1, 2), rssi)
            )
    return reads


def strongest(reads):
    return {r[:4]: r for r in sorted(reads, key=lambda r: r.rssi or -999)}.values()


def steps(rng, reads):
    """Statements that deliver the reads and the map, in some order."""
    arriving = reads + rng.sample(reads, len(reads) // 4)
    spread = rng.choice([60, 600, 100_000])
    arriving.sort(key=lambda read: read.time + timedelta(seconds=rng.uniform(0, spread)))
    statements = []
    while arriving:
        size = rng.choice([1, 3, 10, 40])
        batch, arriving = sorted(arriving[:size], key=lambda r: r.device), arriving[size:]
        for device, group in groupby(batch, lambda read: read.device):
            query = "select * from iot.ingest_tag_reads('default', %s, %s)"
            statements.append((query, device, [read.event() for read in group]))
    for arguments in MAPS:
        at = rng.choice([0, rng.randrange(len(statements))])
        statements.insert(at, (f"select 0, tracking.map_device('default', {arguments})",))
    return statements


def check(db, reads, accepted, span=EVIDENCE):
    db.drain()
    assets, movements = track(strongest(reads), locate, span=span)
    assert tracked(db) == (assets, movements)
    assert accepted == len(strongest(reads))
    stock = Counter(dict(db.rows("select location, assets from tracking.stock")))
    assert stock == Counter(location for location, _ in assets.values())
    assert db.rows("select * from core.dead_letters") == []


@pytest.mark.parametrize("seed", range(12))
def test_one_worker_at_random_moments(db, seed):
    rng = random.Random(seed)
    reads = story(rng)
    span = EVIDENCE if seed % 4 else timedelta()
    db.execute("select core.set_setting('default', 'tracking.evidence_window', %s)", str(span))
    if seed % 3 == 0:
        shrink_rounds(db, 50)
    accepted = 0
    for step in steps(rng, reads):
        accepted += db.row(*step)[0]
        if rng.random() < 0.6:
            db.execute("select core.work('queues')")
    check(db, reads, accepted, span)

    everything = "select m::text from tracking.movements m order by 1"
    before = db.rows(everything)
    db.execute("select tracking.replay('default')")
    assert db.rows(everything) == before


@pytest.mark.parametrize("seed", range(100, 104))
def test_racing_senders_workers_and_replays(db, connect, seed):
    rng = random.Random(seed)
    reads = story(rng)
    statements = steps(rng, reads)
    sent = threading.Event()

    def repeat(connection, query):
        while not sent.wait(0.002):
            connection.execute(query)

    def send(connection, share):
        return sum(connection.row(*step)[0] for step in share)

    queries = [*["select core.work()"] * 3, f"select tracking.replay('default', '{MOVED}')"]
    with ThreadPoolExecutor(7) as pool:
        workers = [pool.submit(repeat, connect(), query) for query in queries]
        try:
            accepted = sum(
                pool.map(send, [connect() for _ in range(3)], [statements[i::3] for i in range(3)])
            )
        finally:
            sent.set()
    for worker in workers:
        worker.result()
    check(db, reads, accepted)
