"""Telling a person how a meter file was read, and why where there was a choice."""

from collections.abc import Iterator

from waypost.files.meters.intervals import instant
from waypost.files.meters.meter_file import MeterFile
from waypost.files.meters.rows import AVERAGED, field_name

_MOST_IGNORED = 12


def describe(file: MeterFile) -> list[str]:
    roles = dict.fromkeys(series.role for series in file.choice.series)
    return [
        f"Format: {file.grid.description}",
        *_time(file),
        *(["Values:", *(_field(file, role) for role in roles)] if file.devices else []),
        *(f"  {note}" for note in _notes(file)),
    ]


def _because(reason: str) -> str:
    return f"by {reason}" if reason.startswith("--") else reason


def _time(file: MeterFile) -> Iterator[str]:
    layout, reader, timings = file.layout, file.reader, file.trends.timings.values()
    columns = " + ".join(map(layout.name, layout.start.indexes))
    if layout.end and layout.end.indexes != layout.start.indexes:
        columns += " until " + " + ".join(map(layout.name, layout.end.indexes))
    yield f"Time: {columns}"
    if reader.times.reason:
        yield f"  {reader.times.reason}"
    if zones := {str(clock.zone) for clock in reader.clocks.values() if clock.was_needed}:
        origin = "by --time-zone" if file.options.time_zone else "the site's zone"
        origin = "as the header says" if reader.header_zone else origin
        yield f"  in {', '.join(sorted(zones))}, {origin}"
    if file.has_intervals and not file.starts_are_known:
        yield f"  each is the {file.marks} of its interval, {_because(file.marks_reason)}"
    if timings:
        first, last = min(t.first.at for t in timings), max(t.last.at for t in timings)
        yield f"  from {instant(first):%Y-%m-%d %H:%M} to {instant(last):%Y-%m-%d %H:%M} UTC"
    if not file.options.device and (column := layout.column("device")) is not None:
        yield f"Meters: {len(timings):,}, named in {layout.name(column)}"


def _field(file: MeterFile, role: str) -> str:
    parts = [series for series in file.choice.series if series.role == role]
    line = "  " + (" and " if role in AVERAGED else " + ").join(series.name for series in parts)
    if units := {u.name for series in parts for u in series.units.values() if u and u.name}:
        line += f" in {', '.join(sorted(units))}"
    line += f" -> {field_name(role, file.builder.kinds)}"
    if role in file.kinds:
        kind, reason = file.kinds[role]
        line += f": {'a register' if kind == 'register' else 'per interval'}, {_because(reason)}"
    elif role in AVERAGED and len(parts) > 1:
        line += ", averaged"
    elif role == "export_power":
        line += ", subtracted"
    return line


def _notes(file: MeterFile) -> Iterator[str]:
    if file.choice.unit_origin:
        yield file.choice.unit_origin
    if any(numbers.decimal == "comma" for numbers in file.reader.numbers.values()):
        yield "The decimal mark is a comma"
    if file.builder.power_is_average:
        yield "Power is each interval's average, and gives its energy"
    if file.builder.is_net and file.has_intervals:
        yield "Negative amounts count as exported"
    if ignored := file.choice.ignored:
        more = f" and {len(ignored) - _MOST_IGNORED} more" if ignored[_MOST_IGNORED:] else ""
        yield f"Not used: {', '.join(ignored[:_MOST_IGNORED])}{more}"
    counts = {
        "Rows without a value to import": file.reader.empty_rows,
        "Totals, comments and repeated headers": file.layout.sheet.table.skipped,
        "Times with different values, of which the first counts": file.trends.conflicts,
    }
    yield from (f"{what}: {count:,}" for what, count in counts.items() if count)
