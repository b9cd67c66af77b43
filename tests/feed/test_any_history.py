"""Whatever happens, a consumer that applies the feed ends with the views' contents."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psycopg
import pytest

from tests.feed.support import Consumer, contents
from tests.shipments.site import PLACES, at, lines

EPCS = [f"AAA{n}" for n in range(6)]
READERS = ["gantry", "out", "in", "wash"]


class History:
    """Reads at any time, so that most are late, and all that people do about them."""

    def __init__(self, db, seed):
        self.db, self.rng = db, random.Random(seed)

    def step(self):
        steps = {
            self.read: 8,
            self.pack: 4,
            self.manifest: 3,
            self.correct: 3,
            self.undo: 2,
            self.remap: 1,
            self.rename: 1,
            self.alert: 2,
        }
        try:
            self.rng.choices(list(steps), list(steps.values()))[0]()
        except psycopg.Error as error:
            # A random correction may make no sense.
            if not error.sqlstate.startswith("WP"):
                raise

    def call(self, function, *arguments):
        self.db.execute(f"select {function}('default'{', %s' * len(arguments)})", *arguments)

    def moment(self):
        return at(self.rng.randrange(8), self.rng.randrange(4))

    def read(self, device=None, time=None):
        time = time or self.moment()
        reads = [{"epc": epc, "time": time} for epc in self.rng.sample(EPCS, 3)]
        self.call("iot.ingest_tag_reads", device or self.rng.choice(READERS), reads)

    def pack(self):
        self.read("gantry", time := self.moment())
        label = {"image": f"{time:%H%M}", "time": time, "oblpn": f"S{self.rng.randrange(3)}"}
        self.call("iot.ingest_camera_reads", "cam", label)

    def manifest(self):
        n, shop = self.rng.randrange(3), f"Shop {self.rng.randrange(3)}"
        stacks = [f"S{each}" for each in self.rng.sample(range(3), 2)]
        rows = lines(f"L{n}", at(self.rng.choice([4, 6, 30])), *stacks, destination=shop, baskets=3)
        self.call("iot.ingest_manifest", "loads.csv", rows, self.moment())

    def correct(self):
        epc, other = self.rng.sample(EPCS, 2)
        arguments = self.rng.choice(
            [
                f"'ignore_reads', 'r', epc => '{epc}', device => '{self.rng.choice(READERS)}'",
                f"'retag', 'r', epc => '{epc}', new_epc => '{other}'",
                f"'write_off', 'r', epc => '{epc}'",
                "'cancel_load', 'r', load_id => (select min(load_id) from tracking.loads)",
            ]
        )
        self.db.execute(f"select tracking.correct('default', {arguments})")

    def undo(self):
        query = "select correction_id from tracking.corrections where undone_at is null order by 1"
        if standing := self.db.column(query):
            self.call("tracking.undo_correction", self.rng.choice(standing), "r")

    def place(self):
        return self.rng.choice(self.db.column("select location from tracking.stock order by 1"))

    def remap(self):
        self.call("tracking.map_device", self.rng.choice(list(PLACES)), self.place())

    def rename(self):
        self.call("tracking.rename_location", self.place(), f"Place {self.rng.randrange(10**6)}")

    def alert(self):
        self.call("alert.evaluate")
        if alerts := self.db.column("select alert_id from alert.alerts order by 1"):
            alert = self.rng.choice(alerts)
            self.call(
                *self.rng.choice(
                    [("alert.acknowledge", alert), ("alert.silence", "1 hour", "r", alert)]
                )
            )


@pytest.mark.parametrize("seed", range(3))
def test_consumers_that_join_at_any_time_and_read_at_any_pace(db, site, seed):
    history = History(db, seed)
    db.execute("select feed.start('default')")
    prompt, slow = Consumer(), []
    for n in range(60):
        history.step()
        if history.rng.random() < 0.5:
            db.execute("select core.work('queues')")
        if n % 15 == 14:
            db.drain()
            assert prompt.catch_up(db).contents == contents(db), n
            slow.append(Consumer())
        for consumer in slow:
            consumer.read(db, size=2)
    for consumer in slow:
        assert consumer.catch_up(db, size=7).contents == contents(db)
    kinds = {(change["entity"], change["op"]) for change in prompt.seen}
    assert kinds >= {("movement", "withdraw"), ("trip", "withdraw"), ("load", "put")}


def test_racing_writers_workers_and_a_reader(db, site, connect):
    finished = threading.Event()

    def write(writer, seed):
        history = History(writer, seed)
        for _ in range(40):
            history.step()

    def work(worker):
        while not finished.wait(0.02):
            with suppress(psycopg.errors.LockNotAvailable):
                worker.execute("select core.work()")

    with ThreadPoolExecutor() as pool:
        writers = [pool.submit(write, connect(), seed) for seed in (10, 11)]
        workers = [pool.submit(work, connect()) for _ in range(2)]
        try:
            db.execute("select pg_sleep(0.2)")
            db.execute("select feed.start('default')")
            consumer = Consumer()
            while not all(each.done() for each in writers):
                consumer.read(db, size=5) or finished.wait(0.02)
        finally:
            finished.set()
        for each in writers + workers:
            each.result()
    db.drain()
    assert consumer.catch_up(db).contents == contents(db)
    positions = [change["position"] for change in consumer.seen if change["committed_at"]]
    assert positions == list(range(positions[0], positions[-1] + 1))
