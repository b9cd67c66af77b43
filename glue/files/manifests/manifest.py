"""One warehouse file: its format, its lines and its date."""

import hashlib
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any

from psycopg.rows import DictRow
from psycopg.types.json import Jsonb

from waypost.errors import WaypostError
from waypost.files import (
    BadValue,
    Input,
    LocalClock,
    ReadOptions,
    Source,
    TimeFormat,
    find_zone,
    first_character,
    name_key,
    open_source,
    parse_integer,
)
from waypost.files.manifests.documents import read_json, read_xml
from waypost.files.manifests.fields import MAX_BYTES, Line
from waypost.files.manifests.tables import read_rows
from waypost.files.times import TimeSurvey, is_time

INGEST = "select * from iot.ingest_manifest(%s, %s, %s, %s, %s, %s, %s)"
SETTINGS = """
    select
        max(value) filter (where key = 'tracking.time_zone') as time_zone,
        (max(value) filter (where key = 'iot.manifest_columns'))::text[] as columns
    from core.settings where tenant = %s
"""
_STAMP = re.compile(r"(?<!\d)(20\d\d)-?(\d\d)-?(\d\d)[T_ -]?(\d\d)[:.-]?(\d\d)[:.-]?(\d\d)(Z?)")
# Unicode is told by its bytes, which also holds for a file that was saved again in another form.
_XML_ENCODING = re.compile(rb"\s*<\?xml[^>]*encoding=[\"'](?!utf)([\w.-]+)", re.IGNORECASE)
_EXPONENT = re.compile(r"\d(?:\.\d{1,9})?E\+0?\d", re.IGNORECASE | re.ASCII)


@dataclass(frozen=True)
class Reading:
    """How to read files."""

    options: ReadOptions = field(default_factory=ReadOptions)
    time_zone: str | None = None

    def over(self, settings: DictRow) -> "Reading":
        """With what it leaves open taken from a tenant's row of `SETTINGS`."""
        stored = [(entry or "").partition("=") for entry in settings["columns"] or []]
        columns = [(name.strip(), column.strip()) for name, _, column in stored]
        return Reading(
            replace(self.options, columns=[*columns, *self.options.columns]),
            self.time_zone or settings["time_zone"],
        )


@dataclass(frozen=True)
class Manifest:
    name: str
    format: str
    digest: str
    lines: list[Line]
    issued_at: datetime | None

    def arguments(self, tenant: str, modified_at: datetime | None = None) -> list[Any]:
        """The parameters of `INGEST`."""
        dates = [self.issued_at, modified_at]
        return [tenant, self.name, Jsonb(self.lines), *dates, self.digest, self.format]


def read_manifest(
    file: Input, name: str, reading: Reading, issued_at: datetime | None = None
) -> Manifest:
    """A fault of the whole file raises `WaypostError`; a bad line carries its problem."""
    options = replace(reading.options, max_bytes=MAX_BYTES)
    zone = find_zone(reading.time_zone) if reading.time_zone else None
    with open_source(file, options) as source:
        source.name = name
        digest = hashlib.sha256(source.head(MAX_BYTES)).hexdigest()
        kind, lines = _read_lines(source, options)
    if not lines:
        raise WaypostError(
            f"{name} lists no loads",
            "Check that it is a manifest, or say where the load number is with --column load=NAME.",
        )
    _settle_values(lines, zone, options)
    return Manifest(name, kind, digest, lines, issued_at or _stamp_in(name, zone))


def _read_lines(source: Source, options: ReadOptions) -> tuple[str, list[Line]]:
    if not options.encoding and (declared := _XML_ENCODING.match(source.head(200))):
        options = replace(options, encoding=declared[1].decode())
    match first_character(source, options.encoding):
        case "<":
            return "xml", read_xml(source, options)
        case "{" | "[":
            return "json", read_json(source, options)
        case _:
            return read_rows(source, source.name, options)


def _stamp_in(name: str, zone: tzinfo | None) -> datetime | None:
    """The date and time in a file's name. One that lies days ahead is no time of issue."""
    if found := _STAMP.search(name):
        with suppress(ValueError):
            local = datetime.fromisoformat("{}-{}-{}T{}:{}:{}".format(*found.groups()))
            stamp = local.replace(tzinfo=UTC if found[7] else zone or UTC)
            return stamp if stamp < datetime.now(UTC) + timedelta(days=1) else None
    return None


def _settle_values(lines: list[Line], zone: tzinfo | None, options: ReadOptions) -> None:
    """Rewrite times as ISO 8601, counts as numbers and statuses as plain words."""
    survey = TimeSurvey()
    for number, line in enumerate(lines, 1):
        _join_ship_time(line)
        for name in sorted(line.keys() & {"ship_at", "revised_at"}):
            survey.see(line.get("line", number), line[name])
    times = survey.settle(options.date_order)
    for line in lines:
        try:
            line |= _plain_values(line, times, zone)
        except BadValue as error:
            line.setdefault("problem", error.message)


def _join_ship_time(line: Line) -> None:
    """The ship time may be a time of day, with its date in another field."""
    day, clock = line.pop("ship_date", ""), line.get("ship_at", "")
    if day and (len(clock) <= 8 or not is_time(clock)):
        line["ship_at"] = f"{day.removesuffix(' 00:00:00')} {clock}".strip()


def _plain_values(line: Line, times: TimeFormat, zone: tzinfo | None) -> Line:
    values: Line = {}
    for name in ("ship_at", "revised_at"):
        if name in line:
            values[name] = LocalClock(zone).resolve(times.parse(line[name])).isoformat()
    for name in ("baskets", "stacks", "revision"):
        if name in line:
            text = line[name]
            values[name] = parse_integer(str(float(text)) if _EXPONENT.fullmatch(text) else text)
    if "status" in line:
        values["status"] = name_key(line["status"]) or line["status"]
    return values
