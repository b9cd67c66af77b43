"""What shipments cost tag reads, and whether their answers slow down with history."""

import json
import statistics
from collections.abc import Iterator
from contextlib import ExitStack
from datetime import datetime, timedelta
from functools import partial
from typing import Any

from bench._harness import Bench, seconds
from bench._reads import BATCH, READERS, Batch, Workload, as_payloads, map_readers, store_and_track
from waypost.postgres.database import Connection, connect, value

ASSETS, STACK = 5000, 10
ANSWERS = {
    "a page of loads": "select * from tracking.list_loads('default', page_size => 10)",
    "a page of outstanding baskets": "select * from tracking.list_outstanding_baskets('default')",
    "outstanding by destination": "select * from tracking.outstanding_by_destination",
    "loads by state": "select * from tracking.load_counts",
}

Statement = tuple[str, list[Any]]


class Circuit:
    """Baskets go round `stations` readers: packing, then shipping, and halfway round, returns."""

    def __init__(self, stations: int) -> None:
        self._stations = stations

    def _readers(self, station: int) -> range:
        return range(station, READERS, self._stations)

    def station(self, device: str) -> int:
        return int(device.removeprefix("reader-")) % self._stations

    def set_up(self, db: Connection) -> None:
        for role, station in (("packing", 0), ("shipping", 1), ("returns", self._stations // 2)):
            for reader in self._readers(station):
                query = "select tracking.set_location_role('default', %s, %s)"
                db.execute(query, [f"place-{reader}", role])
        for reader in self._readers(0):
            query = "select tracking.map_device('default', %s, %s)"
            db.execute(query, [f"camera-reader-{reader}", f"place-{reader}"])

    def paperwork(self, batches: list[Batch]) -> Iterator[Statement]:
        """A manifest and camera reads for each batch that is packed: one load, in stacks of ten."""
        for device, events in batches:
            if self.station(device) != 0:
                continue
            first_reads = {event["data"]["idHex"]: event["timestamp"] for event in events[::-1]}
            times = [datetime.fromisoformat(time) for time in sorted(first_reads.values())]
            number = f"{times[0]:%j%H%M%S}"
            load = {"load": number, "ship_at": (times[0] + timedelta(hours=1)).isoformat()}
            labels = [
                {"image": f"{number}-{n}", "oblpn": f"{number}-{n}", "time": time.isoformat()}
                for n, time in enumerate(times[STACK // 2 :: STACK])
            ]
            lines = [
                load | {"oblpn": x["oblpn"], "destination": f"shop-{number[-3]}"} for x in labels
            ]
            yield (
                "select iot.ingest_manifest('default', %s, %s::jsonb)",
                [number, json.dumps(lines)],
            )
            yield (
                "select iot.ingest_camera_reads('default', %s, %s::jsonb)",
                [f"camera-{device}", json.dumps(labels)],
            )


def stacked(batches: list[Batch]) -> list[Batch]:
    """The same reads, with a stack reaching its reader every few seconds instead of all at once."""
    for _, events in batches:
        places: dict[str, int] = {}
        for event in events:
            place = places.setdefault(event["data"]["idHex"], len(places))
            moment = datetime.fromisoformat(event["timestamp"])
            event["timestamp"] = (moment + timedelta(seconds=place // STACK * 40)).isoformat()
    return batches


def _feed(db: Connection, paperwork: list[Statement], payloads: list[tuple[str, str]]) -> None:
    for query, parameters in paperwork:
        db.execute(query.encode(), parameters)
    store_and_track(db, payloads)


def _throughput(bench: Bench, stations: int) -> None:
    """Two databases take the same reads in turns, so that the machine's moods hit both alike."""
    circuit, workload = Circuit(stations), Workload(ASSETS)
    warm_up, timed, reads = stations // 2, bench.size(10, 3), 4 * ASSETS
    with ExitStack() as stack:
        plain, full = (
            stack.enter_context(connect(stack.enter_context(bench.database()), "bench"))
            for _ in range(2)
        )
        map_readers(plain)
        map_readers(full)
        circuit.set_up(full)
        without, with_shipments = [], []
        for lap in range(warm_up + timed):
            batches = workload.take(reads // BATCH)
            if 0 < lap < warm_up:
                # These laps only get baskets out on trips, so that the timed ones have returns.
                batches = [batch for batch in batches if circuit.station(batch.device) < 2]
            batches = stacked(batches)
            payloads = as_payloads(batches)
            paperwork = list(circuit.paperwork(batches))
            without.append(seconds(partial(_feed, plain, [], payloads)))
            with_shipments.append(seconds(partial(_feed, full, paperwork, payloads)))
        trips = value(full.execute("select count(*) from tracking.trips where oblpn is not null"))
        assert trips == (warm_up + timed) * ASSETS // stations, trips
    bench.ratio(
        f"tag reads and all shipment work, {stations * 4} reads to a trip",
        reads / statistics.mean(with_shipments[warm_up:]),
        reads / statistics.mean(without[warm_up:]),
        "reads/s",
        "no doors or cameras",
        ">= 0.8" if stations == READERS else "",
    )


def _time_answers(db: Connection) -> dict[str, float]:
    return {
        name: 1000 * seconds(partial(db.execute, query.encode()), repeat=15)
        for name, query in ANSWERS.items()
    }


def _history(bench: Bench) -> None:
    circuit, workload = Circuit(5), Workload(assets=1000)
    with bench.database() as url, connect(url, "bench") as db:
        map_readers(db)
        circuit.set_up(db)
        timings = []
        for laps in (15, bench.size(135, 15)):
            for _ in range(laps):
                batches = stacked(workload.take(4))
                _feed(db, list(circuit.paperwork(batches)), as_payloads(batches))
            db.execute("vacuum analyze tracking.trip, tracking.load, tracking.stack")
            timings.append(_time_answers(db))
        trips = value(db.execute("select count(*) from tracking.trips"))
    for name in ANSWERS:
        work = f"{name} after {trips:,} trips"
        bench.ratio(work, timings[1][name], timings[0][name], "ms", "after 3,000", "<= 2")


def run(bench: Bench) -> None:
    _throughput(bench, READERS)
    _throughput(bench, 5)
    _history(bench)
