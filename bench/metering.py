"""Measurements: ingest, cold storage and reading, beside TimescaleDB and COPY.

WAYPOST_BENCH_TIMESCALE_URL names a server with TimescaleDB and a login that may create databases
and roles. Both designs then run on that server. WAYPOST_TEST_DATA adds the public meter files.
"""

import os
import statistics
import subprocess
import sys
import uuid
from collections.abc import Callable
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

from bench._harness import Bench, seconds
from bench._metering import (
    BATCH,
    DAY,
    START,
    TYPED_FIELDS,
    Connection,
    Row,
    Servers,
    Timescale,
    Waypost,
    batches,
    device,
    walk,
)

Query = Callable[[], list[Any]]

FILES = {
    "fluvius_15min_dst.csv": ["--time-zone", "Europe/Brussels"],
    "influx_pv_register.csv": ["--time-zone", "UTC"],
    "uci_household_excerpt.txt": ["--time-zone", "Europe/Paris"],
}


def present(*designs: Waypost | Timescale | None) -> list[Waypost | Timescale]:
    return [design for design in designs if design]


def load(rows: list[Row], *designs: Waypost | Timescale | None) -> list[float]:
    """The seconds that each design takes. They take turns, so that noise falls on both."""
    taken = [0.0] * len(present(*designs))
    for batch in batches(rows):
        for n, design in enumerate(present(*designs)):
            taken[n] += seconds(partial(design.ingest, batch))
    return taken


def copy_seconds(db: Connection, rows: list[Row]) -> float:
    """COPY of prepared text into a table with the same key as ours."""
    db.execute(
        f"create table copied (tenant int, meter int, time timestamptz, {TYPED_FIELDS}, "
        "primary key (tenant, meter, time))"
    )
    lines = [
        "\t".join(map(str, [1, uuid.UUID(row["device"]).int, *list(row.values())[1:]])) + "\n"
        for row in rows
    ]

    def send(text: str) -> None:
        with db.cursor().copy("copy copied from stdin") as copy:
            copy.write(text)

    texts = ["".join(lines[n : n + BATCH]) for n in range(0, len(lines), BATCH)]
    return sum(seconds(partial(send, text)) for text in texts)


def report_query(bench: Bench, work: str, rows: int, ours: Query, theirs: Query | None) -> float:
    """Report the median time of a query that gives so many rows, and return it."""
    queries = [ours, theirs] if theirs else [ours]
    assert {len(query()) for query in queries for _ in range(10)} == {rows}
    rounds = [[1000 * seconds(query) for query in queries] for _ in range(31)]
    taken: list[float] = [statistics.median(times) for times in zip(*rounds, strict=True)]
    if theirs:
        bench.ratio(work, taken[0], taken[1], "ms", "lean TimescaleDB", "<= 2")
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
    with servers.both(50) as (ours, theirs), servers.theirs(50, lean=False) as usual:
        taken = load(rows, ours, theirs, usual)
        rate = count / taken[0]
        bench.ratio("ingest", rate, count / copy_seconds(ours.db, rows), "rows/s", "COPY")
        if theirs and usual:
            for name, design, loading in (
                ("TimescaleDB with a foreign key and its default index", usual, taken[2]),
                ("lean TimescaleDB", theirs, taken[1]),
            ):
                bench.ratio("ingest", rate, count / loading, "rows/s", name, ">= 1.3")
                refreshed = count / (loading + seconds(design.refresh))
                bench.ratio("with aggregates up to date", rate, refreshed, "rows/s", name, ">= 2")
                assert design.count() == count
        assert ours.count() == count
        bench.figure("hot storage", ours.size() / count, "bytes a row")
        report_days(bench, ours, theirs, "hot")

        bench.figure("compression", count / seconds(ours.compress), "rows/s")
        bench.figure("cold storage", ours.size() / count, "bytes a row", "<= 15")
        totals = ours.size_of("hour") + ours.size_of("day")
        bench.figure("hourly and daily totals", totals / count, "bytes a row")
        if theirs:
            theirs.compress()
            bench.figure("cold storage of TimescaleDB", theirs.size() / count, "bytes a row")
        report_days(bench, ours, theirs, "cold")


def measure_other_batches(bench: Bench, servers: Servers) -> None:
    """Batches that cost more a row: one row for each meter, late rows, and repeats."""
    meters = bench.size(2500, 500)
    rows = list(walk(50, 600, timedelta(minutes=1)))
    cases = {
        f"ingest of {BATCH // meters} rows for each of {meters} meters a batch": (
            meters,
            [],
            list(walk(meters, 6, timedelta(minutes=1))),
        ),
        "ingest of late rows": (50, rows[:10_000] + rows[20_000:], rows[10_000:20_000]),
        "ingest of duplicates": (50, rows, rows[10_000:20_000]),
    }
    for work, (meters, before, timed) in cases.items():
        with servers.both(meters) as (ours, theirs):
            load(before, ours, theirs)
            rates = [len(timed) / taken for taken in load(timed, ours, theirs)]
            if theirs:
                bench.ratio(work, rates[0], rates[1], "rows/s", "lean TimescaleDB, not refreshed")
            else:
                bench.figure(work, rates[0], "rows/s")


def measure_growth(bench: Bench, servers: Servers) -> None:
    """A year of hourly readings and a day of minutes, for some meters and ten times as many."""
    results = []
    days = bench.size(365, 20)
    for meters in (2, 20):
        rows = [*walk(meters, days * 24, timedelta(hours=1), START - days * DAY)]
        rows += walk(meters, 1440, timedelta(minutes=1))
        with servers.both(meters) as (ours, theirs):
            load(rows, ours, theirs)
            for design in present(ours, theirs):
                design.refresh()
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
    measure_week(bench, servers)
    measure_other_batches(bench, servers)
    measure_growth(bench, servers)
    if folder := os.environ.get("WAYPOST_TEST_DATA"):
        measure_files(bench, servers, Path(folder))
