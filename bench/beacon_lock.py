"""How often the lock names the nearest beacon, on real RSSI with true positions.

The data is an excerpt of the Position-Annotated BLE RSSI Dataset (Daniş, Naskali, Cemgil and
Ersoy; CC0), in the folder that WAYPOST_TEST_DATA names. Each fixed receiver stands for a table's
beacon. A track is fed as one scan a second from a cold start, and every scan counts, also those
before the first lock. The truth is the anchor nearest, on the floor plan, at the scan's end.
"""

import csv
import itertools
import math
import os
import random
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from psycopg.types.json import Jsonb

from bench._harness import Bench
from waypost.postgres import database

Row = dict[str, str]
Reduce = Callable[[list[int]], Sequence[float]]
Track = list[tuple[int, list[dict[str, Any]], int]]  # Time, scan and the nearest anchor.

# What a phone makes of a second's packets from one beacon.
FEEDS: dict[str, Reduce] = {
    "every packet": lambda packets: packets,
    "their mean, as iOS gives": lambda packets: [round(statistics.mean(packets))],
    "the last packet alone": lambda packets: packets[-1:],
}
_GRID = [
    {"averaging": averaging, "alpha": alpha, "switch_margin_db": margin}
    for averaging, alpha, margin in itertools.product(("power", "dbm"), (0.25, 0.5), (1, 2, 4, 8))
]


@dataclass(frozen=True)
class Score:
    right: int
    scans: int
    switches: int

    @property
    def share(self) -> float:
        return self.right / self.scans

    @property
    def switches_in_five_minutes(self) -> float:
        return 300 * self.switches / self.scans


def total(scores: dict[str, Score], without: str = "") -> Score:
    kept = [(s.right, s.scans, s.switches) for name, s in scores.items() if name != without]
    return Score(*map(sum, zip(*kept, strict=True)))


def with_losses(tracks: dict[str, Track], burst: float, seed: int = 0) -> dict[str, Track]:
    """Each beacon goes unheard in 40% of the seconds, in bursts of this mean length."""
    dice = random.Random(seed)
    lossy: dict[str, Track] = defaultdict(list)
    for name, track in tracks.items():
        minors = sorted({each["minor"] for _, scan, _ in track for each in scan})
        unheard = {minor for minor in minors if dice.random() < 0.4}
        for at_ms, scan, nearest in track:
            lossy[name].append((at_ms, [r for r in scan if r["minor"] not in unheard], nearest))
            unheard ^= {
                m for m in minors if dice.random() < 1 / (burst if m in unheard else 1.5 * burst)
            }
    return lossy


def without_the_nearest(tracks: dict[str, Track]) -> dict[str, Track]:
    """A guest at rest between tables, where several beacons are about as strong."""
    return {
        name: [(at, [r for r in scan if r["minor"] != near], near) for at, scan, near in track]
        for name, track in tracks.items()
    }


class Room:
    """The data set's room, set up as business 1. An anchor's number is its id and its minor."""

    def __init__(self, db: database.Connection, folder: Path) -> None:
        self._db, self._folder = db, folder
        anchors = self._read("anchors")
        self._numbers = {row["anchor"]: number for number, row in enumerate(anchors)}
        self._positions = [_position(row) for row in anchors]
        db.execute("select beacon.add_business('default', 1, 'Room')")
        db.execute(
            "select from beacon.onboard_service_points('default', 1, %s, %s)",
            [list(self._numbers.values()), list(self._numbers)],
        )
        query = "select shard_uuid::text as uuid, major from beacon.get_business('default', 1)"
        self._address = database.one(db.execute(query))

    def walks(self, feed: str = "every packet", phase: float = 0) -> dict[str, Track]:
        return self._tracks("walks", FEEDS[feed], phase)

    def rests(self, feed: str = "every packet", phase: float = 0) -> dict[str, Track]:
        return self._tracks("stationary", FEEDS[feed], phase)

    def score(self, tracks: dict[str, Track], profile: str) -> dict[str, Score]:
        return {name: self._follow(track, profile) for name, track in tracks.items()}

    def _follow(self, track: Track, profile: str) -> Score:
        state, named = None, []
        for at_ms, scan, _ in track:
            query = "select beacon.lock_step('default', %s, %s, %s, %s)"
            arguments = [Jsonb(state), Jsonb(scan), at_ms, profile]
            state = database.value(self._db.execute(query, arguments))
            named.append(state["service_point_id"])
        right = sum(point == nearest for point, (*_, nearest) in zip(named, track, strict=True))
        switches = sum(a is not None and a != b for a, b in itertools.pairwise(named))
        return Score(right, len(track), switches)

    def _read(self, name: str) -> list[Row]:
        with (self._folder / f"tetam_{name}.csv").open(newline="") as file:
            return list(csv.DictReader(file))

    def _tracks(self, name: str, reduce: Reduce, phase: float) -> dict[str, Track]:
        starts: dict[str, float] = {}
        seconds: dict[tuple[str, int], list[Row]] = defaultdict(list)
        for row in self._read(name):
            start = starts.setdefault(row["track"], float(row["unix_time"]) - phase)
            seconds[row["track"], int(float(row["unix_time"]) - start)].append(row)
        tracks: dict[str, Track] = defaultdict(list)
        for (track, second), rows in sorted(seconds.items()):
            distances = [math.dist(each, _position(rows[-1])) for each in self._positions]
            nearest = distances.index(min(distances))
            tracks[track].append((second * 1000, self._scan(rows, reduce), nearest))
        return tracks

    def _scan(self, rows: Iterable[Row], reduce: Reduce) -> list[dict[str, Any]]:
        packets: dict[int, list[int]] = defaultdict(list)
        for row in rows:
            # The data has two impossible, positive readings, which no mean may take in.
            if int(row["rssi"]) < 0 or reduce is FEEDS["every packet"]:
                packets[self._numbers[row["anchor"]]].append(int(row["rssi"]))
        return [
            self._address | {"minor": minor, "rssi": rssi}
            for minor, values in packets.items()
            for rssi in reduce(values)
        ]


def _position(row: Row) -> tuple[float, float]:
    return float(row["x"]), float(row["y"])


def run(bench: Bench) -> None:
    folder = Path(os.environ.get("WAYPOST_TEST_DATA", ""))
    if not (folder / "tetam_walks.csv").exists():
        bench.note("skipped: needs tetam_*.csv in the folder that WAYPOST_TEST_DATA names")
        return
    with bench.database() as url, database.connect(url, "bench") as db:
        room = Room(db, folder)
        _compare_profiles(bench, room)
        _lose_packets(bench, room)
        if not bench.quick:
            _vary_the_feed(bench, room, "adaptive")
            _vary_the_feed(bench, room, "walking")
            _leave_one_track_out(bench, room, db)


def _compare_profiles(bench: Bench, room: Room) -> None:
    for profile, target in (("default", ""), ("walking", ">= 55"), ("adaptive", ">= 55")):
        scores = room.score(room.walks(), profile)
        walking, resting = total(scores), total(room.score(room.rests(), profile))
        bench.figure(f"{profile}, right while walking", 100 * walking.share, "%", target)
        bench.note(f"  {walking.scans} scans, {walking.switches} switches; {_by_track(scores)}")
        bench.figure(f"{profile}, right at rest", 100 * resting.share, "%")
        bench.figure(f"{profile}, switches at rest", resting.switches, "switches", "<= 0")


def _lose_packets(bench: Bench, room: Room) -> None:
    rests, seeds = room.rests(), range(bench.size(5, quick=1))
    trials = {
        f"at rest, 40% unheard in bursts of {burst} s": [
            with_losses(rests, burst, n) for n in seeds
        ]
        for burst in (2, 5, 10)
    }
    trials["between tables, 40% unheard in bursts of 5 s"] = [
        with_losses(without_the_nearest(rests), 5, n) for n in seeds
    ]
    for profile, target in (("default", ""), ("walking", ""), ("adaptive", "<= 1")):
        for label, draws in trials.items():
            score = total({str(n): total(room.score(d, profile)) for n, d in enumerate(draws)})
            rate = score.switches_in_five_minutes
            bench.figure(f"{profile}, {label}", rate, "switches in five minutes", target)
        walking = total(room.score(with_losses(room.walks(), 5), profile))
        bench.figure(f"{profile}, right while walking, 40% unheard", 100 * walking.share, "%")


def _vary_the_feed(bench: Bench, room: Room, profile: str) -> None:
    variants = [(feed, 0.0) for feed in list(FEEDS)[1:]]
    variants += [("every packet", phase) for phase in (0.25, 0.5, 0.75)]
    for feed, phase in variants:
        walking = total(room.score(room.walks(feed, phase), profile))
        resting = total(room.score(room.rests(feed, phase), profile))
        bench.note(
            f"{profile}, fed {feed}, scans shifted by {phase} s: {walking.share:.1%} right, "
            f"{resting.switches} switches at rest"
        )


def _leave_one_track_out(bench: Bench, room: Room, db: database.Connection) -> None:
    """Choose constants without a track, by the best walks with no switch at rest; score on it."""
    walks, rests, results = room.walks(), room.rests(), []
    for changes in _GRID:
        query = "select beacon.define_lock_profile('default', 'trial', %s, 'walking')"
        db.execute(query, [Jsonb(changes)])
        results.append((room.score(walks, "trial"), room.score(rests, "trial")))

    def held_out(name: str) -> Score:
        steady = [each for each in results if total(each[1], name).switches == 0]
        walked, rested = max(steady, key=lambda each: total(each[0], name).share)
        return (walked | rested)[name]

    walking = {name: held_out(name) for name in walks}
    switches = total({name: held_out(name) for name in rests}).switches
    label = f"leave one track out, {len(_GRID)} candidates"
    bench.figure(f"{label}, right while walking", 100 * total(walking).share, "%")
    bench.note(f"  {switches} switches at rest; {_by_track(walking)}")


def _by_track(scores: dict[str, Score]) -> str:
    return ", ".join(f"{name} {score.share:.0%}" for name, score in scores.items())
