"""What each column of a meter file is for."""

import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

from waypost.errors import WaypostError
from waypost.files.cells import listed, name_key, quoted
from waypost.files.meters.options import SHAPE_ROLES, VALUE_ROLES, MeterOptions
from waypost.files.meters.sheet import Sheet
from waypost.files.meters.time_columns import Stamp, find_slot_stamp, find_stamps, is_moment
from waypost.files.meters.vocabulary import SHAPE_HEADERS, UNITS, Meaning, meaning_of, split_amount
from waypost.files.numbers import is_number
from waypost.files.source import OtherFormat
from waypost.files.table import Row, find_column

_SAMPLE_ROWS = 200
_key = lru_cache(maxsize=4096)(name_key)


class Channel(NamedTuple):
    """One stream of numbers: a column, or in a long table its rows of one register and unit."""

    column: int
    labels: tuple[str, ...]
    unit: str


@dataclass
class Layout:
    sheet: Sheet
    sample: list[list[str]]
    start: Stamp
    end: Stamp | None
    roles: dict[int, str]  # Columns that describe a row: "device", "register", "unit"...
    values: dict[int, int | None]  # Columns that may hold numbers, and the column of their unit.
    filters: list[tuple[int, str]]

    def __post_init__(self) -> None:
        self._labels = [
            (index, role)
            for index, role in sorted(self.roles.items())
            if role in ("register", "type", "tariff")
        ]

    def rows(self) -> Iterator[tuple[Row, list[str]]]:
        """The rows that pass --where, and the broken ones."""
        for row, cells in self.sheet:
            if row.problem or all(_key(cells[i]) == wanted for i, wanted in self.filters):
                yield row, cells

    def column(self, role: str) -> int | None:
        return next((index for index, found in self.roles.items() if found == role), None)

    def labels(self, cells: list[str]) -> tuple[str, ...]:
        return tuple(text for i, role in self._labels if (text := _label(role, cells[i])))

    def amount(self, cells: list[str], index: int) -> tuple[str, str]:
        """The text of a cell's number, and of the unit that the cell or its row gives."""
        number, unit = split_amount(cells[index])
        column = self.values[index]
        return number, unit or ("" if column is None else cells[column])

    def name(self, index: int) -> str:
        return quoted(self.sheet.names[index]) if self.sheet.names[index] else f"column {index + 1}"

    def channel_name(self, channel: Channel) -> str:
        rows = " ".join((*channel.labels, channel.unit)).strip()
        return self.name(channel.column) + (f" for {quoted(rows)}" if rows else "")


@lru_cache(maxsize=4096)
def _label(role: str, cell: str) -> str:
    if role == "tariff" and cell:
        return cell if meaning_of(cell).part else f"tariff {cell}"
    # A "type" is as often "estimated" or "actual", which does not start another series.
    return cell if role == "register" or meaning_of(cell) != Meaning() else ""


def find_layout(sheet: Sheet, options: MeterOptions) -> Layout:
    stated, slots, sample = _stated_columns(sheet), sheet.slots, _sample(sheet)
    timing = [(role, index) for role, index in stated if role in ("time", "date", "start", "end")]
    if slots and slots.per_day:
        start, end = find_slot_stamp(sheet.names, sample, timing, len(slots.others)), None
    else:
        start, end = find_stamps(sheet.names, sample, timing)
    roles = {index: "time" for stamp in (start, end) if stamp for index in stamp.indexes}
    roles |= {index: role for role, index in stated if index not in roles}
    if sheet.is_stacked:
        roles = {len(sheet.header) - 2: "table", len(sheet.header) - 1: "type"} | roles
    by_hand = {
        locate(sheet, name) for role, name in sheet.table.options.columns if role in VALUE_ROLES
    }
    _add_named_roles(sheet.header, sample, roles, by_hand)
    _add_evident_roles(sample, roles, by_hand)
    _add_telling_column(sample, roles, by_hand)
    units = sorted(index for index, role in roles.items() if role == "unit")
    indexes = range(len(slots.others) + 1 if slots else 0, len(sheet.header))
    values = {i: _unit_column(sheet.names[i], i, units) for i in indexes if i not in roles}
    filters = [(_require(sheet, name, "--where"), name_key(v)) for name, v in options.where]
    return Layout(sheet, sample, start, end, roles, values, filters)


def _sample(sheet: Sheet) -> list[list[str]]:
    """The first rows. Of a day's numbered slots, one stands for all."""
    slot = len(sheet.slots.others) if sheet.slots and sheet.slots.per_day else None
    wanted = (
        cells[: len(sheet.header)]
        for row, cells in sheet
        if not row.problem and (slot is None or cells[slot] == "1")
    )
    with closing(wanted) as rows:
        sample = list(islice(rows, max(5, min(_SAMPLE_ROWS, 20_000 // len(sheet.header)))))
    if not sample:
        bad = next((f"; line {row.line}: {row.problem}" for row, _ in sheet if row.problem), "")
        raise OtherFormat(
            f"{sheet.table.grid.source.name} holds no readings{bad}", "Export it again."
        )
    own = len(sheet.header) - 2 * sheet.is_stacked
    return [cells for cells in sample if _has_number(cells[:own])] or sample  # Not section titles.


def _add_evident_roles(
    sample: list[list[str]], roles: dict[int, str], taken: set[int | None]
) -> None:
    """Columns of units, or of directions, under whatever header."""
    for index in set(range(len(sample[0]))) - roles.keys() - taken:
        cells = {row[index] for row in sample} - {""}
        if not 0 < len(cells) <= 6 or any(len(cell.split()) > 3 for cell in cells):
            continue
        if any(cell[1:] and cell.lower() in UNITS for cell in cells):
            roles[index] = "unit"
        elif 2 in (ranks := [meaning_of(cell).rank for cell in cells]):
            roles[index] = "type" if all(ranks) else "register"


def _add_telling_column(
    sample: list[list[str]], roles: dict[int, str], taken: set[int | None]
) -> None:
    """Where times repeat, the column that tells their rows apart names a register or a meter."""

    def distinct(*more: int) -> int:
        return len(
            {
                tuple(_label(roles[i], row[i]) if roles[i] == "type" else row[i] for i in known)
                + tuple(row[i] for i in more)
                for row in sample
            }
        )

    known = [index for index, role in roles.items() if role not in ("unused", "table")]
    if len(sample) < 4 or distinct() > 0.6 * len(sample):
        return
    for index in range(len(sample[0])):
        cells = {row[index] for row in sample}
        if index in taken or roles.get(index, "type") not in ("type", "unused"):
            continue
        are_ids = all(re.search(r"\d{6}", cell) and "." not in cell for cell in cells)
        are_names = are_ids or not any(is_number(c) or is_moment(c) for c in cells)
        if are_names and len(cells) * 2 <= len(sample) and distinct(index) >= 0.95 * len(sample):
            roles[index] = "device" if are_ids and "device" not in roles.values() else "register"
            return


def _has_number(cells: list[str]) -> bool:
    return any(is_number(split_amount(cell)[0]) for cell in cells)


def _unit_column(name: str, index: int, units: list[int]) -> int | None:
    """The nearest unit column to the right, unless the header settles the unit."""
    meaning = meaning_of(name)
    if not units or meaning.unit or meaning.quantity in ("voltage", "frequency", "power_factor"):
        return None
    return next((unit for unit in units if unit > index), units[-1])


def locate(sheet: Sheet, name: str) -> int | None:
    found = find_column(sheet.names, name)
    return find_column(sheet.header, name) if found is None else found


def _require(sheet: Sheet, name: str, flag: str) -> int:
    if (index := locate(sheet, name)) is None:
        raise WaypostError(
            f"The file has no column {name!r}",
            f"Give {flag} a column's number or one of {listed(sheet.header, 20)}.",
        )
    return index


def _stated_columns(sheet: Sheet) -> list[tuple[str, int]]:
    pairs = sheet.table.options.columns
    for role, _ in pairs:
        if role not in SHAPE_ROLES + VALUE_ROLES:
            raise WaypostError(
                f"--column cannot set {role!r}",
                f"Use one of {', '.join(SHAPE_ROLES + VALUE_ROLES)}.",
            )
    return [
        (role, _require(sheet, name, "--column")) for role, name in pairs if role in SHAPE_ROLES
    ]


def _add_named_roles(
    header: list[str], sample: list[list[str]], roles: dict[int, str], taken: set[int | None]
) -> None:
    keys = [name_key(re.sub(r".*\.(?=units?$)", "", cell[:200])) for cell in header]  # JSON paths.
    for role, known in SHAPE_HEADERS.items():
        free = [
            i for i, key in enumerate(keys) if key in known and i not in roles and i not in taken
        ]
        if role == "unit":  # "Units" also heads what a meter counted.
            free = [i for i in free if not any(is_number(row[i]) for row in sample[:5])]
        free.sort(key=lambda index: known.index(keys[index]))
        if role == "duration" and len(free) > 1:
            roles |= dict.fromkeys(free, "unused")
        for index in free:
            is_second = role in ("device", "duration") and role in roles.values()
            roles.setdefault(index, "unused" if is_second else role)
