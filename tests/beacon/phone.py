"""The lock as an app would write it from docs/beacons-lock.md, to hold the SQL and the page to."""

import math
from collections import defaultdict


class Lock:
    """`places` maps (uuid, major) to {minor: calibration in dB}."""

    def __init__(self, profile, places):
        self.profile, self.places = profile, places
        self.region = self.at_ms = None
        self.unlock(None)

    def unlock(self, reason):
        self.reason = reason if getattr(self, "business", None) else None
        self.business = self.minor = self.candidate = self.challenger = self.heard_at = None
        self.levels, self.scans = {}, 0

    def mean(self, values, weights):
        if self.profile["averaging"] == "dbm":
            return round(sum(map(lambda v, w: v * w, values, weights)), 6)
        return round(10 * math.log10(sum(map(lambda v, w: 10 ** (v / 10) * w, values, weights))), 6)

    def readings(self, scan):
        heard = defaultdict(list)
        for each in scan:
            business = (each["uuid"].lower(), each["major"])
            if -127 < each["rssi"] < 0 and business in self.places:
                heard[business, each["minor"]].append(each["rssi"])
        readings = defaultdict(dict)
        for (business, minor), values in heard.items():
            level = self.mean(values, [1 / len(values)] * len(values))
            readings[business][minor] = level + self.places[business].get(minor, 0)
        return readings

    def step(self, scan, now):
        readings, timeout = self.readings(scan), self.profile["lost_timeout_ms"]
        self.reason = None
        if self.at_ms is not None and now < self.at_ms:
            if self.at_ms - now <= timeout:
                return
            self.unlock("clock_reset")
        elif self.heard_at is not None and now - self.heard_at > timeout:
            if self.business in readings:
                self.levels, self.challenger = {}, None
            else:
                self.unlock("lost")
        self.at_ms = now
        if not self.business:
            self.choose_business(readings)
        own = self.business or self.candidate
        if own in readings:
            self.heard_at = now
            self.smooth({m: v for m, v in readings[own].items() if m in self.places[own]}, now)
            if self.business:
                self.choose_service_point(now)

    def choose_business(self, readings):
        ranked = sorted((-max(own.values()), business) for business, own in readings.items())
        lead = round(ranked[1][0] - ranked[0][0], 6) if len(ranked) > 1 else math.inf
        leader = ranked[0][1] if ranked and lead >= self.profile["business_margin_db"] else None
        if leader is None or leader != self.candidate:
            self.levels, self.scans = {}, 0
        self.candidate, self.scans = leader, self.scans + 1
        if leader and self.scans >= self.profile["business_scans"]:
            self.business, self.region, self.candidate = leader, leader, None
            self.reason = "business_locked"

    def smooth(self, readings, now):
        alpha = self.profile["alpha"]
        for minor, rssi in readings.items():
            old = self.levels.get(minor)
            self.levels[minor] = (
                self.mean([rssi, old[0]], [alpha, 1 - alpha]) if old else rssi,
                now,
            )
        window = self.profile["window_ms"]
        self.levels = {m: level for m, level in self.levels.items() if now - level[1] <= window}

    def choose_service_point(self, now):
        best = min(self.levels, key=lambda minor: (-self.levels[minor][0], minor), default=None)
        challenger, self.challenger = self.challenger, None
        if best == self.minor:
            return
        heard = self.minor in self.levels
        if heard:
            lead = round(self.levels[best][0] - self.levels[self.minor][0], 6)
            if lead < self.profile["switch_margin_db"]:
                return
        since = challenger[1] if challenger and challenger[0] == best else now
        if None not in (best, self.minor) and now - since < self.profile["switch_hold_ms"]:
            self.challenger = (best, since)
            return
        first = self.minor is None
        self.minor = best
        self.reason = self.reason or (
            "service_point_locked" if first else "stronger" if heard else "vanished"
        )

    def outcome(self):
        uuid, major = self.business or (None, None)
        return {
            "uuid": uuid,
            "major": major,
            "minor": self.minor,
            "reason": self.reason,
            "region": self.region and {"uuid": self.region[0], "major": self.region[1]},
            "levels": {str(minor): level[0] for minor, level in self.levels.items()},
        }
