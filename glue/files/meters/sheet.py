"""Readings as rows that each have one time, whatever the file's own arrangement."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from waypost.errors import WaypostError
from waypost.files.cells import is_missing
from waypost.files.meters.slots import Slots
from waypost.files.meters.time_columns import is_date
from waypost.files.meters.vocabulary import Meaning, meaning_of, without_file_export
from waypost.files.table import Row, Table


@dataclass(slots=True)
class SlotRow(Row):
    """A day. `fill` has, for each of its slots, 0 if it is empty, 1 if zero, else 2."""

    fill: tuple[int, ...] = ()


@dataclass
class Sheet:
    table: Table
    header: list[str]
    names: list[str]  # The header with what the rows above and below it add, such as units.
    titles: list[list[str]] = field(default_factory=list)  # The rows above the header.
    slots: Slots | None = None  # Columns that each become a row.
    is_stacked: bool = False  # The header comes again, and two columns say which table it is.
    meanings: Mapping[str, Meaning] = field(default_factory=dict)  # Of a standard's registers.
    marks: str = ""  # Which end of its interval a standard reads a register at.

    @property
    def title(self) -> list[str]:
        return [cell for cells in self.titles for cell in cells if cell]

    def stacked(self) -> "Sheet":
        more = ["table", "title"]
        return replace(self, header=self.header + more, names=self.names + more, is_stacked=True)

    def __iter__(self) -> Iterator[tuple[Row, list[str]]]:
        """Each row as it is in the file, with its cells as `header` lays them out."""
        rows = self._titled() if self.is_stacked else ((row, []) for row in self.table)
        if self.slots:
            return self._unpivoted(self.slots, rows)
        width = len(self.table.header)
        return ((row, row.cells[:width] + title if title else row.cells) for row, title in rows)

    def _titled(self) -> Iterator[tuple[Row, list[str]]]:
        """Rows without a date are held back, as a header may follow and make them its title."""
        title, headers, own = _direction(self.titles), 0, max(len(self.titles), 1)
        held: list[Row] = []
        for row in self.table:
            if self.table.headers_passed > headers:
                headers = self.table.headers_passed
                title = _direction([each.cells for each in held[-own:]])
                del held[-own:]
            if len(held) < 100 and not any(map(is_date, row.cells[:16])):
                held.append(row)
                continue
            for each in (*held, row):
                yield each, [str(headers + 1), title]
            held = []
        yield from ((each, [str(headers + 1), title]) for each in held)

    def _unpivoted(
        self, slots: Slots, rows: Iterator[tuple[Row, list[str]]]
    ) -> Iterator[tuple[Row, list[str]]]:
        labels = slots.labels
        for row, title in rows:
            if row.problem:
                yield row, row.cells
                continue
            shared = [row.cells[index] for index in slots.others]
            values = [[row.cells[i] for i in each] for each in zip(*slots.runs, strict=True)]
            fill = tuple(max(map(_fill, each)) for each in values)
            day = SlotRow(row.table, row.line, row.cells, fill=fill)
            for label, each in zip(labels, values, strict=True) if any(fill) else ():
                cells = [*shared, label, *each, *title]
                yield day, cells

    def check_other_header(self, row: Row) -> None:
        """Rows below another header than the table's must not be read as its own."""
        meanings = [meaning_of(cell) for cell in row.cells]
        if any(meaning.direction or meaning.unit for meaning in meanings[1:]):
            raise WaypostError(
                f"Line {row.line} starts another table, with other columns",
                "Import each table from a file of its own"
                + ", or pick an earlier one with --where table=NUMBER" * self.is_stacked
                + ".",
            )


def _direction(lines: list[list[str]]) -> str:
    """The last line of a title that tells of a direction or a tariff."""
    texts = (without_file_export(" ".join(filter(None, cells))) for cells in reversed(lines))
    return next((t for t in texts if meaning_of(t).direction or meaning_of(t).part[1:]), "")


def _fill(cell: str) -> int:
    return 0 if is_missing(cell) else 2 if cell.strip("-0.,") else 1
