"""The sheets of an xlsx workbook, as lines of text."""

import pickle
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import date, datetime, time, timedelta
from typing import IO, Any

from waypost.errors import WaypostError
from waypost.files.cells import Stored, clean
from waypost.files.delimited import Line
from waypost.files.limits import MAX_SHEET_ROWS, MAX_WORKBOOK_TEXT_BYTES
from waypost.files.source import Source


@contextmanager
def open_workbook(source: Source) -> Iterator[Any]:
    """The workbook, for streaming. What openpyxl raises in the block is the file's fault."""
    import openpyxl

    try:
        _check_size(source)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
            book = openpyxl.load_workbook(
                source.stream, read_only=True, data_only=True, keep_links=False
            )
            with closing(book):
                yield book
    except WaypostError:
        raise
    except Exception as error:  # A damaged workbook raises errors of a dozen unrelated types.
        raise WaypostError(
            f"{source.name} is not a readable xlsx workbook ({type(error).__name__})",
            "Open it in a spreadsheet program and save it again, as xlsx or CSV.",
        ) from error


def sheet_lines(sheet: Any) -> Iterator[Line]:
    """The rows of a sheet that hold something."""
    sheet.reset_dimensions()  # Many writers state a wrong size, which would cut rows off.
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if number > MAX_SHEET_ROWS:
            raise WaypostError(
                f"The sheet has more than the limit of {MAX_SHEET_ROWS:,} rows", "Export it as CSV."
            )
        cells = ["" if value is None else _as_text(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Line(number, cells)


def save_lines(lines: Iterator[Line], scratch: IO[bytes]) -> None:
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


def _check_size(source: Source) -> None:
    with zipfile.ZipFile(source.stream) as archive:
        held = sum(
            member.file_size
            for member in archive.infolist()
            if not member.filename.startswith(("xl/worksheets/", "xl/media/", "xl/calcChain"))
        )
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
