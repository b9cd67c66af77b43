"""Telling a person how a meter file was read, and why where there was a choice."""

import shlex
from collections.abc import Iterator

from waypost.files.cells import listed
from waypost.files.meters.meter_file import MeterFile
from waypost.files.meters.series import ENERGY, POWER

_MOST_IGNORED = 12


def describe(file: MeterFile) -> list[str]:
    roles = dict.fromkeys(series.role for series in file.choice.series)
    return [
        f"Format: {file.grid.description}",
        *_time(file),
        *(["Values:", *(_field(file, role) for role in roles)] if file.devices else []),
        *(f"  {note}" for note in _notes(file)),
    ]


def warnings(file: MeterFile) -> Iterator[str]:
    """What may make the answer differ from the bill."""
    if unused := file.choice.unused_energy:
        yield f"energy that is not used: {_some(unused)}. If it counts, name all with --column."
    holes = sum(
        count
        for timing in file.trends.timings.values()
        for gap, count in timing.gaps.items()
        if gap > 1.5 * timing.step and gap not in timing.steady
    )
    if holes and file.has_intervals:
        yield f"the file has holes, whose energy is unknown: {holes:,}."
    if days := file.placer.short_days:
        yield (
            f"the clocks went back on {listed(sorted(days))}, but the file has no extra hour. "
            "If its clock ignores summer time, give that offset with --time-zone."
        )


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_IGNORED} more" if names[_MOST_IGNORED:] else ""
    return ", ".join(names[:_MOST_IGNORED]) + more


def _because(reason: str) -> str:
    return f"by {reason}" if reason.startswith("--") else reason


def _time(file: MeterFile) -> Iterator[str]:
    layout, placer = file.layout, file.placer
    columns = " + ".join(map(layout.name, layout.start.indexes))
    if layout.end and layout.end.indexes != layout.start.indexes:
        columns += " until " + " + ".join(map(layout.name, layout.end.indexes))
    if layout.sheet.slots and layout.sheet.slots.per_day:
        columns = f"{layout.name(layout.start.date.index)} + the column's place"
    yield f"Time: {columns}"
    if placer.period:
        yield f"  {86_400 // placer.period} intervals a day, of {placer.period / 60:g} minutes"
    if placer.times.reason:
        yield f"  {placer.times.reason}"
    if zones := {str(clock.zone) for clock in placer.clocks.values() if clock.was_needed}:
        origin = "by --time-zone" if file.options.time_zone else "the site's zone"
        origin = "as the header says" if placer.header_zone else origin
        yield f"  in {', '.join(sorted(zones))}, {origin}"
    if file.has_intervals and not file.starts_are_known:
        yield f"  each is the {file.marks} of its interval, {_because(file.marks_reason)}"
    if not file.options.device and (column := layout.column("device")) is not None:
        yield f"Meters: {len(file.devices):,}, named in {layout.name(column)}"


def _field(file: MeterFile, role: str) -> str:
    parts = [series for series in file.choice.series if series.role == role]
    line = "  " + " and ".join(series.name for series in parts)
    if units := {u.name for series in parts for u in series.units.values() if u and u.name}:
        line += f" in {', '.join(sorted(units))}"
    line += f" -> {role.replace('_', ' ')}"
    if role in file.kinds:
        kind, reason = file.kinds[role]
        line += f": {'a register' if kind == 'register' else 'per interval'}, {_because(reason)}"
    elif role in POWER:
        reason = file.mean_power_reason
        line += f": the mean of each interval, {reason}" if reason else ": samples"
    return line


def _assumed_direction(file: MeterFile) -> Iterator[str]:
    """Most files of one flow do not name it, and nothing in their numbers tells which it is."""
    energy = [series for series in file.choice.series if series.role in ENERGY]
    is_stated = any(role in ENERGY for role, _ in file.layout.sheet.table.options.columns)
    if energy and not is_stated and not any(series.meaning.direction for series in energy):
        flags = shlex.join(f"--column=export={series.selector}" for series in energy)
        yield f"The file names no direction, so import is assumed. If it is export, give {flags}"


def _notes(file: MeterFile) -> Iterator[str]:
    yield from _assumed_direction(file)
    if file.choice.unit_origin:
        yield file.choice.unit_origin
    if any(numbers.decimal == "comma" for numbers in file.reader.numbers.values()):
        yield "The decimal mark is a comma"
    if file.choice.ignored:
        yield f"Not used: {_some(file.choice.ignored)}"
    if file.total_lines:
        yield f"Set aside as the total of other rows: line {_some([*map(str, file.total_lines)])}"
    counts = {
        "Rows without a value to import": file.reader.empty_rows * (not file.layout.sheet.slots),
        "Totals, comments and repeated headers": file.layout.sheet.table.skipped,
        "Times with different values, of which the first counts": file.trends.conflicts,
    }
    yield from (f"{what}: {count:,}" for what, count in counts.items() if count)
