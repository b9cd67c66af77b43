"""Finding a meter file's header by what lies below it, as its words cannot be known ahead."""

import re
from collections import Counter
from itertools import zip_longest

from waypost.errors import WaypostError
from waypost.files.grid import Grid, Line
from waypost.files.meters import vocabulary
from waypost.files.meters.options import VALUE_ROLES
from waypost.files.meters.sheet import Sheet
from waypost.files.meters.slots import Slots, find_slots
from waypost.files.meters.time_columns import is_date, is_moment
from waypost.files.meters.vocabulary import Meaning, meaning_of, plain
from waypost.files.numbers import is_number
from waypost.files.options import ReadOptions
from waypost.files.source import OtherFormat
from waypost.files.table import Table, find_column
from waypost.files.text import DAMAGED

_DATE_AND_MORE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}\D.*\d")
_SEARCHED_COLUMNS = 64


def has_readings(head: list[Line]) -> bool:
    return bool(find_slots(head)) or _first_reading(head) is not None


def find_sheet(grid: Grid, options: ReadOptions) -> Sheet:
    head = grid.head()
    slots = find_slots(head)
    if slots and not _names_a_slot(slots, options):
        return _slot_sheet(grid, head, slots, options)
    if reading := _first_reading(head):
        return _below_header(grid, head, *reading, options)
    is_unsplit = any(len(line.cells) == 1 and _DATE_AND_MORE.match(line.cells[0]) for line in head)
    raise OtherFormat(
        f"{grid.source.name} is in an unknown format, or holds no readings: there is no row with "
        "a date and a number among its first lines",
        "Name what separates its columns with --separator."
        if is_unsplit
        else "Export the readings as CSV, a workbook, JSON, Green Button XML or NEM12.",
    )


def _names_a_slot(slots: Slots, options: ReadOptions) -> bool:
    """Columns that a person picks out by hand are circuits or meters, and no times of day."""
    named = (name for role, name in options.columns if role in VALUE_ROLES and not name.isdigit())
    return any(find_column(slots.header, name) in slots.runs[0] for name in named)


def _slot_sheet(grid: Grid, head: list[Line], slots: Slots, options: ReadOptions) -> Sheet:
    slots.header += [""] * (max(map(max, slots.runs)) + 1 - len(slots.header))
    others = [slots.header[index] for index in slots.others]
    has_header = any(slots.header)
    header_line = (
        head[slots.first_row - 1].number if has_header else head[slots.first_row].number - 1
    )
    return Sheet(
        Table(grid, slots.header, header_line, {}, options),
        [*others, "time", *["value"] * len(slots.runs)],
        [*others, "time", *slots.names],
        _titles(head[: slots.first_row - has_header]),
        slots,
    )


def _titles(lines: list[Line]) -> list[list[str]]:
    return [line.cells[:_SEARCHED_COLUMNS] for line in lines]


def _first_reading(head: list[Line]) -> tuple[int, int] | None:
    """Where the rows with a time begin, and the column that holds it."""
    dated = [
        [i for i, cell in enumerate(line.cells[:_SEARCHED_COLUMNS]) if is_moment(cell)]
        for line in head
    ]
    # Written dates outvote numbers that could be epoch times, or as well a register's values.
    votes: Counter[int] = Counter()
    for line, columns in zip(head, dated, strict=True):
        votes.update({i: 1 if is_number(line.cells[i]) else 3 for i in columns})
    if not votes:
        return None
    column = max(sorted(votes), key=votes.__getitem__)
    for at, line in enumerate(head):
        others = (cell for index, cell in enumerate(line.cells) if index != column)
        has_number = any(is_number(vocabulary.split_amount(cell)[0]) for cell in others)
        # Export details may have a date and a number too, but a new header follows them.
        is_title = any(
            _names_time(below, column) and all(below.cells != above.cells for above in head[:at])
            for below in head[at + 1 : at + 2]
        )
        if column in dated[at] and has_number and not is_title:
            return at, column
    return None


def _cell(line: Line, column: int) -> str:
    return line.cells[column] if column < len(line.cells) else ""


def _names_time(line: Line, column: int) -> bool:
    cell = _cell(line, column)
    return bool(vocabulary.TIME.search(plain(cell))) and not any(map(is_date, line.cells))


def _is_header(line: Line, column: int) -> bool:
    is_words = not any(is_number(cell) or is_moment(cell) for cell in line.cells)
    return len(line.cells) > 1 and any(line.cells[1:]) and (is_words or _names_time(line, column))


def _below_header(
    grid: Grid, head: list[Line], first: int, column: int, options: ReadOptions
) -> Sheet:
    at = next((i for i in reversed(range(first)) if _is_header(head[i], column)), None)
    if at is None or options.has_header is False:
        header = [""] * max(len(line.cells) for line in head[first:])
        while first and len(head[first - 1].cells) == len(header) and all(head[first - 1].cells):
            first -= 1  # A bad row, to be kept as one.
        table = Table(grid, header, head[first].number - 1, {}, options)
        return Sheet(table, header, header, _titles(head[:first]))
    if damaged := grid.encoding == DAMAGED and head[at].problem:
        raise WaypostError(
            f"The header on line {head[at].number} is unreadable: {damaged}", "Or save it as UTF-8."
        )
    last, units = head[at], []
    if at and _is_header(head[at - 1], column) and _is_units(last, head[at - 1], column):
        at, units = at - 1, last.cells
    header = [head[at].cells[0].lstrip("#/ "), *head[at].cells[1:]]
    above: list[list[str]] = []
    while at and (groups := _groups(head[at - 1], column, len(header))):
        at, above = at - 1, [groups, *above]
    parts = zip_longest(*above, header, units[: len(header)], fillvalue="")
    names = [" ".join(filter(None, part)) for part in parts]
    return Sheet(Table(grid, header, last.number, {}, options), header, names, _titles(head[:at]))


def _is_units(line: Line, above: Line, column: int) -> bool:
    """Whether `line` is a row of units, and the real header is the one above it."""
    cells = [cell for index, cell in enumerate(line.cells) if cell and index != column]
    are_short = all(len(plain(cell).split()) <= 2 for cell in cells)
    if _names_time(above, column) and sum(map(bool, above.cells)) >= len(cells) and are_short:
        return not _names_time(line, column) or all(plain(c) in vocabulary.UNITS for c in cells)
    return not _cell(line, column) and all(plain(cell) in vocabulary.UNITS for cell in cells)


def _groups(line: Line, column: int, width: int) -> list[str]:
    """A further row of the header, if `line` is one: names that mean something, or that tell the
    columns apart. A name may span those to its right."""
    names = [cell for cell in line.cells if cell]
    if _cell(line, column) or any(map(is_date, names)) or names == line.cells[:1]:
        return []
    tell_apart = len(names) == width - 1 and len(set(names)) > 1
    groups, current = [], ""
    for index in range(width):
        current = _cell(line, index) or current
        is_telling = tell_apart or meaning_of(current) != Meaning()
        groups.append(current if is_telling and index != column and not is_number(current) else "")
    return groups
