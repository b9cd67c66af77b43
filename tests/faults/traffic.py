"""A world's facts as the messages that tell of them, and its corrections as an operator's calls."""

import json
import random
from collections import defaultdict
from datetime import datetime
from operator import attrgetter, itemgetter
from typing import NamedTuple

from tests.faults.world import Chapter, Correction
from tests.shipments.site import lines
from tests.support.senders import Parcel
from tests.tracking.model import Read

REPEATED, MAPPED, HELD_BACK = 0.1, 0.1, 0.01
# All that bears on tracking is sent at most so many chapters after its own, so it can then expire.
LATEST = 2
# Tells the reads that are sent after their time has expired.
STRAGGLING_ANTENNA = 99
_PATHS = {
    "reads": ["mqtt"] * 9 + ["http"],
    "cameras": ["mqtt", "mqtt", "sql"],
    "meters": ["mqtt"] * 19 + ["sql"],
}
_MAPPINGS = {"reads": "keonn", "meters": "gateway"}


class Order(NamedTuple):
    """An operator makes or undoes a correction. After a lost answer, they look before they redo."""

    correction: Correction
    undoes: bool = False
    path = "operator"

    def ingest(self, connection):
        schema, reason, arguments, _ = self.correction
        listed = f"from {schema}.corrections where reason = %(reason)s"
        if self.undoes:
            call = f"{schema}.undo_correction('default', correction_id, 'a mistake')"
            query = f"select {call} {listed} and undone_at is null"
        else:
            named = ", ".join(f"{name} => %({name})s" for name in ("reason", *arguments))
            call = f"{schema}.correct('default', {named})"
            query = f"select {call} where not exists (select {listed})"
        with connection.transaction():
            # An earlier attempt may still be committing.
            connection.execute("select pg_advisory_xact_lock(1)")
            connection.execute(query, arguments | {"reason": reason})


def _streams(chapter):
    """Lists of (kind, device, event), each in the order of its own time."""
    for reads in (chapter.shipping_reads, chapter.roaming_reads):
        yield [("reads", read.device, read) for read in sorted(reads, key=attrgetter("time"))]
    for device, rows in chapter.meters.items():
        yield [("meters", device, row) for row in rows]
    yield [("cameras", "cam", label) for label in chapter.labels]
    yield [("manifests", "loads.csv", listing) for listing in chapter.listings]


def _document(kind, device, events, mapping):
    if mapping == "keonn":
        reads = [
            {"epc": epc, "ts": round(time.timestamp() * 1000), "antenna": antenna, "rssi": rssi}
            for _, epc, time, antenna, rssi in events
        ]
        return {"devid": device, "reads": reads}
    if mapping == "gateway":
        samples = [
            {"at": round(time.timestamp()), "w": round(kw * 1000), "wh": round(kwh * 1000)}
            for _, time, kw, kwh in events
        ]
        return {"samples": samples}
    if kind == "manifests":
        ((issued_at, number, ship_at, status, oblpns),) = events
        return lines(number, ship_at, *oblpns, status=status, revised_at=issued_at)
    return [event.event() if kind == "reads" else event._asdict() for event in events]


def _parcel(path, kind, device, events, mapping=""):
    body = json.dumps(_document(kind, device, events, mapping), default=datetime.isoformat)
    return Parcel(path, kind, device, body, mapping)


def _packed(facts, size):
    """Each device's facts in runs of `size()`, as (kind, device, events)."""
    buffers = {}
    for kind, device, event in facts:
        if (kind, device) not in buffers:
            buffers[kind, device] = (1 if kind == "manifests" else size(), [])
        wanted, events = buffers[kind, device]
        events.append(event)
        if len(events) == wanted:
            yield kind, device, buffers.pop((kind, device))[1]
    for (kind, device), (_, events) in buffers.items():
        yield kind, device, events


def in_order(chapter):
    """Each fact once, on time and in our own shape, and then the corrections that stand."""
    facts = (fact for stream in _streams(chapter) for fact in stream)
    parcels = [_parcel("sql", *run) for run in _packed(facts, lambda: 5000)]
    return parcels + [Order(each) for each in chapter.corrections if not each.is_undone]


def _lateness(rng):
    """As a share of the chapter. Far later than this come only whole messages."""
    return rng.random() * (0.001 if rng.random() < 0.9 else 0.02)


def _jumbled(chapter, rng):
    """Runs of facts out of order. A tenth of the facts come twice, mostly in different runs."""
    placed = [
        (n / len(stream) + _lateness(rng), fact)
        for stream in _streams(chapter)
        for n, fact in enumerate(stream)
        for _ in range(1 + (rng.random() < REPEATED))
    ]
    placed.sort(key=itemgetter(0))
    sizes = [min(size, chapter.facts // 100) for size in (1, 5, 20, 50, 100, 200)]
    return list(_packed(map(itemgetter(1), placed), lambda: rng.choice(sizes)))


def disordered(world):
    """Each chapter, and the parcels that are sent in its time, some of them from earlier ones.

    The first chapter's time is that of the first release, which has no mappings or corrections.
    """
    rng, waiting = random.Random(world.seed), defaultdict(list)

    def send_at(moment, parcel):
        waiting[min(int(moment), world.chapters - 1)].append((moment, parcel))

    for number in range(world.chapters):
        chapter = Chapter(world, number)
        runs = _jumbled(chapter, rng)
        for n, (kind, device, events) in enumerate(runs):
            moment = number + n / len(runs)
            if rng.random() < HELD_BACK:
                moment += rng.random() * (world.chapters - moment if kind == "meters" else LATEST)
            mapping = _MAPPINGS.get(kind, "") if moment >= 1 and rng.random() < MAPPED else ""
            path = rng.choice(_PATHS.get(kind, ["sql"]))
            send_at(moment, _parcel(path, kind, device, events, mapping))
        for correction in chapter.corrections:
            moment = max(number, 1) + rng.random()
            send_at(moment, Order(correction))
            if correction.is_undone:
                send_at(moment + rng.random(), Order(correction, undoes=True))
        yield chapter, [parcel for _, parcel in sorted(waiting.pop(number), key=itemgetter(0))]


def cut_off(name):
    """A message that is no JSON. It is to be kept once, as a dead letter."""
    return Parcel("mqtt", "reads", "reader-0", f"[cut off {name}")


def straggler(chapter):
    """A read from the start of a chapter that has expired. It is to be a dead letter too."""
    read = Read("wash", chapter.assets[-1], chapter.start, STRAGGLING_ANTENNA)
    return _parcel("mqtt", "reads", read.device, [read])
