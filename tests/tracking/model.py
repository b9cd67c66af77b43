"""The movement rule, written plainly for reads in order. It shares no code with the product."""

from datetime import timedelta
from typing import NamedTuple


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


def track(reads, locate, window=timedelta(minutes=5)):
    """({epc: (location, last seen)}, [(epc, from, to, time)]). `locate(read)` may give None."""
    assets, histories = {}, {}
    for read in sorted(reads, key=lambda r: (r.time, -(r.rssi or -999), r.device, r.antenna)):
        here = locate(read)
        was, seen_at = assets.get(read.epc, (None, None))
        if here is None or seen_at == read.time:
            continue
        assets[read.epc] = (here, read.time)
        if was in (None, here):
            continue
        history = histories.setdefault(read.epc, [])
        for index, (_, origin, goal, time) in enumerate(history):
            if (origin, goal) == (was, here) and read.time - time < window:
                del history[index + 1 :]
                break
        else:
            history.append((read.epc, was, here, read.time))
    return assets, sorted(move for history in histories.values() for move in history)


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
