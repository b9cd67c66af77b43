"""Choosing the reader for a meter file by its signature, never by its name."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from waypost.files.grid import open_grid, saved_grid
from waypost.files.meters.green_button import GreenButton, is_green_button
from waypost.files.meters.header import find_sheet, has_readings
from waypost.files.meters.json_records import json_lines
from waypost.files.meters.nem12 import Nem12, is_nem12
from waypost.files.meters.sheet import Sheet
from waypost.files.options import ReadOptions
from waypost.files.source import Source
from waypost.files.table import Table
from waypost.files.text import opening

# What the reader of a standard gives. Its own flags say how the values are written.
_STANDARD = ["meter", "register", "start", "interval_seconds", "value", "unit"]


@contextmanager
def open_sheet(source: Source, options: ReadOptions) -> Iterator[Sheet]:
    text = opening(source, options.encoding)
    if is_green_button(text):
        feed = GreenButton(source, options.encoding)
        with _standard(source.name, "Green Button XML", feed, options) as sheet:
            yield sheet
    elif text.startswith(("{", "[{", "[[", "[]")) or text[:2].rstrip() == "[":
        header, lines = json_lines(source, options.encoding)
        with saved_grid(source.name, "JSON", lines) as grid:
            yield Sheet(Table(grid, header, 0, {}, options), header, header)
    else:
        with open_grid(source, options, wanted=has_readings) as grid:
            if not is_nem12(grid.head()):
                yield find_sheet(grid, options)
                return
            with _standard(source.name, "NEM12, in market time", Nem12(grid), options) as sheet:
                yield sheet


@contextmanager
def _standard(
    name: str, description: str, reader: GreenButton | Nem12, options: ReadOptions
) -> Iterator[Sheet]:
    with saved_grid(name, description, reader) as grid:
        table = Table(grid, _STANDARD, 0, {}, replace(options, decimal="point"))
        yield Sheet(table, _STANDARD, _STANDARD, meanings=reader.meanings, marks="end")
