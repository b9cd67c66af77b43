"""Manifests in rows: tables with a header, and Oracle WMS's pipe-delimited files without one."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from waypost.errors import WaypostError
from waypost.files import Column, Grid, ReadOptions, Source, Table, name_key, open_grid, open_table
from waypost.files.manifests.fields import NAMES, Line, column_map, cut_off, filled, gather

_REQUIRED = ("load", "oblpn", "destination")
_COLUMNS = [Column(*names, required=field in _REQUIRED) for field, names in NAMES.items()]
# Columns count from 1. OBL files have a line for each load, OBS files one for each item.
_ORACLE = {
    "obl": {"load": 6, "trailer": 7, "stacks": 15, "ship_at": 23},
    "obs": {"load": 5, "destination": 26, "oblpn": 61},
}
_ORACLE_NAME = re.compile(r"(?<![a-z])(ob[ls])(?![a-z])", re.IGNORECASE)


def read_rows(source: Source, name: str, options: ReadOptions) -> tuple[str, list[Line]]:
    """The file's format and its lines."""
    with open_grid(source, options) as grid:
        if kind := _oracle_kind(grid, name, options):
            return kind, gather(_oracle_lines(grid, kind, options))
    columns = list(column_map(options.columns, "csv").items())
    with open_table(source, _COLUMNS, replace(options, columns=columns)) as table:
        return "xlsx" if source.is_workbook else "csv", gather(_table_lines(table))


def _table_lines(table: Table) -> Iterator[Line]:
    if not {"ship_at", "ship_date"} & table.positions.keys():
        raise WaypostError(
            f"{table.grid.source.name} has no column 'ship_at'",
            "Add one, or point to it with --column ship_at=HEADER.",
        )
    for row in table:
        line = filled(row.values()) | {"line": row.line}
        yield line | {"problem": row.problem, "record": row.record()} if row.problem else line


def _oracle_kind(grid: Grid, name: str, options: ReadOptions) -> str | None:
    """Which of Oracle's files it is, by its name or else its width; none has a header."""
    head = [line.cells for line in grid.head()]
    if grid.separator != "|" or not head or any(_is_header(cells, options) for cells in head):
        return None
    if named := _ORACLE_NAME.search(name):
        return named[1].lower()
    width = max(map(len, head))
    return next((k for k in ("obs", "obl") if width >= max(_positions(k, options).values())), None)


def _is_header(cells: list[str], options: ReadOptions) -> bool:
    names = [*chain(*NAMES.values()), *column_map(options.columns, "csv").values()]
    known = {name_key(name) for name in names if not name.isdigit()}
    return len(known & {name_key(cell[:200]) for cell in cells if cell}) >= 2


def _positions(kind: str, options: ReadOptions) -> dict[str, int]:
    stated = column_map(options.columns, kind)
    for field, column in stated.items():
        if not re.fullmatch(r"[1-9][0-9]{0,4}", column):
            raise WaypostError(
                f"A file without a header has no column {column[:60]!r}",
                f"Give its number from 1, such as {kind}.{field}=5.",
            )
    return _ORACLE[kind] | {field: int(column) for field, column in stated.items()}


def _oracle_lines(grid: Grid, kind: str, options: ReadOptions) -> Iterator[Line]:
    positions = _positions(kind, options)
    needed = max(positions.values())
    line: Line = {}
    for number, cells, problem in grid:
        line = filled({field: cells[at - 1] for field, at in positions.items() if at <= len(cells)})
        if kind == "obl":
            line.setdefault("status", oracle_status("".join(cells[3:4])))
        if problem or len(cells) < needed:
            problem = problem or f"it has {len(cells)} columns, and {needed} are needed"
            line |= {"problem": problem, "record": "|".join(cells)}
        yield line | {"line": number}
    if "problem" in line:
        raise cut_off(grid.source.name, f"of its last line, {line['problem']}")


def oracle_status(action_code: str) -> str:
    """Oracle writes these files when a load ships."""
    return "cancelled" if action_code.upper() in ("DELETE", "CANCEL") else "shipped"
