"""The rules of shipments, for a whole history. They share no code with the product."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import timedelta
from typing import NamedTuple

from tests.shipments.site import PLACES
from tests.tracking.model import weight, whereabouts

WINDOW, BOUNCE = timedelta(seconds=30), timedelta(minutes=5)
SHORTEST = timedelta(minutes=10)
REUSE, BEFORE, AFTER = timedelta(hours=12), timedelta(days=3), timedelta(hours=6)


class Listing(NamedTuple):
    issued_at: object
    number: str
    ship_at: object
    status: str
    oblpns: tuple


class Label(NamedTuple):
    time: object
    image: str
    oblpn: str


@dataclass
class Trip:
    started_at: object
    label: Label | None = None
    load: Listing | None = None
    door_at: object = None
    ended_at: object = None
    came_back: bool = False

    @property
    def shipped_at(self):
        packed_at = self.label.time if self.label else self.started_at
        if self.door_at:
            return max(self.door_at, packed_at)
        if self.load and self.load.status == "shipped" and not self._ended_before_due():
            return max(self.load.ship_at, packed_at)
        return None

    def row(self):
        image, number = self.label and self.label.image, self.load and self.load.number
        return self.started_at, image, number, self.state, self.shipped_at, self.ended_at

    def _ended_before_due(self):
        return self.load and self.ended_at and self.ended_at <= self.load.ship_at

    @property
    def state(self):
        cancelled = self.load and self.load.status == "cancelled"
        if not self.ended_at:
            return "shipped" if self.shipped_at else "cancelled" if cancelled else "packed"
        if self.shipped_at:
            return "returned" if self.came_back else "inferred"
        stayed = not (self.came_back and self.label) or cancelled or self._ended_before_due()
        return "unpacked" if stayed else "returned"


def standing_loads(listings):
    versions = []
    for listing in sorted(listings, key=lambda each: (each.number, each.ship_at)):
        last = versions[-1][-1] if versions else None
        if not last or last.number != listing.number or listing.ship_at - last.ship_at >= REUSE:
            versions.append([])
        versions[-1].append(listing)
    return [max(each) for each in versions]


def load_of(label, loads):
    fitting = [
        load
        for load in loads
        if label.oblpn in load.oblpns and -AFTER <= load.ship_at - label.time <= BEFORE
    ]
    return min(
        fitting,
        key=lambda load: (
            load.status == "cancelled",
            abs(load.ship_at - label.time),
            label.time - load.ship_at,
            load.number,
        ),
        default=None,
    )


def winning_labels(reads, labels, weighs):
    claims = []
    for label in labels:
        near = [r for r in reads if r.device == "gantry" and abs(r.time - label.time) <= WINDOW]
        if near and weighs:
            claims.append((-sum(weight(read, label.time, WINDOW) for read in near), label))
        elif near:
            claims.append((min(abs(read.time - label.time) for read in near), label))
    return [
        label
        for weakness, label in claims
        if (weakness, label) == min(c for c in claims if abs(c[1].time - label.time) <= 2 * WINDOW)
    ]


def trips_of(reads, labels, loads, weighs):
    """One basket's trips."""
    if weighs:
        places = whereabouts(reads, lambda read: PLACES[read.device])
        reads = [read for read in reads if places.get(read.time) == PLACES[read.device]]
    outs = {read.time for read in reads if read.device == "out"}
    ins = {read.time for read in reads if read.device == "in"}
    indoors = {read.time for read in reads if weighs and read.device not in ("in", "out")}
    events = [(time, "returns", None) for time in ins]
    events += [(label.time, "pack", label) for label in winning_labels(reads, labels, weighs)]
    events += [(time, "indoors", None) for time in indoors]
    events += [(time, "shipping", None) for time in outs]
    trips = []

    def start(trip):
        if trips and not trips[-1].ended_at:
            trips[-1].ended_at = trip.started_at
        trips.append(trip)

    for time, kind, label in sorted(events, key=lambda event: event[0]):
        trip = trips[-1] if trips and not trips[-1].ended_at else None
        if kind == "returns" and trip:
            trip.ended_at, trip.came_back = time, True
        elif kind == "pack":
            load = load_of(label, loads)
            if trip and not trip.label and time - trip.started_at < BOUNCE:
                trip.label, trip.load = label, load
            elif not (trip and _is_same_stack(trip, label, load)):
                start(Trip(time, label, load))
        elif kind == "indoors" and trip:
            _seen_indoors(trip, time)
        elif kind == "shipping" and not trip:
            if not any(timedelta() <= time - each < BOUNCE for each in ins):
                start(Trip(time, door_at=time))
        elif kind == "shipping" and _leaves_again(trip, time, [trip.door_at] if weighs else outs):
            start(Trip(time, door_at=time))
        elif kind == "shipping":
            trip.door_at = time if weighs else trip.door_at or time
    return trips


def _seen_indoors(trip, time):
    due = trip.load.ship_at if trip.load else time
    if trip.door_at and time < max(trip.door_at + SHORTEST, due):
        trip.door_at = None
        is_back = not trip.label
    else:
        is_back = trip.door_at or (trip.shipped_at and time > trip.shipped_at + REUSE)
    if is_back:
        trip.ended_at, trip.came_back = time, True


def _is_same_stack(trip, label, load):
    same = trip.label and (trip.label.oblpn, trip.load) == (label.oblpn, load)
    return same and label.time - trip.label.time < REUSE


def _leaves_again(trip, time, outs):
    marks = [trip.started_at, *(each for each in outs if each and each < time)]
    marks += [trip.load.ship_at] if trip.load else []
    is_settled = trip.door_at or (trip.load and trip.load.status != "planned")
    return is_settled and time - max(marks) > REUSE


def load_state(load, trips):
    back = [trip for trip in trips if trip.state in ("returned", "inferred")]
    if load.status == "cancelled":
        return "cancelled"
    if back:
        return "returned" if back == trips else "partly_returned"
    if load.status == "shipped" or any(trip.shipped_at for trip in trips):
        return "shipped"
    return "packed" if {trip.label.oblpn for trip in trips} == set(load.oblpns) else "planned"


def outcome(listings, labels, reads, weighs=True):
    """Sets of loads, trips and waiting labels, with the columns that `OUTCOME` selects."""
    loads = standing_loads(listings)
    by_basket = defaultdict(list)
    for read in reads:
        by_basket[read.epc].append(read)
    trips = [(e, t) for e, own in by_basket.items() for t in trips_of(own, labels, loads, weighs)]
    load_rows, waiting = set(), set()
    for load in loads:
        own = [trip for _, trip in trips if trip.load == load and trip.state != "unpacked"]
        load_rows.add((load.number, load.ship_at, load_state(load, own), len(own)))
    for label in labels:
        if not (load := load_of(label, loads)):
            waiting.add((label.image, "missing_stack"))
        elif not any(
            (t.load, t.label.oblpn) == (load, label.oblpn)
            and abs(t.label.time - label.time) < REUSE
            for _, t in trips
            if t.label
        ):
            waiting.add((label.image, "no_baskets"))
    trip_rows = {(epc, *trip.row()) for epc, trip in trips}
    return [load_rows, trip_rows, waiting, waiting]


OUTCOME = [
    "load_number, ship_at, state, baskets_seen from tracking.loads where",
    "epc, started_at, image, load_number, state, shipped_at, ended_at from tracking.trips where",
    "image, kind from tracking.exceptions where image is not null and",
    "entity_id, split_part(last_error, ':', 1) from core.dead_letters where",
]
