"""The sheets of an xlsx or xls workbook, as lines of text."""

import io
import pickle
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from datetime import date, datetime, time, timedelta
from functools import partial
from typing import IO, Any, NamedTuple

from waypost.errors import WaypostError
from waypost.files.cells import Stored, clean
from waypost.files.delimited import Line
from waypost.files.limits import MAX_SHEET_ROWS, MAX_WORKBOOK_TEXT_BYTES
from waypost.files.source import OLD_WORKBOOK, Source


class Worksheet(NamedTuple):
    title: str
    is_visible: bool
    rows: Callable[[], Iterable[Iterable[object]]]

    def lines(self) -> Iterator[Line]:
        """The rows that hold something."""
        for number, values in enumerate(self.rows(), 1):
            if number > MAX_SHEET_ROWS:
                raise WaypostError(
                    f"The sheet has more than the limit of {MAX_SHEET_ROWS:,} rows",
                    "Export it as CSV.",
                )
            cells = ["" if value is None else _as_text(value) for value in values]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Line(number, cells)


@contextmanager
def open_workbook(source: Source) -> Iterator[tuple[str, list[Worksheet]]]:
    """The format's name and the sheets. What a library raises in the block is the file's fault."""
    kind = "xls" if source.head(4) == OLD_WORKBOOK else "xlsx"
    try:
        with (_open_xls if kind == "xls" else _open_xlsx)(source) as sheets:
            yield kind, sheets
    except WaypostError:
        raise
    except Exception as error:  # A damaged workbook raises errors of a dozen unrelated types.
        raise WaypostError(
            f"{source.name} is not a readable {kind} workbook ({type(error).__name__})",
            "Open it in a spreadsheet program and save it again, without a password.",
        ) from error


@contextmanager
def _open_xlsx(source: Source) -> Iterator[list[Worksheet]]:
    import openpyxl

    def rows(sheet: Any) -> Any:
        sheet.reset_dimensions()  # Many writers state a wrong size, which would cut rows off.
        return sheet.iter_rows(values_only=True)

    streamed = ("xl/worksheets/", "xl/media/", "xl/calcChain")
    with zipfile.ZipFile(source.stream) as archive:
        held = [each for each in archive.infolist() if not each.filename.startswith(streamed)]
    _check_size(source, sum(member.file_size for member in held))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
        book = openpyxl.load_workbook(
            source.stream, read_only=True, data_only=True, keep_links=False
        )
        with closing(book):
            yield [
                Worksheet(sheet.title, sheet.sheet_state == "visible", partial(rows, sheet))
                for sheet in book.worksheets
            ]


@contextmanager
def _open_xls(source: Source) -> Iterator[list[Worksheet]]:
    import xlrd

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            is_clock = cell.value <= 1
            return timedelta(cell.value) if is_clock else xlrd.xldate_as_datetime(cell.value, mode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(sheet: Any) -> Iterator[Iterable[object]]:
        return (map(value, row) for row in sheet.get_rows())

    _check_size(source, source.size)
    content = source.head(source.size)
    with xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True) as book:
        mode = book.datemode
        yield [Worksheet(s.name, not s.visibility, partial(rows, s)) for s in book.sheets()]


def save_lines(lines: Iterable[Line], scratch: IO[bytes]) -> None:
    """Keep the lines in a private temporary file: parsing XML is too slow to do twice."""
    for line in lines:
        pickle.dump(tuple(line), scratch)


def saved_lines(scratch: IO[bytes]) -> Iterator[Line]:
    scratch.seek(0)
    while True:
        try:
            yield Line(*pickle.load(scratch))
        except EOFError:
            return


def _check_size(source: Source, held: int) -> None:
    if held > MAX_WORKBOOK_TEXT_BYTES:
        raise WaypostError(
            f"{source.name} has more text and styles than the limit of "
            f"{MAX_WORKBOOK_TEXT_BYTES:,} bytes",
            "Export the sheet as CSV.",
        )


def _as_text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return Stored(repr(value).removesuffix(".0"))
    if isinstance(value, datetime):
        return _to_second(value).isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, time):
        value = datetime.combine(date.min, value.replace(tzinfo=None)) - datetime.min  # noqa: DTZ901
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return clean(str(value))


def _to_second(value: datetime) -> datetime:
    """Undo the drift of a column filled by adding fractions of a day: 00:14:59.997 is 00:15."""
    nearest = (value + timedelta(milliseconds=500)).replace(microsecond=0)
    drifted = nearest.second == 0 and abs(nearest - value) <= timedelta(milliseconds=20)
    return nearest if drifted else value
