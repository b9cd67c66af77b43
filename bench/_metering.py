"""The data of the metering benchmark, and the designs that it compares."""

import json
import random
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any
from urllib.parse import urlsplit

import psycopg

from bench._harness import Bench
from waypost.postgres.migrate import migrate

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

# A hypertable keyed by UUIDs, with an hourly and a daily aggregate for each meter. It is lean: it
# has neither TimescaleDB's default index nor a foreign key that would refuse an unknown meter.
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
    as select time_bucket('1 day', time) as day, customer, device, avg(active_power_kw),
    max(active_power_kw), min(active_power_kw), count(*),
    max(energy_imported_kwh) - min(energy_imported_kwh) as kwh
    from power group by 1, 2, 3 with no data
"""
# The least that stores each row once: one key, no checks and no totals.
BARE_TABLE = f"""
create table bare (device uuid, time timestamptz, {TYPED_FIELDS}, primary key (device, time))
"""
RECORDS = f"json_to_recordset(%s::json) as r (device uuid, time timestamptz, {TYPED_FIELDS})"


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


def batches(rows: list[Row], size: int = BATCH) -> list[str]:
    return [json.dumps(rows[n : n + size]) for n in range(0, len(rows), size)]


def value(db: Connection, query: str) -> Any:
    return db.execute(query).fetchall()[0][0]


@dataclass
class Waypost:
    db: Connection
    url: str

    def prepare(self, meters: int) -> None:
        self.db.execute("select metering.add_site('default', 'site', 'UTC')")
        self.db.execute(
            "select metering.add_device('default', 'site', d) from unnest(%s::text[]) d",
            [[device(number) for number in range(meters)]],
        )
        self.db.execute("select core.work()")

    def ingest(self, batch: str) -> None:
        self.db.execute("select metering.ingest('default', %s::json)", [batch])

    def refresh(self) -> None:
        """Ingest has done it, and leaves nothing to the worker."""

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

    def prepare(self) -> None:
        for statement in HYPERTABLE.split(";"):
            self.db.execute(statement)

    def ingest(self, batch: str) -> None:
        self.db.execute(
            f"insert into power select time, {CUSTOMER}, device, {FIELDS} from {RECORDS} "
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
            f"select day, kwh from daily where customer = {CUSTOMER} "
            "and device = %s and day >= %s and day < %s order by day"
        )
        return self.db.execute(query, [device(1), START - 365 * DAY, START]).fetchall()


@dataclass
class Bare:
    db: Connection

    def __post_init__(self) -> None:
        self.db.execute(BARE_TABLE)

    def ingest(self, batch: str) -> None:
        self.db.execute(f"insert into bare select * from {RECORDS} on conflict do nothing", [batch])

    def refresh(self) -> None:
        """It has no totals."""

    def count(self) -> int:
        return int(value(self.db, "select count(*) from bare"))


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
    def theirs(self) -> Iterator[Timescale | None]:
        if not self.timescale_url:
            yield None
            return
        with self._beside_timescale() as url, psycopg.connect(url, autocommit=True) as db:
            design = Timescale(db)
            design.prepare()
            yield design

    @contextmanager
    def both(self, meters: int) -> Iterator[tuple[Waypost, Timescale | None]]:
        with self.theirs() as theirs, self.ours(meters) as ours:
            yield ours, theirs


def with_database(url: str, name: str) -> str:
    return urlsplit(url)._replace(path=f"/{name}").geturl()
