"""Reading the files that people export: the one place that decodes, splits and parses them.

    columns = [Column("device", "reader", required=True), Column("since", "valid from")]
    with open_table(path_or_bytes, columns) as table:
        times = table.times("since")
        clock = LocalClock(find_zone("Europe/Brussels"))
        for row in table:                 # streamed; a table can be read more than once
            if row.problem: ...           # a broken line: keep row.line and row.record()
            row["device"]                 # clean text; "" if empty or if there is no such column
            clock.resolve(times.parse(row["since"]))

`open_grid` gives the lines of a file without a header, `json_items` the values of a JSON file,
and `open_text` decoded text. A fault of the whole file raises `WaypostError`; a fault of one
cell raises its subclass `BadValue`, so that the caller can keep that row and go on.
"""

from waypost.files.cells import BadValue, is_missing, name_key
from waypost.files.grid import Grid, Line, open_grid
from waypost.files.json_stream import JsonItem, json_items
from waypost.files.numbers import NumberFormat, parse_integer
from waypost.files.options import ReadOptions
from waypost.files.source import Input, Source, open_source
from waypost.files.table import Column, Row, Table, open_table
from waypost.files.text import first_character, open_text
from waypost.files.times import TimeFormat
from waypost.files.zones import LocalClock, find_zone

__all__ = [
    "BadValue",
    "Column",
    "Grid",
    "Input",
    "JsonItem",
    "Line",
    "LocalClock",
    "NumberFormat",
    "ReadOptions",
    "Row",
    "Source",
    "Table",
    "TimeFormat",
    "find_zone",
    "first_character",
    "is_missing",
    "json_items",
    "name_key",
    "open_grid",
    "open_source",
    "open_table",
    "open_text",
    "parse_integer",
]
