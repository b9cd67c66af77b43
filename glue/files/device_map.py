"""Where readers and their antennas are, from a table or from JSON."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from waypost.errors import WaypostError
from waypost.files.cells import BadValue, Stored, clean, is_missing, name_key
from waypost.files.contradictions import mark_contradictions
from waypost.files.json_stream import JsonItem, json_items
from waypost.files.limits import MAX_MAP_BYTES
from waypost.files.numbers import NumberFormat, parse_integer
from waypost.files.options import ReadOptions
from waypost.files.source import Input, Source, open_source
from waypost.files.table import Column, open_table
from waypost.files.text import first_character, open_text
from waypost.files.times import TimeFormat, TimeSurvey
from waypost.files.zones import LocalClock, find_zone

COLUMNS = (
    Column(
        "device",
        "device id",
        "device name",
        "reader",
        "reader id",
        "reader name",
        "hostname",
        required=True,
    ),
    Column(
        "location", "location name", "location code", "location id", "place", "zone", required=True
    ),
    Column("antenna", "antenna port", "antenna id", "port"),
    Column("min_rssi", "minimum rssi", "min rssi dbm", "rssi threshold", "rssi"),
    Column("since", "valid from", "from", "start", "start date"),
)
_NAMES = {name_key(header): column.name for column in COLUMNS for header in column.headers}
# .NET settings files may have comments and trailing commas.
_NOT_JSON = re.compile(
    r'("(?:[^"\\\n]|\\.)*+"?)|//[^\n]*|/\*.*?(?:\*/|\Z)|,(?=\s*+[}\]])', re.DOTALL
)


@dataclass
class Placement:
    """One row of a map. With a `problem`, it is to be reported and not applied."""

    line: int
    device: str
    location: str
    antenna: int | None = None
    min_rssi: float | None = None
    since: datetime | None = None
    problem: str = ""


Entry = tuple[int, dict[str, str], str]  # A line, its values by our names, and its problem.


def read_device_map(
    file: Input, reading: ReadOptions, time_zone: str | None = None
) -> tuple[list[str], list[Placement]]:
    """How the file was read, and its rows."""
    clock = LocalClock(find_zone(time_zone) if time_zone else None)
    with open_source(file, replace(reading, max_bytes=MAX_MAP_BYTES)) as source:
        if first_character(source, reading.encoding) in ("{", "["):
            description, numbers = ["Format: JSON"], NumberFormat()
            entries = list(_json_entries(source, reading.encoding))
        else:
            with open_table(source, COLUMNS, reading) as table:
                description, numbers = table.describe(), table.numbers("min_rssi")
                entries = [(row.line, row.values(), row.problem) for row in table]
    survey = TimeSurvey()
    for line, values, _ in entries:
        survey.see(line, values.get("since", ""))
    times = survey.settle(reading.date_order)
    placements = [_placement(entry, numbers, times, clock) for entry in entries]
    mark_contradictions(
        placements,
        "device",
        location=lambda row: (row.device, row.antenna, row.since),
        min_rssi=lambda row: row.min_rssi is not None and row.device,
    )
    return description, placements


def _placement(
    entry: Entry, numbers: NumberFormat, times: TimeFormat, clock: LocalClock
) -> Placement:
    line, values, problem = entry
    found = Placement(line, values.get("device", ""), values.get("location", ""), problem=problem)
    try:
        if not found.device or not found.location:
            raise BadValue(f"it has no {'location' if found.device else 'device'}")
        if (antenna := values.get("antenna", "")).lower() not in ("*", "all"):
            found.antenna = parse_integer(antenna)
        found.min_rssi = numbers.parse(values.get("min_rssi", ""))
        if not is_missing(since := values.get("since", "")):
            found.since = clock.resolve(times.parse(since), line)
    except BadValue as error:
        found.problem = problem or error.message
    return found


def _json_entries(source: Source, encoding: str | None) -> Iterator[Entry]:
    with open_text(source, encoding) as text:
        strict = _NOT_JSON.sub(lambda found: found[1] or "\n" * found[0].count("\n"), text.read())
    with open_source(strict.encode(errors="replace") or b" ") as cleaned:
        for item in json_items(cleaned):
            yield from _entries_of(item)


def _entries_of(item: JsonItem) -> Iterator[Entry]:
    if item.problem:
        yield item.line, {}, item.problem
        return
    value: Any = item.value
    for wrapper in ("devicemapping", "mappings"):
        if isinstance(value, dict):
            value = next((v for key, v in value.items() if name_key(key) == wrapper), value)
    is_wrapped = value is not item.value
    for found in value if isinstance(value, list) else [value]:
        if not isinstance(found, dict):
            raise _unknown_shape(item)
        if any(_NAMES.get(name_key(key)) in ("device", "location") for key in found):
            yield item.line, _fields(found), ""
        elif is_wrapped or all(isinstance(location, str) for location in found.values()):
            for device, place in found.items():
                fields = _fields(place if isinstance(place, dict) else {"location": place})
                yield item.line, fields | {"device": clean(device)}, ""
        else:
            raise _unknown_shape(item)


def _fields(found: dict[str, Any]) -> dict[str, str]:
    return {
        _NAMES[name_key(key)]: clean(value) if isinstance(value, str) else Stored(value)
        for key, value in found.items()
        if name_key(key) in _NAMES and isinstance(value, str | int | float)
    }


def _unknown_shape(item: JsonItem) -> WaypostError:
    return WaypostError(
        f"The JSON at line {item.line} is no device map",
        'Write [{"device": ..., "location": ...}] or {"DEVICE": "LOCATION"}.',
    )
