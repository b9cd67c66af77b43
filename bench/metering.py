"""Measurements: ingest, cold storage and reading, beside TimescaleDB and COPY.

WAYPOST_BENCH_TIMESCALE_URL names a server with TimescaleDB and a login that may create databases
and roles. Both designs then run on that server. WAYPOST_TEST_DATA adds the public meter files.
"""

import json
import os
import random
import subprocess
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import psycopg


from bench._harness import Bench, seconds
from waypost.migrate import migrate

Connection = psycopg.Connection[Any]
Row = dict[str, Any]

BATCH = 5000
START = datetime(2025, 3, 3, tzinfo=UTC)
DAY = timedelta(days=1)
FIELDS = (
    "active_power_kw, reactive_power_kvar, apparent_power_kva, power_factor, voltage_v, "
    "frequency_hz, energy_imported_kwh, energy_exported_kwh"
)
TYPED_FIELDS = FIELDS.replace(",", " float8,") + " float8"
CUSTOMER = "'00000000-0000-4000-8000-000000000001'::uuid"
FILES = {
    "fluvius_15min_dst.csv": ["--time-zone", "Europe/Brussels"],
    "influx_pv_register.csv": ["--time-zone", "UTC"],
    "uci_household_excerpt.txt": ["--time-zone", "Europe/Paris", "--day-first"],
}

# A hypertable keyed by UUIDs, with two continuous aggregates. It is spared the foreign key to its
# devices and TimescaleDB's default index, which would both slow it down.
HYPERTABLE = f"""
create extension timescaledb;
create table power (
    time timestamptz not null, customer uuid not null, device uuid not null, {TYPED_FIELDS},
    source varchar(50), primary key (time, customer, device));
select create_hypertable('power', 'time', create_default_indexes => false);
create index on power (customer, time desc);
create index on power (customer, device, time desc);
alter table power set (timescaledb.compress, timescaledb.compress_segmentby = 'customer, device',
    timescaledb.compress_orderby = 'time desc');
create materialized view hourly with (timescaledb.continuous, timescaledb.materialized_only = false)
    as select time_bucket('1 hour', time) as hour, customer, device, avg(active_power_kw),
    max(active_power_kw), min(active_power_kw), count(*),
    max(energy_imported_kwh) - min(energy_imported_kwh) as kwh
    from power group by 1, 2, 3 with no data;
create materialized view daily with (timescaledb.continuous, timescaledb.materialized_only = false)
    as select time_bucket('1 day', time) as day, customer, avg(active_power_kw),
    max(active_power_kw), count(*) from power group by 1, 2 with no data
"""


def device(number: int) -> str:
    return str(uuid.UUID(int=number))


def walk(meters: int, steps: int, step: timedelta, start: datetime = START) -> Iterator[Row]:
    """Random walks, rounded as meters round them, in the order that they are measured."""
    rng = random.Random(meters)
    states = [[rng.uniform(5, 50), 0.93, 230.0, 50.0, rng.uniform(1e3, 1e5)] for _ in range(meters)]
    names = [device(number) for number in range(meters)]
    for n in range(steps):
        time = (start + n * step).isoformat()
        for name, state in zip(names, states, strict=True):
            kw = abs(state[0] + rng.gauss(0, 0.3))
            factor = min(max(state[1] + rng.gauss(0, 0.003), 0.7), 1.0)
            volts = state[2] + rng.gauss((230 - state[2]) / 100, 0.3)
            hertz = state[3] + rng.gauss((50 - state[3]) / 100, 0.01)
            state[:] = kw, factor, volts, hertz, state[4] + kw * step.total_seconds() / 3600
            yield {
                "device": name,
                "time": time,
                "active_power_kw": round(kw, 3),
                "reactive_power_kvar": round(kw * (1 / factor**2 - 1) ** 0.5, 3),
                "apparent_power_kva": round(kw / factor, 3),
                "power_factor": round(factor, 3),
                "voltage_v": round(volts, 1),
                "frequency_hz": round(hertz, 2),
                "energy_imported_kwh": round(state[4], 3),
                "energy_exported_kwh": 0.0,
            }


def batches(rows: list[Row]) -> list[str]:
    return [json.dumps(rows[n : n + BATCH]) for n in range(0, len(rows), BATCH)]


def value(db: Connection, query: str) -> Any:
    return db.execute(query).fetchall()[0][0]


@dataclass
class Waypost:
    db: Connection
    url: str

    def prepare(self, meters: int) -> None:
        self.db.execute("select metering.add_site('default', 'site', 'Europe/Brussels')")
        self.db.execute(
            "select metering.add_device('default', 'site', d) from unnest(%s::text[]) d",
            [[device(number) for number in range(meters)]],
        )
        self.db.execute("select core.work()")

    def ingest(self, batch: str) -> None:
        self.db.execute("select metering.ingest('default', %s::json)", [batch])

    def refresh(self) -> None:
        """Ingest has done it."""

    def compress(self) -> None:
        self.db.execute("select metering.compress('0')")

    def count(self) -> int:
        return int(value(self.db, "select sum(samples) from metering.daily"))

    def size(self) -> int:
        return sum(map(self.size_of, ("block", "run", "reading")))

    def size_of(self, table: str) -> int:
        name = f"'metering.{table}'"
        query = f"select relid from pg_partition_tree({name}) union select {name}::regclass"
        return int(value(self.db, f"select sum(pg_total_relation_size(relid)) from ({query}) t"))

    def day(self, start: datetime) -> list[Any]:
        query = f"select time, {FIELDS} from metering.list_measurements('default', %s, %s, %s)"
        return self.db.execute(query, [device(1), start, start + DAY]).fetchall()

    def day_by_view(self, start: datetime, also: str = "") -> list[Any]:
        query = (
            f"select time, {FIELDS} from metering.measurements where tenant = 'default' "
            f"and device = %s and time >= %s and time < %s {also} order by time"
        )
        return self.db.execute(query, [device(1), start, start + DAY]).fetchall()

    def year(self) -> list[Any]:
        query = (
            "select day, kwh_imported from metering.daily where tenant = 'default' "
            "and device = %s and day >= %s and day < %s order by day"
        )
        return self.db.execute(
            query, [device(1), (START - 365 * DAY).date(), START.date()]
        ).fetchall()


@dataclass
class Timescale:
    db: Connection

    def prepare(self, meters: int) -> None:
        for statement in HYPERTABLE.split(";"):
            self.db.execute(statement)

    def ingest(self, batch: str) -> None:
        self.db.execute(
            f"insert into power select time, {CUSTOMER}, device, {FIELDS}, source "
            "from json_to_recordset(%s::json) "
            f"as r (device uuid, time timestamptz, {TYPED_FIELDS}, source text) "
            "on conflict do nothing",
            [batch],
        )

    def refresh(self) -> None:
        for view in ("hourly", "daily"):
            self.db.execute(f"call refresh_continuous_aggregate('{view}', null, null)")

    def compress(self) -> None:
        self.db.execute("select compress_chunk(c) from show_chunks('power') c")

    def count(self) -> int:
        return int(value(self.db, "select sum(count) from daily"))

    def size(self) -> int:
        return int(value(self.db, "select hypertable_size('power')"))

    def day(self, start: datetime) -> list[Any]:
        query = (
            f"select time, {FIELDS} from power where customer = {CUSTOMER} "
            "and device = %s and time >= %s and time < %s order by time"
        )
        return self.db.execute(query, [device(1), start, start + DAY]).fetchall()

    def year(self) -> list[Any]:
        query = (
            f"select time_bucket('1 day', hour), sum(kwh) from hourly where customer = {CUSTOMER} "
            "and device = %s and hour >= %s and hour < %s group by 1 order by 1"
        )
        return self.db.execute(query, [device(1), START - 365 * DAY, START]).fetchall()


@dataclass
class Servers:
    bench: Bench
    timescale_url: str | None

    @contextmanager
    def _beside_timescale(self) -> Iterator[str]:
        assert self.timescale_url
        name = f"bench_{uuid.uuid4().hex[:8]}"
        with psycopg.connect(self.timescale_url, autocommit=True) as admin:
            admin.execute(f"create database {name} template template0")
            try:
                yield with_database(self.timescale_url, name)
            finally:
                admin.execute(f"drop database {name} with (force)")

    @contextmanager
    def ours(self, meters: int) -> Iterator[Waypost]:
        with self._beside_timescale() if self.timescale_url else self.bench.database() as url:
            migrate(url, "site")
            with psycopg.connect(url, autocommit=True) as db:
                design = Waypost(db, url)
                design.prepare(meters)
                yield design

    @contextmanager
    def both(self, meters: int) -> Iterator[tuple[Waypost, Timescale | None]]:
        with ExitStack() as stack:
            theirs = None
            if self.timescale_url:
                url = stack.enter_context(self._beside_timescale())
                theirs = Timescale(stack.enter_context(psycopg.connect(url, autocommit=True)))
                theirs.prepare(meters)
            yield stack.enter_context(self.ours(meters)), theirs


def with_database(url: str, name: str) -> str:
    return urlsplit(url)._replace(path=f"/{name}").geturl()


def load(rows: list[Row], *designs: Waypost | Timescale | None) -> list[float]:
    """The seconds that each design takes. They take turns, so that noise falls on both."""
    present = [design for design in designs if design]
    taken = [0.0] * len(present)
    for batch in batches(rows):
        for n, design in enumerate(present):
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


def milliseconds(query: Callable[[], list[Any]], expected: int) -> float:
    for _ in range(10):
        assert len(query()) == expected
    return 1000 * seconds(query, repeat=31)


def report_days(bench: Bench, ours: Waypost, theirs: Timescale | None, state: str) -> None:
    for design in filter(None, (ours, theirs)):
        design.db.execute("vacuum analyze")
    by_key = f"and utc_day = '{START.date()}'"
    for way, query in {
        "list_measurements": partial(ours.day, START),
        "the view, by utc_day and time": partial(ours.day_by_view, START, by_key),
        "the view, by time alone": partial(ours.day_by_view, START),
    }.items():
        work, taken = f"a meter's {state} day from {way}", milliseconds(query, 1440)
        if theirs:
            baseline = milliseconds(partial(theirs.day, START), 1440)
            bench.ratio(work, taken, baseline, "ms", "TimescaleDB", "<= 2")
        else:
            bench.figure(work, taken, "ms")


def measure_week(bench: Bench, servers: Servers) -> None:
    """50 meters at one-minute steps."""
    rows = list(walk(50, bench.size(7, 1) * 1440, timedelta(minutes=1)))
    count = len(rows)
    with servers.both(50) as (ours, theirs):
        taken = load(rows, ours, theirs)
        rate = count / taken[0]
        bench.ratio("ingest", rate, count / copy_seconds(ours.db, rows), "rows/s", "COPY")
        if theirs:
            bench.ratio("ingest", rate, count / taken[1], "rows/s", "TimescaleDB", ">= 1.3")
            refreshed = count / (taken[1] + seconds(theirs.refresh))
            against = "TimescaleDB, refreshed once at the end"
            bench.ratio("with aggregates up to date", rate, refreshed, "rows/s", against, ">= 2")
            assert theirs.count() == count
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
            list(walk(meters, 10, timedelta(minutes=1))),
        ),
        "ingest of late rows": (50, rows[:10_000] + rows[20_000:], rows[10_000:20_000]),
        "ingest of duplicates": (50, rows, rows[10_000:20_000]),
    }
    for work, (meters, before, timed) in cases.items():
        with servers.both(meters) as (ours, theirs):
            load(before, ours, theirs)
            rates = [len(timed) / taken for taken in load(timed, ours, theirs)]
            if theirs:
                bench.ratio(work, rates[0], rates[1], "rows/s", "TimescaleDB, not refreshed")
            else:
                bench.figure(work, rates[0], "rows/s")


def measure_growth(bench: Bench, servers: Servers) -> None:
    """A year of four readings a day and then a day of minutes, for some meters and ten times more."""
    results = []
    for meters in (bench.size(5, 2), bench.size(50, 20)):
        rows = [*walk(meters, 365 * 24, timedelta(hours=1), START - 365 * DAY)]
        rows += walk(meters, 1440, timedelta(minutes=1))
        with servers.both(meters) as (ours, theirs):
            load(rows, ours, theirs)
            for design in filter(None, (ours, theirs)):
                design.refresh()
                design.compress()
                design.db.execute("vacuum analyze")
            year = milliseconds(ours.year, 365)
            results.append((milliseconds(partial(ours.day, START), 1440), year))
            if theirs:
                work = f"a meter's year of days among {meters}"
                bench.ratio(work, year, milliseconds(theirs.year, 365), "ms", "TimescaleDB", "<= 2")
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
