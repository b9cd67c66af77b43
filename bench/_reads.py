"""Tag reads for benchmarks: stacks of baskets that pass one reader after another."""

import json
import random
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from waypost.demo.readers import basket_epc, zebra_event
from waypost.postgres.database import Connection, value

READERS = 20
BATCH = 1000
_INGEST = "select iot.ingest_tag_reads('default', %s, %s::jsonb)"


class Batch(NamedTuple):
    device: str
    events: list[dict[str, Any]]


class Workload:
    """Batches of 1,000 Zebra events. A basket is read `reads_per_pass` times as it passes a
    reader, every pass is a movement, and the baskets of a batch are scattered over the index.
    """

    def __init__(self, assets: int, reads_per_pass: int = 4) -> None:
        self._rng = random.Random(1)
        self._epcs = [basket_epc(serial) for serial in range(assets)]
        self._rng.shuffle(self._epcs)
        self._reads_per_pass = reads_per_pass
        self._passes = self._pass_all()

    def _pass_all(self) -> Iterator[Batch]:
        size = BATCH // self._reads_per_pass
        stacks = [self._epcs[at : at + size] for at in range(0, len(self._epcs), size)]
        for lap in range(1_000_000):
            for number, stack in enumerate(stacks):
                start = datetime(2025, 1, 1, tzinfo=UTC) + timedelta(
                    hours=lap + number / len(stacks)
                )
                events = [
                    self._event(epc, start + timedelta(milliseconds=index + 300 * again), again)
                    for again in range(self._reads_per_pass)
                    for index, epc in enumerate(stack)
                ]
                yield Batch(f"reader-{(lap + number) % READERS}", events)

    def _event(self, epc: str, moment: datetime, again: int) -> dict[str, Any]:
        data = {"eventNum": 1, "format": "epc", "idHex": epc, "antenna": 1 + again % 2}
        return zebra_event("INVENTORY", moment, data | {"peakRssi": self._rng.randint(-70, -40)})

    def take(self, count: int) -> list[Batch]:
        return [next(self._passes) for _ in range(count)]


def contested(seconds: int) -> list[Batch]:
    """Forty tags lie between four readers, which read them 1,000 times a second in all."""
    rng, start = random.Random(3), datetime(2025, 1, 1, tzinfo=UTC)

    def event(moment: float, serial: int, reader: int) -> dict[str, Any]:
        data = {"idHex": basket_epc(serial), "peakRssi": rng.randint(-60, -50) - 4 * reader}
        return zebra_event("INVENTORY", start + timedelta(seconds=moment), data | {"antenna": 1})

    return [
        Batch(f"reader-{r}", [event(at + n / 250 + r / 1000, n % 40, r) for n in range(BATCH)])
        for at in range(0, seconds, 4)
        for r in range(4)
    ]


def as_payloads(batches: list[Batch]) -> list[tuple[str, str]]:
    return [(batch.device, json.dumps(batch.events)) for batch in batches]


def map_readers(db: Connection, tenant: str = "default") -> None:
    db.execute(
        "select tracking.map_device(%s, 'reader-' || n, 'place-' || n)"
        " from generate_series(0, %s - 1) n",
        [tenant, READERS],
    )


def store_and_track(db: Connection, payloads: list[tuple[str, str]]) -> None:
    """One connection: a commit for each batch, and a round of work after every fourth."""
    for number, payload in enumerate(payloads, 1):
        db.execute(_INGEST, payload)
        if number % 4 == 0:
            db.execute("select core.work('queues')")
    while value(db.execute("select core.work('queues')")):
        pass


def store_beside_worker(
    worker: Connection, db: Connection, payloads: list[tuple[str, str]]
) -> None:
    """Two connections, as deployed: one stores the batches while the other tracks them."""

    def store() -> None:
        for payload in payloads:
            db.execute(_INGEST, payload)

    with ThreadPoolExecutor(1) as pool:
        storing = pool.submit(store)
        while True:
            was_stored = storing.done()
            if not value(worker.execute("select core.work('queues')")):
                if was_stored:
                    return storing.result()
                wait([storing], timeout=0.01)
