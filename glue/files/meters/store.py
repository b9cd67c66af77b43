"""Handing meter files to the database: for their rows, for their totals, and for good."""

import json
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from typing import IO, Any, NamedTuple

from psycopg.rows import DictRow

from waypost.files.meters.meter_file import MeterFile
from waypost.files.meters.placing import Lookups
from waypost.files.progress import Report, silent
from waypost.postgres.database import Connection, one, value

_REJECTS_CHARACTERS = 1_000_000
_TOTALS = """
    select d.device, d.multiplier, d.first_measured_at as since, t.kwh_imported, t.kwh_exported,
        d.last_measured_at + make_interval(secs => coalesce(m.interval_seconds, 0)) as until,
        (
            select count(*) from metering.anomalies a
            where (a.tenant, a.device) = (%(trial)s, d.device)
        ) as anomalies
    from metering.devices d
    join (
        select device, sum(kwh_imported) as kwh_imported, sum(kwh_exported) as kwh_exported
        from metering.daily where tenant = %(trial)s group by device
    ) t using (device)
    cross join metering.list_measurements(
        d.tenant, d.device, d.last_measured_at, d.last_measured_at + interval '1 second'
    ) m
    where d.tenant = %(trial)s
    order by d.device
"""


class Stored(NamedTuple):
    import_id: int
    counts: Counter[str]
    replaced: int  # Readings that were there before.


@dataclass
class Rows:
    """Batches of rows for `metering.ingest`. The first pass makes them, and keeps them on disk."""

    fresh: Iterator[str]
    spool: IO[str]
    count: int = 0

    def batches(self, report: Report = silent, step: str = "") -> Iterator[str]:
        self.spool.seek(0)
        for done, text in enumerate(self.spool):
            report(step, done / self.count)
            yield text
        for text in self.fresh:
            self.spool.write(text + "\n")
            self.count += 1
            yield text


def lookups(db: Connection, site_zone: Callable[[str], str | None]) -> Lookups:
    @cache
    def local_time(clock: datetime, zone: str) -> datetime | None:
        placed: datetime | None = value(
            db.execute("select metering._file_time(%s, %s)", [clock, zone])
        )
        return placed and placed.astimezone(UTC)

    return Lookups(site_zone, local_time)


@contextmanager
def rows_of(db: Connection, files: list[MeterFile], report: Report = silent) -> Iterator[Rows]:
    """What the database makes of the files' numbers."""
    query = "select metering._file_rows(%s::jsonb, %s, %s::jsonb)::text"

    def fresh() -> Iterator[str]:
        for file in files:
            meaning = [json.dumps(file.series), bool(file.mean_power_reason)]
            for batch in file.batches(report):
                yield value(db.execute(query, [*meaning, json.dumps(batch)]))

    with tempfile.TemporaryFile("w+", encoding="utf-8") as spool:
        yield Rows(fresh(), spool)


def try_out(
    db: Connection, tenant: str, devices: list[str], batches: Iterable[str]
) -> list[DictRow]:
    """Each meter's span and kWh from these rows alone, by the rules of any other readings."""
    with db.transaction(force_rollback=True):
        trial = value(db.execute("select metering._open_trial(%s, %s)", [tenant, devices]))
        with db.pipeline():  # The next batch is made while the server works on this one.
            for batch in batches:
                db.execute("select metering._import_rows(%s, %s::json)", [trial, batch])
        return db.execute(_TOTALS, {"trial": trial}).fetchall()


def store(
    db: Connection,
    tenant: str,
    files: list[MeterFile],
    batches: Iterable[str],
    *,
    name: str,
    author: str,
    replace: bool,
) -> Stored:
    """One import, which can be taken back. One that replaces changes nothing until its end."""
    query = "select metering._open_import(%s, %s, %s, %s)"
    import_id = value(db.execute(query, [tenant, name, replace, author]))
    counts: Counter[str] = Counter()
    for batch in _arrays(item for file in files for item in file.stage.rejected()):
        cursor = db.execute("select metering.reject_rows(%s, %s::jsonb)", [tenant, batch])
        counts["rejected"] += value(cursor)
    for batch in batches:
        query = "select * from metering._import_rows(%s, %s::json, %s)"
        counts.update(one(db.execute(query, [tenant, batch, import_id])))
    replaced = value(db.execute("select metering._close_import(%s, %s)", [tenant, import_id]))
    return Stored(import_id, counts, replaced)


def _arrays(items: Iterable[dict[str, Any]]) -> Iterator[str]:
    texts: list[str] = []
    size = 0
    for item in items:
        texts.append(json.dumps(item))
        size += len(texts[-1])
        if size > _REJECTS_CHARACTERS:
            yield f"[{','.join(texts)}]"
            texts, size = [], 0
    if texts:
        yield f"[{','.join(texts)}]"
