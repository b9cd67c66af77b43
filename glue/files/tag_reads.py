"""Tag reads from a file, as payloads for `iot.ingest_tag_reads`, which judges each read."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from waypost.errors import WaypostError
from waypost.files.cells import listed
from waypost.files.grid import open_grid
from waypost.files.limits import MAX_DEVICES, MIB
from waypost.files.options import ReadOptions
from waypost.files.progress import Report, silent, ticker
from waypost.files.source import Input, Source, open_source
from waypost.files.table import sheet_test
from waypost.files.tag_events import (
    COLUMNS,
    Event,
    Events,
    ReadTimes,
    TagReadOptions,
    grid_events,
    json_events,
)
from waypost.files.text import first_character

_BATCH_EVENTS = 5000
_EPC = re.compile('"(?:epc|epcHex|idHex)"')
_RISKY = re.compile(r"\\u(?:0000|[dD][89a-fA-F])|[:,\[]\s*+-?[\d.]++[eE][+-]?\d{4}")


@dataclass
class TagReadFile:
    """`open_tag_reads` makes one, after a first pass that writes nothing."""

    source: Source
    description: list[str]
    events: Events
    devices: Counter[str] = field(default_factory=Counter)
    problems: list[Event] = field(default_factory=list)  # The first few.
    device: str = ""  # For every event, if one was stated.

    def payloads(self, report: Report = silent) -> Iterator[tuple[str, str]]:
        """(device, JSON text) in batches. What is unreadable goes too, to be kept."""
        tick = ticker(report, "Importing", self.source.fraction_read)
        batches: dict[str, list[str]] = {}
        count = size = 0
        for event in self.events():
            tick()
            device, text = self._addressed(event)
            if _is_unusual(text):
                yield device, text
                continue
            batches.setdefault(device, []).append(text)
            count, size = count + 1, size + len(text)
            if count == _BATCH_EVENTS or size > MIB // 2:
                yield from _as_arrays(batches)
                batches, count, size = {}, 0, 0
        yield from _as_arrays(batches)

    def _addressed(self, event: Event) -> tuple[str, str]:
        device = self.device or event.device
        if not device and event.is_vendors and len(self.devices) == 1:
            (device,) = self.devices
        if device and not event.problem:
            return device, _with_line(event)
        problem = event.problem or "it names no reader"
        kept = json.dumps({"unreadable": problem, "line": event.line, "text": event.text[:200_000]})
        return device or next(iter(self.devices)), kept


def _with_line(event: Event) -> str:
    """So that a read which the database refuses can be found in the file."""
    is_read = event.text.startswith("{") and (not event.is_vendors or _EPC.search(event.text))
    return f'{{"_line":{event.line},{event.text[1:]}' if is_read else event.text


def _as_arrays(batches: dict[str, list[str]]) -> Iterator[tuple[str, str]]:
    return ((device, f"[{','.join(texts)}]") for device, texts in batches.items())


def _is_unusual(text: str) -> bool:
    """What PostgreSQL might refuse to parse goes alone, so that it takes no other read along."""
    return len(text) > 65_536 or text.count("{") + text.count("[") > 24 or bool(_RISKY.search(text))


@contextmanager
def open_tag_reads(
    file: Input, options: TagReadOptions, reading: ReadOptions, report: Report = silent
) -> Iterator[TagReadFile]:
    """Whatever is ambiguous raises here, with the flag that settles it."""
    times = ReadTimes(options, reading)
    with open_source(file, reading) as source:
        if first_character(source, reading.encoding) in ("{", "["):
            events = json_events(source, reading, times)
            yield _surveyed(TagReadFile(source, ["Format: JSON"], events), options, times, report)
            return
        with open_grid(source, reading, wanted=sheet_test(COLUMNS, reading)) as grid:
            found = TagReadFile(grid.source, *grid_events(grid, reading, times))
            yield _surveyed(found, options, times, report)


def _surveyed(
    file: TagReadFile, options: TagReadOptions, times: ReadTimes, report: Report
) -> TagReadFile:
    tick = ticker(report, "Checking", file.source.fraction_read)
    for event in file.events():
        tick()
        file.devices[event.device] += 1
        if event.problem and len(file.problems) < 5:
            file.problems.append(event)
        if len(file.devices) > MAX_DEVICES + ("" in file.devices):
            raise WaypostError(
                f"The file names more than the limit of {MAX_DEVICES:,} readers",
                "Check which column holds the reader, and set it with --column device=HEADER.",
            )
    unnamed = file.devices.pop("", 0)
    times.check()
    if options.device and len(file.devices) > 1:
        raise WaypostError(
            f"The file names several readers: {listed(list(file.devices))}",
            "Leave out --device to import each under that name.",
        )
    if unnamed and not file.devices and not options.device:
        raise WaypostError("The file does not say which reader it is from", "Give --device.")
    if options.device:
        file.device = options.device
        file.devices = Counter({file.device: unnamed + file.devices.total()})
    return file
