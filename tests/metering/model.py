"""A plain model of the energy rule: one meter's whole history in, kWh for each hour out.

It knows nothing of batches, checkpoints or storage. It covers cumulative registers, intervals that
have a length and power, all below 10 MW unless the meter has a limit.
"""

from bisect import bisect_right
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import timedelta
from itertools import pairwise
from math import prod

DAY, HOUR, PATIENCE = timedelta(days=1), timedelta(hours=1), timedelta(minutes=5)


@dataclass
class Meter:
    """`rows` are as metering.ingest takes them, `corrections` as metering.correct does."""

    rows: list = field(default_factory=list)
    corrections: list = field(default_factory=list)
    max_power_kw: float | None = None
    multiplier: float = 1
    max_gap: timedelta = timedelta(minutes=65)

    def stored(self, name):
        """The first value of each time stands."""
        return {row["time"]: row[name] for row in self.rows[::-1] if row.get(name) is not None}

    def values(self, name):
        values = self.stored(name)
        for each in sorted(self.corrections, key=lambda each: each["action"] != "take_other"):
            if each.get("field", name) != name:
                continue
            since, until = each.get("since"), each.get("until")
            inside = [t for t in values if (since or t) <= t and (until is None or t < until)]
            if each["action"] == "take_other" and since in {row["time"] for row in self.rows}:
                values[since] = each["value"]
            elif each["action"] == "scale":
                values |= {t: values[t] * each["factor"] for t in inside}
            elif each["action"] == "exclude":
                values = {t: value for t, value in values.items() if t not in inside}
        return [(t, round(value * self.multiplier, 9)) for t, value in sorted(values.items())]

    def is_possible(self, kw):
        return abs(kw) <= (self.max_power_kw or 1e4)

    def seams(self, name):
        """(time, ratio) where a register's scale changes; the ratio is 0 for a new meter."""
        seams = []
        for each in self.corrections:
            if each["action"] == "replace_meter":
                seams.append((each["since"], 0))
            elif each["action"] == "scale" and each.get("field", name) == name:
                seams += [
                    (each.get("since"), each["factor"]),
                    (each.get("until"), 1 / each["factor"]),
                ]
        return [seam for seam in seams if seam[0]]

    def spans(self, direction):
        """(start, end, kWh) from the register, then the intervals, then the power."""
        name = f"energy_{direction}_kwh"
        register = Register(self.values(name), self.seams(name), self.max_power_kw)
        yield list(register.steps())
        seconds = self.stored("interval_seconds")
        yield [
            (t, t + timedelta(seconds=seconds[t]), kwh)
            for t, kwh in self.values(f"interval_{direction}_kwh")
            if self.is_possible(kwh * 3600 / seconds[t])
        ]
        last_at = max((row["time"] for row in self.rows), default=None)
        if register.times and last_at - register.times[register.good] < PATIENCE:
            yield [(register.times[register.good], last_at, 0)]
        sign = 1 if direction == "imported" else -1
        power = [(t, kw) for t, kw in self.values("active_power_kw") if self.is_possible(kw)]
        yield [
            (start, end, (max(sign * a, 0) + max(sign * b, 0)) / 2 * ((end - start) / HOUR))
            for (start, a), (end, b) in pairwise(power)
            if end - start <= self.max_gap
        ]

    def hourly(self, direction="imported"):
        """kWh by UTC hour, for those that have any."""
        hours, covered = defaultdict(float), []
        for spans in self.spans(direction):
            for start, end, kwh in spans:
                for since, until in by_hour(without(start, end, covered)):
                    hours[hour_of(since)] += kwh * ((until - since) / (end - start))
            covered = joined(covered + [span[:2] for span in spans])
        return {hour: kwh for hour, kwh in hours.items() if kwh > 1e-7}


def hour_of(moment):
    return moment.replace(minute=0, second=0, microsecond=0)


def joined(spans):
    """The same times in as few spans as can be."""
    fewer = []
    for since, until in sorted(spans):
        if fewer and since <= fewer[-1][1]:
            fewer[-1] = fewer[-1][0], max(fewer[-1][1], until)
        else:
            fewer.append((since, until))
    return fewer


def without(start, end, covered):
    for since, until in sorted(span for span in covered if span[0] < end and span[1] > start):
        if since > start:
            yield start, since
        start = max(start, until)
    if start < end:
        yield start, end


def by_hour(spans):
    for start, end in spans:
        while start < end:
            yield start, (start := min(hour_of(start) + HOUR, end))


def next_lower(values):
    """(index, index of the first later value that is lower), for the values that have one."""
    waiting = []
    for k, value in enumerate(values):
        while waiting and value < values[waiting[-1]]:
            yield waiting.pop(), k
        waiting.append(k)


class Register:
    def __init__(self, readings, seams, max_power_kw):
        kept = [(t, kwh) for (t, kwh), (_, then) in pairwise([*readings, (0, 0)]) if kwh or then]
        self.times, self.kwh = [t for t, _ in kept], [kwh for _, kwh in kept]
        self.seams, self.max_power_kw = seams, max_power_kw
        self.good, self.changed_at, self.pace = 0, self.times and self.times[0], None
        self.next_lower = dict(next_lower(self.kwh))

    def steps(self):
        i = 1
        while i < len(self.times):
            since, until = self.times[self.good], self.times[i]
            rise = self.kwh[i] - self.kwh[self.good]
            ratio = prod(ratio for moment, ratio in self.seams if since < moment <= until)
            rescaled = self.kwh[i] - self.kwh[self.good] * ratio
            if ratio == 0:
                counted = None
            elif 0 <= rescaled < abs(rise):
                counted = rescaled if self.is_possible(i, rescaled, suspect=False) else None
            elif rise and (back := self.dip(i) if rise < 0 else self.spike(i)):
                i = back
                continue
            else:
                possible = rise >= 0 and self.is_possible(i, rise, suspect=self.is_from_nothing(i))
                counted = rise if possible else None
            if counted is not None:
                yield since, until, counted
                self.pace = counted / ((until - self.changed_at) / HOUR) or self.pace
            if rise or counted is None:
                self.changed_at = until
            self.good, i = i, i + 1

    def generation(self, i):
        return sum(moment <= self.times[i] for moment, _ in self.seams)

    def kw(self, i):
        return (self.kwh[i] - self.kwh[self.good]) / ((self.times[i] - self.changed_at) / HOUR)

    def ceiling(self, usual, *, suspect=False):
        return self.max_power_kw or min(max(50 if suspect else 1e4, 50 * (usual or 0)), 3e7)

    def is_from_nothing(self, i):
        before, after = self.kwh[self.good], self.kwh[i]
        return 1000 * min(abs(before), abs(after)) < abs(after - before) or before < 0 < after

    def is_abrupt(self, i):
        return self.kw(i) > self.ceiling(self.pace, suspect=self.is_from_nothing(i))

    def end_of_flat(self, i):
        while self.kwh[i + 1 : i + 2] == [self.kwh[i]]:
            i += 1
        return i

    def is_possible(self, i, rise, *, suspect):
        kw = rise / ((self.times[i] - self.changed_at) / HOUR)
        flat, after = self.end_of_flat(i), None
        k = flat + (2 if self.kwh[flat + 1 : flat + 2] == [0] else 1)
        if k < len(self.kwh):
            after = (self.kwh[k] - self.kwh[i]) / ((self.times[k] - self.times[flat]) / HOUR)
            after = after if 0 < after <= min(50 * kw, 3e7) else None
        suspect = suspect and bool(self.pace or after)
        return kw <= self.ceiling(max(self.pace or 0, after or 0), suspect=suspect)

    def within_reach(self, i, counted_from):
        """The readings after i that can take back a glitch."""
        last = max(counted_from + 12, bisect_right(self.times, self.times[counted_from] + DAY))
        later = range(i + 1, min(last + 1, len(self.times)))
        return later[: bisect_right(later, self.generation(i), key=self.generation)]

    def way_back(self, i, candidates, fall, climbed=0):
        level, low = self.kwh[self.good], self.kwh[i]
        for k in candidates:
            first_step = not (self.max_power_kw or self.pace)
            is_back = self.kwh[k] >= level and (
                self.kw(k) <= self.ceiling(self.pace)
                or (first_step and 2 * (self.kwh[k] - level) < level - low)
            )
            if is_back or self.kwh[k] < level:
                climbed, low = max(climbed, self.kwh[k] - low), self.kwh[k]
            if is_back:
                return k if 2 * climbed > fall else None
        return None

    def dip(self, i):
        candidates = self.within_reach(i, self.end_of_flat(i))
        return self.way_back(i, candidates, self.kwh[self.good] - self.kwh[i])

    def spike(self, i):
        back = fell = self.next_lower.get(i)
        if fell is None:
            return None
        level, abrupt = self.kwh[self.good], self.is_abrupt(i)
        candidates = self.within_reach(i, self.end_of_flat(i) if abrupt else i)
        if fell not in candidates:
            return None
        rise, top = self.kwh[i] - level, self.kwh[fell - 1]
        if not ((abrupt and self.pace) or 2 * rise > top - max(self.kwh[fell], level)):
            return None
        if self.kwh[fell] < level:
            later = [k for k in candidates if k > fell]
            back = self.way_back(fell, later, top - self.kwh[fell], rise)
        return back if back and 0 != self.kwh[back] < self.kwh[i] else None
