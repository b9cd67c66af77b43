"""The movement rule, written plainly for reads in order. It shares no code with the product."""

from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from datetime import timedelta
from fractions import Fraction
from functools import cache
from typing import NamedTuple

EVIDENCE, TICK = timedelta(seconds=5), timedelta(microseconds=1)


class Read(NamedTuple):
    device: str
    epc: str
    time: object
    antenna: int = 1
    rssi: int | None = -50

    def event(self):
        return {
            "epc": self.epc,
            "time": self.time.isoformat(),
            "antenna": self.antenna,
            "rssi": self.rssi,
        }


@cache
def _ratio(decibels):
    return Fraction(f"{10 ** (decibels / 10):.15g}")


def weight(read, moment, span):
    """A read's power, by how much of a span is left between it and a moment."""
    return _ratio(60 + (read.rssi or -60)) * ((span - abs(read.time - moment)) // TICK)


def whereabouts(reads, locate, span=EVIDENCE):
    """{time: place} for each instant at which one tag was read, from its first place on."""
    reads = [read for read in reads if locate(read)]
    reads.sort(key=lambda r: (r.time, -(r.rssi or -999), r.device, r.antenna))
    times = [read.time for read in reads]
    place, places = None, {}
    for read in reads:
        here = locate(read)
        if not span:
            place = places.get(read.time, here)
        elif here != place:
            near = reads[
                bisect_right(times, read.time - span) : bisect_left(times, read.time + span)
            ]
            evidence = Counter()
            for each in near:
                evidence[locate(each)] += weight(each, read.time, span)
            if max(evidence.values()) == evidence[here] > _ratio(3) * evidence[place]:
                place = here
        if place:
            places[read.time] = place
    return places


def track(reads, locate, window=timedelta(minutes=5), span=EVIDENCE):
    """({epc: (location, last seen)}, [(epc, from, to, time)]). `locate(read)` may give None."""
    by_tag = defaultdict(list)
    for read in reads:
        by_tag[read.epc].append(read)
    assets, movements = {}, []
    for epc, own in by_tag.items():
        was, history = None, []
        for now, here in whereabouts(own, locate, span).items():
            if was not in (None, here):
                for index, (_, origin, goal, time) in enumerate(history):
                    if (origin, goal) == (was, here) and now - time < window:
                        del history[index + 1 :]
                        break
                else:
                    history.append((epc, was, here, now))
            assets[epc], was = (here, now), here
        movements += history
    return assets, sorted(movements)


def shrink_rounds(db, reads):
    """Makes a round so small that a short story is cut at many places."""
    db.execute(
        "create or replace function tracking._round_size() returns integer"
        f" language sql immutable as 'select {reads}'"
    )


def tracked(db, tenant="default"):
    """The product's answer, in the same form."""
    assets = db.rows(
        "select epc, location, last_seen_at from tracking.assets where tenant = %s", tenant
    )
    movements = db.rows(
        "select epc, from_location, to_location, moved_at from tracking.movements"
        " where tenant = %s",
        tenant,
    )
    return {epc: (location, seen_at) for epc, location, seen_at in assets}, sorted(movements)
