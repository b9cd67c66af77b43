"""A scratch database that sorts a file's readings on disk, so that size costs no memory."""

import json
import marshal
import sqlite3
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from itertools import groupby
from typing import Any, NamedTuple

from waypost.errors import WaypostError
from waypost.files.limits import MAX_ROWS_PER_TIME

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
SECOND = 1_000_000


class Reading(NamedTuple):
    device: str
    at: int  # Microseconds since 1970.
    offset: int  # Seconds by which the file's clock was ahead of UTC.
    seconds: int  # The interval's length, or 0 if the row does not give it.
    line: int
    values: dict[int, float]  # By series.


class Moment(NamedTuple):
    """Everything for one meter and time. A series that comes again starts another layer."""

    device: str
    at: int
    offset: int
    seconds: int
    line: int
    layers: list[dict[int, float]]


class Stage:
    def __init__(self) -> None:
        self._db = sqlite3.connect("")  # On disk, and gone when it is closed.
        self._db.executescript("""
            pragma journal_mode = off;
            create table reading (device, at, shift, seconds, line, numbers);
            create index reading_order on reading (device, at);
            create table reject (item);
        """)
        self.readings = self.rejects = 0

    def close(self) -> None:
        self._db.close()

    def fill(self, readings: Iterable[Reading]) -> None:
        """Replace the content. `readings` may call `reject` as it goes."""
        self._db.executescript("delete from reading; delete from reject;")
        self.rejects = 0
        rows = ((*reading[:5], marshal.dumps(reading.values)) for reading in readings)
        self.readings = self._db.executemany(
            "insert into reading values (?, ?, ?, ?, ?, ?)", rows
        ).rowcount

    def reject(self, line: int, record: dict[str, str], reason: str) -> None:
        self.rejects += 1
        item = {"row": record, "reason": f"line {line}: {reason}"}
        self._db.execute("insert into reject values (?)", [json.dumps(item)])

    def rejected(self) -> Iterator[dict[str, Any]]:
        return (json.loads(item) for (item,) in self._db.execute("select item from reject"))

    def remove(self, key: int) -> None:
        self.readings -= self._db.execute("delete from reading where rowid = ?", [key]).rowcount

    def as_read(self) -> Iterator[tuple[int, Reading]]:
        """With their keys, in the file's order."""
        return self._select("order by rowid")

    def longer_than_usual(self) -> Iterator[tuple[int, Reading]]:
        """Intervals that could hold two of the file's shortest, the shorter first."""
        shortest = "select min(seconds) from reading where seconds > 0"
        return self._select(f"where seconds >= 1.9 * ({shortest}) order by seconds")

    def within(self, long: Reading) -> Iterator[Reading]:
        span = long.device, long.at, long.at + long.seconds * SECOND, long.seconds
        found = self._select("where device = ? and at >= ? and at < ? and seconds < ?", *span)
        return (reading for _, reading in found)

    def _select(self, clauses: str, *values: object) -> Iterator[tuple[int, Reading]]:
        for key, *row, numbers in self._db.execute(
            f"select rowid, * from reading {clauses}", values
        ):
            yield key, Reading._make([*row, marshal.loads(numbers)])

    def moments(self) -> Iterator[Moment]:
        """In order of meter and time."""
        rows = self._db.execute("select * from reading order by device, at, rowid")
        for _, group in groupby(rows, lambda row: row[:2]):
            device, at, offset, seconds, line, numbers = next(group)
            layers = [marshal.loads(numbers)]
            depths = dict.fromkeys(layers[0], 1)
            for row in group:  # noqa: B031
                seconds = min(seconds, row[3]) or seconds
                for series, value in marshal.loads(row[5]).items():
                    depth = depths.get(series, 0)
                    if depth == len(layers):
                        if depth == MAX_ROWS_PER_TIME:
                            raise _crowded(device)
                        layers.append({})
                    layers[depth][series] = value
                    depths[series] = depth + 1
            yield Moment(device, at, offset, seconds, line, layers)


def _crowded(device: str) -> WaypostError:
    return WaypostError(
        f"Meter {device!r} has more than the limit of {MAX_ROWS_PER_TIME:,} rows for one time",
        "Check which columns hold the time and the meter, and set them with --column.",
    )
