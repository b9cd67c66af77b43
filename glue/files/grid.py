"""Lines of cells from delimited text or a workbook, before any header is known."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

from waypost.errors import WaypostError
from waypost.files.cells import listed, name_key
from waypost.files.delimited import SEPARATOR_NAMES, Line, find_separator, split_lines
from waypost.files.limits import HEADER_SEARCH_ROWS, MAX_LINE_CHARACTERS
from waypost.files.options import DEFAULTS, ReadOptions
from waypost.files.source import Input, Source, open_source
from waypost.files.text import decode, find_encoding
from waypost.files.workbook import open_workbook, save_lines, saved_lines, sheet_lines

__all__ = ["Grid", "Line", "open_grid"]

SheetTest = Callable[[list[Line]], bool]


@dataclass
class Grid:
    """The non-empty lines of a file. It can be iterated again, one pass at a time."""

    source: Source
    description: str  # How it is read, for people: "utf-8, separated by semicolons".
    separator: str = ""
    encoding: str = ""  # Empty for a workbook, whose `source` holds the saved lines.

    def __iter__(self) -> Iterator[Line]:
        if self.encoding:
            with decode(self.source, self.encoding) as text:
                yield from split_lines(text, self.separator)
        else:
            yield from saved_lines(self.source.stream)

    def head(self) -> list[Line]:
        """The first lines: enough to find a header and see some rows below it."""
        return _head(self)


@contextmanager
def open_grid(
    file: Input, options: ReadOptions = DEFAULTS, *, wanted: SheetTest = bool
) -> Iterator[Grid]:
    """Open a table. Of several sheets, the one whose first lines are `wanted` is read."""
    with open_source(file, options) as source:
        if not source.is_workbook:
            yield _text_grid(source, options)
            return
        with tempfile.TemporaryFile() as scratch:
            with open_workbook(source) as book:
                sheet = _choose_sheet(book.worksheets, options.sheet, wanted)
                save_lines(sheet_lines(sheet), scratch)
            yield Grid(Source(source.name, scratch, scratch.tell()), f"xlsx, sheet {sheet.title!r}")


def _head(lines: Iterable[Line]) -> list[Line]:
    head: list[Line] = []
    size = 0
    with closing(line for line in lines) as each:
        for line in each:
            head.append(line)
            size += sum(len(cell) + 8 for cell in line.cells)
            if len(head) == HEADER_SEARCH_ROWS + 20 or size > 4 * MAX_LINE_CHARACTERS:
                break
    return head


def _text_grid(source: Source, options: ReadOptions) -> Grid:
    encoding = find_encoding(source, options.encoding, allow_damage=True)
    with decode(source, encoding) as text:
        separator = find_separator(text, options.separator)
    names = {character: f"{name}s" for name, character in SEPARATOR_NAMES.items()}
    shown = encoding.removesuffix("-sig")
    if encoding == "cp1252" and not options.encoding:
        shown += " (assumed; --encoding names another)"
    description = f"{shown}, separated by {names.get(separator, repr(separator))}"
    return Grid(source, description, separator, encoding)


def _choose_sheet(sheets: list[Any], stated: str | None, wanted: SheetTest) -> Any:
    if stated:
        named = [s for s in sheets if name_key(s.title) == name_key(stated)]
        numbered = [s for number, s in enumerate(sheets, 1) if str(number) == stated]
        if not named + numbered:
            raise WaypostError(
                f"The workbook has no sheet {stated!r}",
                f"Give --sheet one of {listed([s.title for s in sheets])}.",
            )
        return (named + numbered)[0]
    visible = [s for s in sheets if s.sheet_state == "visible"] or sheets
    fitting = [s for s in visible if len(visible) == 1 or wanted(_head(sheet_lines(s)))]
    if len(fitting) > 1:
        raise WaypostError(
            f"Several sheets hold data: {listed([s.title for s in fitting])}",
            "Choose one with --sheet.",
        )
    return (fitting or visible)[0]
