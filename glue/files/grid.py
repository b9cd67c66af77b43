"""Lines of cells from delimited text or a workbook, before any header is known."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

from waypost.errors import WaypostError
from waypost.files.cells import listed, name_key
from waypost.files.delimited import SEPARATOR_NAMES, Line, find_separator, split_lines
from waypost.files.limits import HEADER_SEARCH_ROWS, MAX_LINE_CHARACTERS
from waypost.files.options import DEFAULTS, ReadOptions
from waypost.files.questions import Question, one_of
from waypost.files.source import Input, OtherFormat, Source, open_source
from waypost.files.text import decode, find_encoding, markup_kind
from waypost.files.workbook import Worksheet, open_workbook, save_lines, saved_lines

__all__ = ["Grid", "Line", "open_grid", "saved_grid"]

SheetTest = Callable[[list[Line]], bool]


@dataclass
class Grid:
    """The non-empty lines of a file. It can be iterated again, one pass at a time."""

    source: Source
    description: str  # How it is read, for people: "utf-8, separated by semicolons".
    separator: str = ""
    encoding: str = ""  # Empty where `source` holds saved lines, as of a workbook.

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
        with ExitStack() as stack:
            with open_workbook(source) as (kind, sheets):
                sheet = _choose_sheet(sheets, options.sheet, wanted)
                description = f"{kind}, sheet {sheet.title!r}"
                grid = stack.enter_context(saved_grid(source.name, description, sheet.lines()))
            yield grid


@contextmanager
def saved_grid(name: str, description: str, lines: Iterable[Line]) -> Iterator[Grid]:
    """A grid of lines that were read from another format."""
    with tempfile.TemporaryFile() as scratch:
        save_lines(lines, scratch)
        yield Grid(Source(name, scratch, scratch.tell()), description)


def _head(lines: Iterable[Line]) -> list[Line]:
    head: list[Line] = []
    size = 0
    with closing(line for line in lines) as each:
        for line in each:
            head.append(line)
            size += sum(len(cell) + 8 for cell in line.cells)
            if len(head) == HEADER_SEARCH_ROWS + 20 or size > 4 * MAX_LINE_CHARACTERS:
                break
    return [*map(_split_header, head, head[1:]), *head[-1:]]


def _split_header(line: Line, below: Line) -> Line:
    """Some programs separate a header by commas, whatever separates the rows below it."""
    names = [name.strip() for name in line.cells[0].split(",")]
    fits = 1 < len(names) <= len(below.cells) and not any(below.cells[len(names) :])
    return line._replace(cells=names) if fits and not any(line.cells[1:]) else line


def _text_grid(source: Source, options: ReadOptions) -> Grid:
    if markup := markup_kind(source, options.encoding):
        raise OtherFormat(
            f"{source.name} is {markup}, and no format that this import reads",
            "Export the data as CSV or xlsx.",
        )
    encoding = find_encoding(source, options.encoding, allow_damage=True)
    with decode(source, encoding) as text:
        separator = find_separator(text, options.separator)
    names = {character: f"{name}s" for name, character in SEPARATOR_NAMES.items()}
    shown = encoding.removesuffix("-sig")
    if encoding == "cp1252" and not options.encoding:
        shown += " (assumed; --encoding names another)"
    description = f"{shown}, separated by {names.get(separator, repr(separator))}"
    return Grid(source, description, separator, encoding)


def _choose_sheet(sheets: list[Worksheet], stated: str | None, wanted: SheetTest) -> Worksheet:
    if stated:
        named = [s for s in sheets if name_key(s.title) == name_key(stated)]
        numbered = [s for number, s in enumerate(sheets, 1) if str(number) == stated]
        if not named + numbered:
            raise WaypostError(
                f"The workbook has no sheet {stated!r}",
                f"Give --sheet one of {listed([s.title for s in sheets])}.",
            )
        return (named + numbered)[0]
    visible = [s for s in sheets if s.is_visible] or sheets
    fitting = [s for s in visible if len(visible) == 1 or wanted(_head(s.lines()))]
    if len(fitting) > 1:
        titles = [sheet.title for sheet in fitting]
        raise Question(
            f"Several sheets hold data: {listed(titles)}",
            "Choose one with --sheet NAME.",
            one_of("--sheet", titles),
        )
    return (fitting or visible)[0]
