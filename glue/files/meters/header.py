"""Finding a meter file's header by what lies below it, as its words cannot be known ahead."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest

from waypost.errors import WaypostError
from waypost.files.cells import is_missing
from waypost.files.grid import Grid, Line
from waypost.files.meters import vocabulary
from waypost.files.meters.time_columns import is_clock, split_range
from waypost.files.meters.vocabulary import Meaning, meaning_of, plain
from waypost.files.numbers import is_number
from waypost.files.options import ReadOptions
from waypost.files.table import Row, Table
from waypost.files.text import DAMAGED
from waypost.files.times import is_time

_FEWEST_SLOTS = 4
_SEARCHED_COLUMNS = 64


@dataclass
class Sheet:
    """A table of readings with one time on each row."""

    table: Table
    header: list[str]
    names: list[str]  # The header with what the rows above and below it add, such as units.
    title: str = ""
    slots: tuple[int, ...] = ()  # Columns that are headed by a time; each becomes a row.

    def __iter__(self) -> Iterator[tuple[Row, list[str]]]:
        """Each row as it is in the file, with its cells as `header` lays them out."""
        if not self.slots:
            return ((row, row.cells) for row in self.table)
        return self._unpivoted()

    def _unpivoted(self) -> Iterator[tuple[Row, list[str]]]:
        header = self.table.header
        kept = _others(header, self.slots)
        flat = Table(self.table.grid, self.header, 0, {})
        for row in self.table:
            if row.problem:
                yield row, row.cells
                continue
            shared = [row.cells[index] for index in kept]
            for slot in self.slots:
                cells = [*shared, header[slot], row.cells[slot]]
                yield Row(flat, row.line, cells), cells


def has_readings(head: list[Line]) -> bool:
    return bool(_slot_header(head)) or _first_reading(head) is not None


def find_sheet(grid: Grid, options: ReadOptions) -> Sheet:
    head = grid.head()
    if found := _slot_header(head):
        at, slots = found
        header = head[at].cells
        flat = [*(header[index] for index in _others(header, slots)), "time", "value"]
        table = Table(grid, header, head[at].number, {}, options)
        return Sheet(table, flat, flat, _title(head[:at]), slots)
    reading = _first_reading(head)
    if reading is None:
        raise WaypostError(
            f"{grid.source.name} has no row with a date and a number among its first lines "
            f"(read as {grid.description})",
            "Check that it holds readings, and see --separator and --sheet.",
        )
    return _below_header(grid, head, *reading, options)


def _others(header: list[str], slots: tuple[int, ...]) -> list[int]:
    return sorted(set(range(len(header))) - set(slots))


def _title(lines: list[Line]) -> str:
    return "\n".join(cell for line in lines for cell in line.cells[:_SEARCHED_COLUMNS])


def _is_moment(cell: str) -> bool:
    return is_time(cell) or is_time(split_range(cell)[0])


def _slot_header(head: list[Line]) -> tuple[int, tuple[int, ...]] | None:
    """A header of times, over rows that each hold a day or a sensor."""

    def is_slot(cell: str) -> bool:
        return not is_number(cell) and (is_clock(split_range(cell)[0]) or is_time(cell))

    for at, line in enumerate(head[:-1]):
        first = line.cells[:_SEARCHED_COLUMNS]
        times = [index for index, cell in enumerate(first) if is_slot(cell)]
        if len(times) >= max(_FEWEST_SLOTS, len(first) / 2):
            below = [cell for index, cell in enumerate(head[at + 1].cells) if index in times]
            if all(is_number(cell) or is_missing(cell) for cell in below):
                return at, tuple(i for i, cell in enumerate(line.cells) if is_slot(cell))
    return None


def _first_reading(head: list[Line]) -> tuple[int, int] | None:
    """Where the rows with a time begin, and the column that holds it."""
    dated = [
        [i for i, cell in enumerate(line.cells[:_SEARCHED_COLUMNS]) if _is_moment(cell)]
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
    return bool(vocabulary.TIME.search(plain(cell))) and not any(map(_is_date, line.cells))


def _is_date(cell: str) -> bool:
    return not is_number(cell) and _is_moment(cell)


def _is_header(line: Line, column: int) -> bool:
    is_words = not any(is_number(cell) or _is_moment(cell) for cell in line.cells)
    return len(line.cells) > 1 and any(line.cells[1:]) and (is_words or _names_time(line, column))


def _below_header(
    grid: Grid, head: list[Line], first: int, column: int, options: ReadOptions
) -> Sheet:
    at = next((i for i in reversed(range(first)) if _is_header(head[i], column)), None)
    if at is None:
        header = [""] * max(len(line.cells) for line in head[first:])
        table = Table(grid, header, head[first].number - 1, {}, options)
        return Sheet(table, header, header, _title(head[:first]))
    if damaged := grid.encoding == DAMAGED and head[at].problem:
        raise WaypostError(
            f"The header on line {head[at].number} is unreadable: {damaged}", "Or save it as UTF-8."
        )
    last, units = head[at], []
    if at and _is_header(head[at - 1], column) and _is_units(last, head[at - 1], column):
        at, units = at - 1, last.cells
    header = [head[at].cells[0].lstrip("#/ "), *head[at].cells[1:]]
    groups = _groups(head[at - 1], column, len(header)) if at else []
    parts = zip_longest(groups, header, units[: len(header)], fillvalue="")
    names = [" ".join(filter(None, part)) for part in parts]
    return Sheet(Table(grid, header, last.number, {}, options), header, names, _title(head[:at]))


def _is_units(line: Line, above: Line, column: int) -> bool:
    """Whether `line` is a row of units, and the real header is the one above it."""
    cells = [cell for index, cell in enumerate(line.cells) if cell and index != column]
    are_short = all(len(plain(cell).split()) <= 2 for cell in cells)
    if _names_time(above, column) and sum(map(bool, above.cells)) >= len(cells) and are_short:
        return not _names_time(line, column) or all(plain(c) in vocabulary.UNITS for c in cells)
    return not _cell(line, column) and all(plain(cell) in vocabulary.UNITS for cell in cells)


def _groups(line: Line, column: int, width: int) -> list[str]:
    """Names that span several columns, in the row above the header, where they mean something."""
    if _cell(line, column) or any(is_number(cell) or _is_moment(cell) for cell in line.cells):
        return []
    if sum(map(bool, line.cells)) == 1 and line.cells[0]:
        return []  # A title.
    groups, current = [], ""
    for index in range(width):
        current = _cell(line, index) or current
        groups.append(current if meaning_of(current) != Meaning() and index != column else "")
    return groups
