"""A world's facts as the messages that tell of them."""

import json
import random
from datetime import datetime

from tests.shipments.site import lines
from tests.support.senders import Parcel

REPEATED = 0.1
_PATHS = {
    "reads": ["mqtt"] * 9 + ["http"],
    "cameras": ["mqtt", "mqtt", "sql"],
    "meters": ["mqtt"] * 19 + ["sql"],
}


def _streams(world):
    """Lists of (kind, device, event), each in the order of its own time."""
    for reads in (world.shipping_reads, world.roaming_reads):
        yield [("reads", r.device, r) for r in sorted(reads, key=lambda read: read.time)]
    yield [("meters", m.device, m) for m in sorted(world.measurements, key=lambda row: row.time)]
    yield [("cameras", "cam", label) for week in world.weeks for label in week.labels]
    yield [("manifests", "loads.csv", each) for week in world.weeks for each in week.listings]


def _parcel(path, kind, device, events):
    if kind == "manifests":
        ((issued_at, number, ship_at, status, oblpns),) = events
        rows = lines(number, ship_at, *oblpns, status=status, revised_at=issued_at)
    else:
        rows = [event._asdict() for event in events]
    return Parcel(path, kind, device, json.dumps(rows, default=datetime.isoformat))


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


def in_order(world):
    """Each fact once and on time."""
    facts = (fact for stream in _streams(world) for fact in stream)
    return [_parcel("sql", *run) for run in _packed(facts, lambda: 2000)]


def _lateness(rng):
    """As a share of the whole run: mostly next to none, and for one in a hundred, any."""
    return rng.random() * rng.choices([0.0005, 0.02, 1], [90, 9, 1])[0]


def disordered(world, seed):
    """Out of order, and a tenth of the facts twice: in another message, often by another path."""
    rng = random.Random(seed)
    placed = [
        (n / len(stream) + _lateness(rng), fact)
        for stream in _streams(world)
        for n, fact in enumerate(stream)
        for _ in range(1 + (rng.random() < REPEATED))
    ]
    placed.sort(key=lambda each: each[0])
    runs = _packed((fact for _, fact in placed), lambda: rng.choice([1, 1, 5, 20, 50, 100]))
    return [_parcel(rng.choice(_PATHS.get(run[0], ["sql"])), *run) for run in runs]


def cut_off(name):
    """A message that is no JSON. It is to be kept once, as a dead letter."""
    return Parcel("mqtt", "reads", "reader-0", f"[cut off {name}")
