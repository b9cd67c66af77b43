"""Measurements: ingest, cold storage and reading, beside TimescaleDB and a bare insert.

WAYPOST_BENCH_TIMESCALE_URL names a server with TimescaleDB and a login that may create databases
and roles. Both designs then run on that server. WAYPOST_TEST_DATA adds the public meter files.
"""

import os
import statistics
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

from bench._harness import Bench, seconds
from bench._metering import (
    BATCH,
    DAY,
    START,
    Bare,
    Row,
    Servers,
    Timescale,
    Waypost,
    batches,
    device,
    walk,
)

Design = Bare | Waypost | Timescale
Query = Callable[[], list[Any]]

FILES = {
    "fluvius_15min_dst.csv": ["--time-zone", "Europe/Brussels"],
    "influx_pv_register.csv": ["--time-zone", "UTC"],
    "uci_household_excerpt.txt": ["--time-zone", "Europe/Paris"],
}


def present(*designs: Waypost | Timescale | None) -> list[Waypost | Timescale]:
    return [design for design in designs if design]


def load(rows: list[Row], designs: Sequence[Design], size: int = BATCH) -> list[float]:
    """The seconds that each design takes, with one refresh of its totals at the end.

    They take turns, so that noise falls on all.
    """
    taken = [0.0] * len(designs)
    for batch in batches(rows, size):
        for n, design in enumerate(designs):
            taken[n] += seconds(partial(design.ingest, batch))
    return [spent + seconds(design.refresh) for spent, design in zip(taken, designs, strict=True)]


@dataclass
class Load:
    """Rows that are timed, after some that are not."""

    work: str
    before: list[Row]
    timed: list[Row]
    size: int = BATCH
    target: str = ""


def report_load(bench: Bench, case: Load, ours: Waypost, theirs: Timescale | None) -> None:
    designs: list[Design] = [Bare(ours.db), *present(ours, theirs)]
    load(case.before, designs)
    bare, rate, *others = (len(case.timed) / t for t in load(case.timed, designs, case.size))
    assert len({design.count() for design in designs}) == 1
    bench.ratio(case.work, rate, bare, "rows/s", "a bare insert")
    for other in others:
        bench.ratio(case.work, rate, other, "rows/s", "TimescaleDB", case.target)


def measure_live(bench: Bench, servers: Servers) -> None:
    """An hour of traffic, which holds one turn of the hour and one run of an hourly policy."""
    meters = bench.size(2500, 200)
    for each, minutes, target in ((2, 1, ">= 0.75"), (1, 1, ">= 0.75"), (1, 15, "")):
        rows = list(walk(meters, 2 + 60 // minutes, timedelta(minutes=minutes)))
        work = f"live: {each} of each of {meters} meters' {minutes}-minute rows a batch"
        case = Load(work, rows[: 2 * meters], rows[2 * meters :], each * meters, target)
        with servers.both(meters) as (ours, theirs):
            report_load(bench, case, ours, theirs)


def measure_late(bench: Bench, servers: Servers) -> None:
    """100 rows for each of 50 meters a batch, which fill a hole or are there already."""
    rows = list(walk(50, 1000, timedelta(minutes=1)))
    middle = rows[10_000:40_000]
    for case in (
        Load("late rows", rows[:10_000] + rows[40_000:], middle, target=">= 0.6"),
        Load("duplicates", rows, middle),
    ):
        with servers.both(50) as (ours, theirs):
            report_load(bench, case, ours, theirs)


def measure_long_interval(bench: Bench, servers: Servers) -> None:
    """Single quarter-hours for two meters, of which one has a row for the whole year."""
    with servers.ours(2) as ours:

        def send(meter: int, quarter: int, length: int) -> float:
            time = (START + quarter * timedelta(minutes=15)).isoformat()
            row = {"device": device(meter), "time": time, "interval_seconds": length}
            return seconds(partial(ours.ingest, batches([row | {"interval_imported_kwh": 1}])[0]))

        send(0, 0, 365 * 86400)
        rounds = [[1000 * send(meter, n, 900) for meter in (0, 1)] for n in range(1, 200)]
        with_row, without = (statistics.median(times) for times in zip(*rounds, strict=True))
        bench.ratio("an ingest after a year-long interval", with_row, without, "ms", "none", "<= 2")


def report_query(bench: Bench, work: str, rows: int, ours: Query, theirs: Query | None) -> float:
    """Report the median time of a query that gives so many rows, and return it."""
    queries = [ours, theirs] if theirs else [ours]
    assert {len(query()) for query in queries for _ in range(10)} == {rows}
    rounds = [[1000 * seconds(query) for query in queries] for _ in range(31)]
    taken: list[float] = [statistics.median(times) for times in zip(*rounds, strict=True)]
    if theirs:
        bench.ratio(work, taken[0], taken[1], "ms", "TimescaleDB", "<= 2")
    else:
        bench.figure(work, taken[0], "ms")
    return taken[0]


def report_days(bench: Bench, ours: Waypost, theirs: Timescale | None, state: str) -> None:
    for design in present(ours, theirs):
        design.db.execute("vacuum analyze")
    by_key = f"and utc_day = '{START.date()}'"
    for way, query in {
        "list_measurements": partial(ours.day, START),
        "the view, by utc_day and time": partial(ours.day_by_view, START, by_key),
        "the view, by time alone": partial(ours.day_by_view, START),
    }.items():
        baseline = partial(theirs.day, START) if theirs else None
        report_query(bench, f"a meter's {state} day from {way}", 1440, query, baseline)


def measure_week(bench: Bench, servers: Servers) -> None:
    """50 meters at one-minute steps."""
    rows = list(walk(50, bench.size(7, 1) * 1440, timedelta(minutes=1)))
    count = len(rows)
    with servers.both(50) as (ours, theirs):
        report_load(bench, Load("backfill", [], rows, target=">= 1.5"), ours, theirs)
        bench.figure("hot storage", ours.size() / count, "bytes a row")
        report_days(bench, ours, theirs, "hot")

        bench.figure("compression", count / seconds(ours.compress), "rows/s")
        bench.figure("cold storage", ours.size() / count, "bytes a row", "<= 15")
        totals = sum(map(ours.size_of, ("hour", "day", "checkpoint")))
        bench.figure("totals and checkpoints", totals / count, "bytes a row")
        if theirs:
            theirs.compress()
            bench.figure("cold storage of TimescaleDB", theirs.size() / count, "bytes a row")
        report_days(bench, ours, theirs, "cold")


def measure_growth(bench: Bench, servers: Servers) -> None:
    """A year of hourly readings and a day of minutes, for some meters and ten times as many."""
    results = []
    days = bench.size(365, 20)
    for meters in (2, 20):
        rows = [*walk(meters, days * 24, timedelta(hours=1), START - days * DAY)]
        rows += walk(meters, 1440, timedelta(minutes=1))
        with servers.both(meters) as (ours, theirs):
            load(rows, present(ours, theirs))
            for design in present(ours, theirs):
                design.compress()
                design.db.execute("vacuum analyze")
            baseline = partial(theirs.day, START) if theirs else None
            work = f"a meter's cold day after {days} others, among {meters} meters"
            day = report_query(bench, work, 1440, partial(ours.day, START), baseline)
            work = f"a meter's year of days, among {meters} meters"
            year = report_query(bench, work, days, ours.year, theirs.year if theirs else None)
            results.append((day, year))
    for work, few, many in zip(("raw day", "year of days"), *results, strict=True):
        bench.ratio(f"a meter's {work}, ten times the meters", many, few, "ms", "a tenth of them")


def measure_files(bench: Bench, servers: Servers, folder: Path) -> None:
    """Whole pages would swamp a small file, so each is stored for many meters."""
    for name, flags in FILES.items():
        with servers.ours(1) as ours:
            command = [sys.executable, "-m", "waypost", "import", "meters", str(folder / name)]
            command += ["--device", device(0), "--database-url", ours.url, *flags]
            subprocess.run(command, check=True, capture_output=True)
            ours.compress()
            ours.db.execute(
                "insert into metering.block select (jsonb_populate_record("
                "b, jsonb_build_object('meter_id', n))).* "
                "from generate_series(2, 100) n, metering.block b order by n, b.day"
            )
            size = ours.size_of("block") / (100 * ours.count())
            bench.figure(f"cold storage of {name}", size, "bytes a row")


def run(bench: Bench) -> None:
    servers = Servers(bench, os.environ.get("WAYPOST_BENCH_TIMESCALE_URL"))
    if not servers.timescale_url:
        bench.note("WAYPOST_BENCH_TIMESCALE_URL is not set, so TimescaleDB is left out")
    measure_live(bench, servers)
    measure_late(bench, servers)
    measure_long_interval(bench, servers)
    measure_week(bench, servers)
    measure_growth(bench, servers)
    if folder := os.environ.get("WAYPOST_TEST_DATA"):
        measure_files(bench, servers, Path(folder))
