"""Manifests, camera reads, tag reads, maps and roles give one outcome, however they arrive."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from tests.shipments.model import OUTCOME, Label, Listing, outcome
from tests.shipments.site import PLACES, ROLES, at, lines
from tests.tracking.model import Read, shrink_rounds

BASKETS = [f"AA{number:02X}" for number in range(10)]
OBLPNS = ["S1", "S2", "S3", "S4"]
# What the running counts should be, from the rows that they count.
COUNTS = {
    "select state, loads from tracking.load_counts": (
        "select state, count(*) from tracking.loads group by 1"
    ),
    "select kind, exceptions from tracking.exception_counts": (
        "select kind, count(*) from tracking.exceptions group by 1"
    ),
    "select day, destination, returned, inferred from tracking.cycle_times": """
        select ended_at::date, destination, count(*) filter (where state = 'returned'),
            count(*) filter (where state = 'inferred')
        from tracking.trips where ended_at is not null and shipped_at is not null group by 1, 2
    """,
}


def story(rng):
    """Days that reuse numbers, labels and baskets, with corrections, ties, gaps and strays."""
    listings, labels, reads = [], [], []

    def pass_by(device, time, epcs, chance, spread):
        for epc in epcs:
            for _ in range(rng.randint(1, 2) * (rng.random() < chance)):
                moment = time + timedelta(seconds=rng.choice(spread))
                read = Read(device, epc, moment, rssi=rng.choice([-45, -50, -70]))
                if not any(each[:3] == read[:3] for each in reads):
                    reads.append(read)

    for day in range(4):
        time = at(24 * day)
        for number in ("L1", "L2"):
            oblpns = rng.sample(OBLPNS, 2)
            for _ in range(rng.choice([0, 1, 1, 2, 3])):
                status = rng.choice(["planned", "planned", "shipped", "shipped", "cancelled"])
                listed = tuple(oblpns if rng.random() < 0.7 else rng.sample(OBLPNS, 2))
                ship_at = at(24 * day + rng.choice([1, 2, 5]))
                listings.append(Listing(at(-9, len(listings)), number, ship_at, status, listed))
            for oblpn in oblpns:
                epcs = rng.sample(BASKETS, 3)
                for _ in range(rng.choice([0, 1, 1, 1, 2])):
                    time += timedelta(seconds=rng.choice([0, 20, 40, 60, 600]))
                    labels.append(Label(time, f"image-{len(labels):02}", oblpn))
                pass_by("gantry", time, epcs, 0.8, range(-40, 41, 10))
                pass_by("out", time, epcs, 0.6, [-10, 0, 2, 7200, 7260, 43_200, 50_400])
                pass_by("in", time, epcs, 0.5, [0, 3600, 7201, 50_340, 50_400, 72_000])
                pass_by("wash", time, epcs, 0.4, [60, 7199, 7300, 9000, 80_000])
    return listings, labels, reads


def steps(rng, listings, labels, reads):
    """Statements that deliver every fact, some twice, from nearly in order to at random."""
    timed = [
        (r.time, ("select iot.ingest_tag_reads('default', %s, %s)", r.device, [r.event()]))
        for r in reads
    ]
    timed += [
        (label.time, ("select iot.ingest_camera_reads('default', 'cam', %s)", label._asdict()))
        for label in labels
    ]
    for each in listings:
        rows = lines(each.number, each.ship_at, *each.oblpns, status=each.status)
        query = "select iot.ingest_manifest('default', 'loads.csv', %s, %s)"
        timed.append((each.ship_at, (query, rows, each.issued_at)))
    timed += rng.sample(timed, len(timed) // 8)
    spread = rng.choice([60, 20_000, 1_000_000])
    timed.sort(key=lambda step: step[0] + timedelta(seconds=rng.uniform(0, spread)))
    statements = [statement for _, statement in timed]
    for function, pairs in (("map_device", PLACES), ("set_location_role", ROLES)):
        for pair in pairs.items():
            place = rng.choice([0, 0, 0, rng.randrange(len(statements))])
            statements.insert(place, (f"select tracking.{function}('default', %s, %s)", *pair))
    return statements


def check(db, facts, weighs=True):
    db.drain()
    found = [set(db.rows(f"select {query} tenant = 'default'")) for query in OUTCOME]
    for ours, expected in zip(found, outcome(*facts, weighs), strict=True):
        assert ours == expected
    for running, counted in COUNTS.items():
        assert set(db.rows(running)) == set(db.rows(counted))


@pytest.mark.parametrize("seed", range(8))
def test_one_worker_at_random_moments(db, seed):
    rng = random.Random(seed)
    facts = story(rng)
    weighs = seed % 4 > 0
    if not weighs:
        db.execute("select core.set_setting('default', 'tracking.evidence_window', '0')")
    if seed % 3 == 0:
        shrink_rounds(db, 15)
    eagerness = rng.choice([0.1, 0.5])
    for step in steps(rng, *facts):
        db.execute(*step)
        if rng.random() < eagerness:
            db.execute("select core.work('queues')")
    check(db, facts, weighs)

    everything = "select t::text from tracking.{} t order by 1"
    views = ("loads", "stacks", "trips", "labels", "exceptions")
    before = [db.rows(everything.format(view)) for view in views]
    shrink_rounds(db, 20_000)
    db.execute("select tracking.replay_shipments('default'), tracking.replay('default')")
    db.drain()
    assert [db.rows(everything.format(view)) for view in views] == before


@pytest.mark.parametrize("seed", range(100, 103))
def test_racing_senders_and_workers(db, connect, seed):
    rng = random.Random(seed)
    facts = story(rng)
    statements = steps(rng, *facts)
    sent = threading.Event()

    def work(connection):
        while not sent.wait(0.002):
            connection.execute("select core.work()")

    def send(connection, share):
        for step in share:
            connection.execute(*step)

    with ThreadPoolExecutor(6) as pool:
        workers = [pool.submit(work, connect()) for _ in range(3)]
        try:
            list(
                pool.map(send, [connect() for _ in range(3)], [statements[i::3] for i in range(3)])
            )
        finally:
            sent.set()
    for worker in workers:
        worker.result()
    check(db, facts)
