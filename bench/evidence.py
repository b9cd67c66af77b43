"""Where tags are judged to be, on a real reader's logs with known answers.

WAYPOST_BENCH_RFID_LOGS names a copy of github.com/crozenboom/RFID-Locate-main. Its logs are of one
tag in a square with an antenna at each corner, and each antenna is taken as a location.
"""

import csv
import json
import math
import os
import random
import statistics
from collections import defaultdict, deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from bench._harness import Bench
from waypost.postgres.database import Connection, connect, value

Point = tuple[float, float]
ANTENNAS: dict[int, Point] = {1: (0, 0), 2: (0, 15), 3: (15, 15), 4: (15, 0)}
NEAR_TIE_FEET = 2


class Read(NamedTuple):
    time: float
    antenna: int
    rssi: int


class Log(NamedTuple):
    start: Point
    end: Point
    reads: list[Read]


# From when a tag was at each antenna. The first entry is no movement.
History = list[tuple[float, int]]
Rule = Callable[[list[list[Read]]], list[History]]


def _reads(path: Path) -> list[Read]:
    with path.open() as file:
        rows = list(csv.DictReader(file))
    return sorted(Read(float(r["timestamp"]), int(r["antenna"]), int(r["rssi"])) for r in rows)


def _still_logs(folder: Path) -> list[Log]:
    logs = []
    for path in sorted(folder.glob("Testing/Test8/(*).csv")):
        x, y = map(float, path.stem.strip("()").split(","))
        logs.append(Log((x, y), (x, y), _reads(path)))
    return logs


def _walk_logs(folder: Path) -> list[Log]:
    folder /= "Testing/MovementTesting/LineTests"
    with (folder / "LineMetadata.csv").open() as file:
        ends = {row[0]: row[-4:] for row in csv.reader(file)}
    logs = []
    for path in sorted(folder.glob("MoveTest*/*.csv")):
        x0, y0, x1, y1 = map(float, ends[path.stem.lower()])
        logs.append(Log((x0, y0), (x1, y1), _reads(path)))
    return logs


def _edgex(reads: list[Read]) -> History:
    """The rule of edgexfoundry/app-rfid-llrp-inventory with its default mobility profile.

    A rival with two reads or more wins if the mean of its last 20 RSSIs beats the holder's by 6 dB.
    From 500 ms after the holder's last read, that margin falls by 0.008 dB a millisecond.
    """
    recent: dict[int, deque[int]] = defaultdict(lambda: deque(maxlen=20))
    last_read: dict[int, float] = {}
    history = [(reads[0].time, reads[0].antenna)]
    for time, antenna, rssi in reads:
        recent[antenna].append(rssi)
        last_read[antenna] = time
        holder = history[-1][1]
        if antenna != holder and len(recent[antenna]) >= 2:
            margin = min(6, 6 - 0.008 * ((time - last_read[holder]) * 1000 - 500))
            if statistics.mean(recent[antenna]) > statistics.mean(recent[holder]) + margin:
                history.append((time, antenna))
    return history


def _waypost(db: Connection, window: str | None, logs: list[list[Read]]) -> list[History]:
    """The product's own answer, in a new tenant with a tag for each log."""
    tenant = value(db.execute("select core.create_tenant('t' || count(*)) from core.tenants"))
    db.execute("select core.set_setting(%s, 'tracking.evidence_window', %s)", [tenant, window])
    for antenna in ANTENNAS:
        db.execute("select tracking.map_device(%s, 'r', %s, %s)", [tenant, str(antenna), antenna])
    for number, reads in enumerate(logs):
        events = [{"epc": f"{number:04X}", **read._asdict()} for read in reads]
        db.execute("select iot.ingest_tag_reads(%s, 'r', %s)", [tenant, json.dumps(events)])
    while value(db.execute("select core.work('queues')")):
        pass
    query = """
        select epc, date_part('epoch', moved_at) as time, to_location as location
        from tracking.movements where tenant = %(tenant)s
        union all
        select epc, date_part('epoch', first_seen_at), coalesce((
            select from_location from tracking.movements m
            where (m.tenant, m.epc) = (a.tenant, a.epc) order by moved_at limit 1
        ), location)
        from tracking.assets a where tenant = %(tenant)s
        order by time
    """
    histories: list[History] = [[] for _ in logs]
    for row in db.execute(query, {"tenant": tenant}):
        histories[int(row["epc"], 16)].append((row["time"], int(row["location"])))
    return histories


def _share(history: History, since: float, until: float, antennas: set[int]) -> float:
    """How much of a span the tag spent at some antennas. Its first place holds from the start."""
    starts = [since, *(time for time, _ in history[1:]), until]
    return sum(
        max(0, min(until, starts[n + 1]) - max(since, starts[n]))
        for n, (_, antenna) in enumerate(history)
        if antenna in antennas
    ) / (until - since)


def _nearest(point: Point) -> set[int]:
    distances = {antenna: math.dist(point, place) for antenna, place in ANTENNAS.items()}
    return {a for a, feet in distances.items() if feet <= min(distances.values()) + NEAR_TIE_FEET}


def _side(point: Point, other: Point) -> set[int]:
    return {a for a, place in ANTENNAS.items() if math.dist(point, place) < math.dist(other, place)}


def _score(rule: Rule, still: list[Log], walks: list[Log], kept: float) -> tuple[float, ...]:
    """Still tags' movements and share at the nearest antenna; walks' right share and movements."""
    rng = random.Random(1)
    histories = rule([[r for r in log.reads if rng.random() < kept] for log in still + walks])
    nearest, right = [], []
    for (start, end, reads), history in zip(still + walks, histories, strict=True):
        since, until = reads[0].time, reads[-1].time
        third = (until - since) / 3
        if start != end:
            right.append(_share(history, since, since + third, _side(start, end)))
            right.append(_share(history, until - third, until, _side(end, start)))
        elif len(_nearest(start)) == 1:
            nearest.append(_share(history, since, until, _nearest(start)))
    moves = [len(history) - 1 for history in histories]
    return (
        sum(moves[: len(still)]),
        100 * statistics.mean(nearest),
        100 * statistics.mean(right),
        sum(moves[len(still) :]),
    )


def run(bench: Bench) -> None:
    if not (folder := os.environ.get("WAYPOST_BENCH_RFID_LOGS")):
        bench.note("skipped: set WAYPOST_BENCH_RFID_LOGS, as bench/evidence.py tells")
        return
    still, walks = _still_logs(Path(folder)), _walk_logs(Path(folder))
    with bench.database() as url, connect(url, "bench") as db:
        rules: dict[str, Rule] = {
            "the last read wins": partial(_waypost, db, "0"),
            "EdgeX": lambda logs: [_edgex(reads) for reads in logs],
            "Waypost": partial(_waypost, db, None),
        }
        scores = {
            (name, kept): _score(rule, still, walks, kept)
            for kept in (1, 0.1)
            for name, rule in rules.items()
        }
    for (name, kept), (moves, nearest, right, walked) in scores.items():
        bench.note(
            f"{name}, {kept:.0%} of the reads: still tags move {moves} times and are {nearest:.0f}%"
            f" at the nearest; walks are {right:.0f}% on the right side, in {walked} movements"
        )
    moves, nearest, right, walked = scores["Waypost", 1]
    bench.figure(f"{len(still)} still tags", moves, "movements", "<= 5")
    bench.figure("their time at the nearest antenna", nearest, "%", ">= 80")
    bench.figure(f"{len(walks)} walks, time on the right side", right, "%", ">= 75")
    for target in (">= 40", "<= 72"):
        bench.figure("their movements", walked, "movements", target)
