"""Rows under a header, with columns found by their names."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import zip_longest

from waypost.errors import WaypostError
from waypost.files.cells import listed, name_key, quoted
from waypost.files.grid import Grid, Line, SheetTest, open_grid
from waypost.files.limits import HEADER_SEARCH_ROWS
from waypost.files.numbers import NumberFormat, NumberSurvey, is_number
from waypost.files.options import DEFAULTS, ReadOptions
from waypost.files.questions import Ask, Question
from waypost.files.source import Input
from waypost.files.times import TimeFormat, TimeSurvey

_BRACKETS = re.compile(r"\([^()]*\)|\[[^\[\]]*\]|（[^（）]*）")
_UNIT = re.compile(r"\(.*\)|\[.*\]|dBm?|[kM]?(?:Wh?|Hz)|m?s|[ck]?m|k?g|%|°C?|-|units?|UTC|")
_TOTAL = re.compile(
    r"(?:grand |sub)?(?:totals?|totaal|totale|totalt|sum|summe|summa|somme|gesamt|yhteensä"
    r"|i alt|average)\W*",
    re.IGNORECASE,
)


class Column:
    """A column that a caller wants: its name, then other headers for it, the best first."""

    def __init__(self, name: str, *synonyms: str, required: bool = False) -> None:
        self.name = name
        self.headers = (name, *synonyms)
        self.required = required


@dataclass(slots=True)
class Row:
    """One row of data. `row[name]` is clean text, and empty where there is nothing."""

    table: "Table"
    line: int
    cells: list[str]
    problem: str = ""

    def __getitem__(self, name: str) -> str:
        index = self.table.positions.get(name)
        return "" if index is None else self.cells[index]

    def values(self) -> dict[str, str]:
        """The wanted columns that hold something, by their names."""
        return {name: self[name] for name in self.table.positions if self[name]}

    def record(self) -> dict[str, str]:
        """Every cell that holds something, by the file's own headers: what to keep of a bad row."""
        record: dict[str, str] = {}
        for number, (header, cell) in enumerate(zip_longest(self.table.header, self.cells), 1):
            if cell:
                record[header if header and header not in record else f"column {number}"] = cell
        return record


@dataclass
class Table:
    """The rows of a grid below line `header_line`. It can be iterated again, one pass at a time."""

    grid: Grid
    header: list[str]
    header_line: int
    positions: dict[str, int]  # Our name for a column: its index.
    options: ReadOptions = DEFAULTS
    skipped: int = 0  # Comments, totals and repeated headers in the last pass.
    has_sections: bool = False  # The header came again further down...
    headers_passed: int = 0  # ...so often in this pass.

    def __iter__(self) -> Iterator[Row]:
        width = len(self.header)
        self.skipped = self.headers_passed = 0
        for number, cells, problem in self.grid:
            if number <= self.header_line:
                continue
            if self._is_furniture(cells):
                self.skipped += 1
                self.headers_passed += self._is_header(cells)
                self.has_sections |= self.headers_passed > 0
                continue
            if len(cells) < width:
                cells += [""] * (width - len(cells))
            elif self.grid.separator and any(cells[width:]):
                problem = problem or f"it has {len(cells)} cells, and the header has {width}"
            yield Row(self, number, cells, problem)

    def numbers(self, name: str) -> NumberFormat:
        """Read the column once to settle its decimal mark, or raise and name the flag."""
        survey = NumberSurvey()
        for row in self if name in self.positions else ():
            survey.see(row.line, row[name])
            if survey.is_settled:
                break
        return survey.settle(self.options.decimal, self.grid.separator)

    def whole_numbers(self, *names: str) -> NumberFormat:
        """Read columns of whole numbers once, to settle their thousands mark."""
        survey = NumberSurvey()
        for row in self:
            for name in names:
                survey.see_whole(row.line, row[name])
        is_english = self.grid.separator == "," and not any(survey.votes.values())
        return survey.settle(self.options.decimal or "point" * is_english, self.grid.separator)

    def times(self, *names: str) -> TimeFormat:
        """Read the columns once to settle the order of their dates, or raise and name the flag."""
        survey = TimeSurvey()
        for row in self if any(name in self.positions for name in names) else ():
            for name in names:
                survey.see(row.line, row[name])
        return survey.settle(self.options.date_order)

    def describe(self) -> list[str]:
        """How the file is read, a line for the format and one for each column."""
        return [f"Format: {self.grid.description}"] + [
            f"  {quoted(self.header[index]) if self.header[index] else f'column {index + 1}'}"
            f" -> {name}"
            for name, index in self.positions.items()
        ]

    def _is_header(self, cells: list[str]) -> bool:
        if cells[0].lower() != self.header[0].lower():
            return False
        return all(a.lower() == b.lower() for a, b in zip_longest(cells, self.header, fillvalue=""))

    def _is_furniture(self, cells: list[str]) -> bool:
        first = cells[0] or next((cell for cell in cells if cell), "#")
        if self._is_header(cells) or first.startswith(("# ", "// ")):
            return True
        if first[0].isdigit():
            return False
        rest = [cell for cell in cells if cell][1:]
        if first.startswith(("#", "//")):
            return not rest and len(self.header) > 1
        return bool(_TOTAL.fullmatch(first)) and all(is_number(cell) for cell in rest)


@contextmanager
def open_table(
    file: Input, columns: Sequence[Column], options: ReadOptions = DEFAULTS
) -> Iterator[Table]:
    """Open a table whose header, below any title rows, has every required column."""
    with open_grid(file, options, wanted=sheet_test(columns, options)) as grid:
        yield find_table(grid, columns, options)


def sheet_test(columns: Sequence[Column], options: ReadOptions) -> SheetTest:
    """Tells a workbook's sheets that have the required columns."""
    return lambda head: any(
        not _lacking(columns, _match(line.cells, columns, options)) for line in head
    )


def find_column(header: Sequence[str], name: str) -> int | None:
    """The index of the column that a person names, by its header or its number from 1."""
    for same in (str.strip, name_key):
        for index, cell in enumerate(header):
            if same(name) and same(cell) == same(name):
                return index
    numbers = [str(number) for number in range(1, len(header) + 1)]
    return numbers.index(name) if name in numbers else None


def _match(header: list[str], columns: Sequence[Column], options: ReadOptions) -> dict[str, int]:
    stated = {name: find_column(header, cell) for name, cell in options.columns}
    positions = {name: index for name, index in stated.items() if index is not None}
    short = [cell[:200] for cell in header]
    for keys in ([name_key(c) for c in short], [name_key(_BRACKETS.sub("", c)) for c in short]):
        for column in columns:
            for key in map(name_key, column.headers):
                if column.name in stated or column.name in positions:
                    break
                if key in keys and keys.index(key) not in positions.values():
                    positions[column.name] = keys.index(key)
    return positions


def _lacking(columns: Sequence[Column], positions: dict[str, int]) -> list[Column]:
    return [column for column in columns if column.required and column.name not in positions]


def find_table(grid: Grid, columns: Sequence[Column], options: ReadOptions) -> Table:
    """The table whose header is the line of `grid` that names the most of `columns`."""
    names = [column.name for column in columns]
    for name, _ in options.columns:
        if name not in names:
            raise WaypostError(f"--column cannot set {name!r}", f"Use one of {', '.join(names)}.")
    head = grid.head()
    if not head:
        raise WaypostError(f"{grid.source.name} holds no rows", "Export it again.")
    matches = [_match(line.cells, columns, options) for line in head[:HEADER_SEARCH_ROWS]]
    best = max(
        range(len(matches)), key=lambda i: (-len(_lacking(columns, matches[i])), len(matches[i]))
    )
    line, positions = head[best], matches[best]
    header = [line.cells[0].lstrip("#/ "), *line.cells[1:]]
    absent = [(name, cell) for name, cell in options.columns if name not in positions]
    absent += [(column.name, column.name) for column in _lacking(columns, positions)]
    if absent:
        raise WaypostError(
            f"{grid.source.name} has no column {absent[0][1]!r}; "
            f"line {line.number} has {listed(header)}",
            f"Add a header row that names it, or point to it with --column {absent[0][0]}=HEADER.",
        )
    if not _is_header(head[best:], positions, options):
        width = max(len(each.cells) for each in head[best:])
        return Table(grid, [""] * width, line.number - 1, positions, options)
    _refuse_twins(header, positions, options)
    below = head[best + 1 : best + 2]
    if below and all(_UNIT.fullmatch(cell) for cell in below[0].cells):
        line = below[0]
    return Table(grid, header, line.number, positions, options)


def _is_header(lines: list[Line], positions: dict[str, int], options: ReadOptions) -> bool:
    """Columns that are given by number leave open whether the first of `lines` names them."""
    if options.has_header is not None:
        return options.has_header
    numbered = [positions[name] for name, cell in options.columns if cell.isdigit()]
    if len(numbered) < len(positions):
        return True
    first, *rest = ([any(map(str.isdigit, cell)) for cell in line.cells] for line in lines)
    if any(first[index] for index in numbered):
        return False
    if rest and any(all(row[index : index + 1] != [False] for row in rest) for index in numbered):
        return True
    raise Question(
        f"Line {lines[0].number} ({listed(lines[0].cells, 3)}) could be a header or a row of data",
        "Settle it with --header or --no-header.",
        Ask("--header", {"a header": ["--header"], "data": ["--no-header"]}),
    )


def _refuse_twins(header: list[str], positions: dict[str, int], options: ReadOptions) -> None:
    for name, index in positions.items():
        if name not in dict(options.columns) and header.count(header[index]) > 1:
            raise WaypostError(
                f"Several columns are called {quoted(header[index])}",
                f"Choose one by its place, with --column {name}=NUMBER.",
            )
