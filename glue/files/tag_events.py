"""The events in a file of tag reads: JSON as it stands, and table rows in our own shape."""

import json
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from waypost.errors import WaypostError
from waypost.files.cells import BadValue, Stored, clean, is_missing
from waypost.files.grid import Grid
from waypost.files.json_stream import JsonItem, json_items
from waypost.files.numbers import NumberFormat, parse_integer
from waypost.files.options import ReadOptions
from waypost.files.source import Source
from waypost.files.table import Column, Row, Table, find_table
from waypost.files.times import TimeFormat, TimeSurvey, parse_clock
from waypost.files.zones import LocalClock, find_zone

COLUMNS = (
    Column("epc", "epc hex", "id hex", "epc id", "tag", "tag id", "tag epc", "rfid", required=True),
    Column("time", "timestamp", "read at", "read time", "date time", "last seen", "first seen"),
    Column("date"),
    Column("device", "reader", "reader name", "hostname", "device id", "reader id"),
    Column("antenna", "antenna port", "antenna id", "ant"),
    Column("rssi", "peak rssi", "rssi dbm", "max rssi"),
    Column("direction"),
)
_SPACED_HEX = re.compile(r"(?:0x)?((?:[0-9a-f]{2}[ :-]?)+)", re.IGNORECASE)
_LOCAL_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ][\d:.]+")


@dataclass(frozen=True)
class TagReadOptions:
    device: str | None = None
    time: str | None = None  # For reads that have none.
    time_zone: str | None = None


class Event(NamedTuple):
    line: int
    text: str  # JSON.
    problem: str = ""  # Why it cannot be a read, where that is known before the database looks.
    device: str = ""  # As the file names it.
    is_vendors: bool = False  # Readers put their name on some kinds of event only.


Events = Callable[[], Iterator[Event]]
"""Starts a pass over the file."""


class ReadTimes:
    """Gives each read a time with an offset, and counts those for which a flag is missing."""

    def __init__(self, options: TagReadOptions, reading: ReadOptions) -> None:
        self._zone = find_zone(options.time_zone) if options.time_zone else None
        self.restart()
        self._default = ""
        if options.time:
            survey = TimeSurvey()
            survey.see(1, options.time)
            stated = survey.settle(reading.date_order).parse(options.time)
            self._default = LocalClock(self._zone).resolve(stated).isoformat()

    def restart(self) -> None:
        self._clock = LocalClock(self._zone, jitter=timedelta(minutes=1))
        self._local: datetime | None = None
        self.timed = self._untimed = self._unzoned = 0

    def absent(self) -> str:
        self._untimed += not self._default
        return self._default

    def placed(self, local: datetime, device: str) -> str:
        if not local.tzinfo and not self._zone:
            self._unzoned, self._local = self._unzoned + 1, self._local or local
            return local.isoformat()
        self.timed += 1
        return self._clock.resolve(local, device).isoformat()

    def check(self) -> None:
        """A few reads without a time are bad rows; a file of them wants a flag."""
        if self._local and self._unzoned > self.timed:
            self._clock.resolve(self._local)
        if self._untimed and not self.timed:
            raise WaypostError(
                "The reads have no times",
                "Say when they were made, such as --time 2026-03-02T08:15:00+01:00, "
                "or point to their column with --column time=HEADER.",
            )


def _named(event: Event, name: object) -> Event:
    text = clean(str(name)) if isinstance(name, str | int) else ""
    if len(text) > 200 or "\n" in text or "\t" in text or "\r" in text:
        return event._replace(problem="its reader's name is too long, or has a line break or tab")
    return event._replace(device=text)


def json_events(source: Source, reading: ReadOptions, times: ReadTimes) -> Events:
    def events() -> Iterator[Event]:
        times.restart()
        return (_json_event(item, times) for item in json_items(source, reading.encoding))

    return events


def _json_event(item: JsonItem, times: ReadTimes) -> Event:
    value, data = item.value, item.value.get("data")
    name = value.get("device") or value.get("hostname")
    name = name or (data.get("hostName") if isinstance(data, dict) else None)
    event = _named(Event(item.line, item.text, item.problem, is_vendors="epc" not in value), name)
    time = value.get("time", value.get("timestamp"))
    if event.is_vendors or (time and not _LOCAL_TIME.fullmatch(str(time))):
        times.timed += not item.problem
        return event
    try:
        placed = (
            times.placed(TimeFormat().parse(str(time)), event.device) if time else times.absent()
        )
    except BadValue as error:
        return event._replace(problem=error.message)
    rest = {key: found for key, found in value.items() if key != "timestamp"}
    return event._replace(text=json.dumps(rest | {"time": placed}))


def grid_events(grid: Grid, reading: ReadOptions, times: ReadTimes) -> tuple[list[str], Events]:
    head = grid.head()
    if head and all(len(line.cells) == 1 for line in head) and not reading.columns:
        first = head[0].cells[0]
        if len(first) >= 8 and _SPACED_HEX.fullmatch(first):  # A bare list of tags.
            return _table_events(Table(grid, ["epc"], 0, {"epc": 0}, reading), times)
        if len(head) == 1 and " " in first:  # Impinj readers tell their status in plain text.
            status = [Event(head[0].number, json.dumps(first))]
            return ["Format: a status message"], lambda: iter(status)
    return _table_events(find_table(grid, COLUMNS, reading), times)


def _table_events(table: Table, times: ReadTimes) -> tuple[list[str], Events]:
    formats = table.times("date", "time"), table.numbers("rssi")

    def events() -> Iterator[Event]:
        times.restart()
        return (_row_event(row, *formats, times) for row in table)

    description = table.describe() + [f"  {formats[0].reason}"] * bool(formats[0].reason)
    return description, events


def _row_event(row: Row, dates: TimeFormat, numbers: NumberFormat, times: ReadTimes) -> Event:
    try:
        if row.problem:
            raise BadValue(row.problem)
        read: dict[str, Any] = {
            "epc": plain_epc(row["epc"]),
            "time": _row_time(row, dates, times),
            "antenna": parse_integer(row["antenna"]),
            "rssi": numbers.parse(row["rssi"]),
        }
        if row["direction"].lower() in ("in", "out"):
            read["direction"] = row["direction"]
    except BadValue as error:
        record = json.dumps(row.record(), ensure_ascii=False)
        return _named(Event(row.line, record, error.message), row["device"])
    return _named(Event(row.line, json.dumps(read)), row["device"])


def _row_time(row: Row, dates: TimeFormat, times: ReadTimes) -> str:
    date, time = row["date"], row["time"]
    if is_missing(date) and is_missing(time):
        return times.absent()
    is_apart = date and parse_clock(time)
    local = dates.parse(date, time) if is_apart else dates.parse(time or date)
    return times.placed(local, row["device"])


def plain_epc(text: str) -> str:
    if isinstance(text, Stored) and len(text) > 15:
        raise BadValue("the workbook holds the EPC as a number, which has lost digits")
    spaced = _SPACED_HEX.fullmatch(text) if len(text) < 200 else None
    return re.sub("[ :-]", "", spaced[1]) if spaced else text
