"""Which columns hold a row's time, or the start and end of its interval."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise

from waypost.errors import WaypostError
from waypost.files.cells import is_missing, listed
from waypost.files.meters import vocabulary
from waypost.files.meters.vocabulary import plain
from waypost.files.numbers import is_number
from waypost.files.questions import Ask, Question
from waypost.files.times import is_time, parse_clock, split_time

_RANGE = re.compile(r" (?:to|-|–|bis|tot|à) |(?<=\d:\d\d)[-–](?=\d\d?:\d\d$)")
_COMPACT_DATE = re.compile(r"20[0-4]\d[01]\d[0-3]\d")


def split_range(text: str) -> tuple[str, str]:
    """The two ends of "00:00-00:15" or "2024-01-01 00:00 to 2024-01-01 01:00"."""
    first, *rest = _RANGE.split(text, maxsplit=1)
    return first, "".join(rest)


def is_clock(text: str) -> bool:
    return (":" in text or "h" in text or text[-1:] in "mM") and parse_clock(text) is not None


def is_moment(cell: str) -> bool:
    return is_time(cell) or is_time(split_range(cell)[0])


def is_date(cell: str) -> bool:
    """Whether the cell is a date that could be nothing else, unlike most numbers."""
    return (not is_number(cell) or bool(_COMPACT_DATE.fullmatch(cell))) and is_moment(cell)


@dataclass(frozen=True)
class TimeColumn:
    index: int
    kind: str  # "moment" (a date with its time), "date", "clock", or "number" (in the day).
    marks: str = ""  # "start" or "end", if it says so.
    side: int | None = None  # Which end of a range.

    def text(self, cells: list[str]) -> str:
        cell = cells[self.index]
        return cell if self.side is None else split_range(cell)[self.side]


@dataclass(frozen=True)
class Stamp:
    """A time in one column, or in a column of dates and one of clock times."""

    date: TimeColumn
    clock: TimeColumn | None = None

    def texts(self, cells: list[str]) -> tuple[str, str]:
        return self.date.text(cells), self.clock.text(cells) if self.clock else ""

    @property
    def marks(self) -> str:
        return (self.clock and self.clock.marks) or self.date.marks

    @property
    def indexes(self) -> list[int]:
        return sorted({column.index for column in (self.date, self.clock) if column})


def find_stamps(
    names: list[str], sample: list[list[str]], stated: list[tuple[str, int]]
) -> tuple[Stamp, Stamp | None]:
    """A row's time, and its interval's end if the file gives both."""
    columns = _columns(names, sample)
    if stated:
        found = [
            replace(column, marks=role) if role in ("start", "end") else column
            for role, index in stated
            for column in _classify(index, names[index], columns[index], is_named=True)
            or [TimeColumn(index, "number")] * _counts_on(columns[index])
        ]
    else:
        found = _unstated(names, columns)
    clocks = [column for column in found if column.kind in ("clock", "number")]
    dates = [column for column in found if column.kind in ("moment", "date")]
    if moments := [column for column in dates if column.kind == "moment"]:
        # Of "from 00:00 to 23:59", the first looks like a plain date.
        has_start = any(column.marks != "end" for column in moments)
        starts = [replace(c, kind="moment") for c in dates if c.kind == "date" and not clocks]
        dates = moments if has_start else [c for c in starts if c.marks == "start"] + moments
        clocks = [column for column in clocks if column.marks == "end"]
    if not dates:
        raise WaypostError(
            f"None of the columns {listed(names)} holds dates",
            "Point to it with --column time=HEADER, and --column date=HEADER if they are apart.",
        )
    (date, end_date), (clock, end_clock) = _ends(dates), _ends(clocks)
    assert date
    if date.kind == "moment" and end_date:
        return Stamp(date), Stamp(end_date)
    if date.kind == "moment":
        return Stamp(date), Stamp(date, clock) if clock and date.marks != "end" else None
    has_end = end_clock or (end_date and not clock)
    return Stamp(date, clock), Stamp(end_date or date, end_clock) if has_end else None


def find_slot_stamp(
    names: list[str], sample: list[list[str]], stated: list[tuple[str, int]], slot: int
) -> Stamp:
    """The date of a row of numbered slots, among others such as that of its delivery."""
    columns = _columns(names, sample)
    dates = [index for _, index in stated if index != slot] or [
        index
        for index in range(slot)
        if _mostly([is_date(cell) for cell in columns[index]])
        and not any(map(has_clock, columns[index]))
    ]
    most = max((len(set(columns[index])) for index in dates), default=0)
    rivals = {tuple(columns[i]): i for i in reversed(dates) if len(set(columns[i])) == most}
    if len(rivals) != 1:
        headers = [names[index] or str(index + 1) for index in dates or range(slot)]
        raise Question(
            f"Any of {listed(headers)} could be the day that a row is for",
            "Point to it with --column date=HEADER.",
            Ask("--column", {name: [f"--column=date={name}"] for name in headers}),
        )
    return Stamp(TimeColumn(min(rivals.values()), "date"), TimeColumn(slot, "number"))


def _columns(names: list[str], sample: list[list[str]]) -> list[list[str]]:
    return [[row[i] for row in sample if not is_missing(row[i])] for i in range(len(names))]


def _counts_on(cells: list[str]) -> bool:
    """Whether the cells number the intervals of a day: 1, 2, 3 and so on, or backwards."""
    numbers = [int(cell) for cell in cells if re.fullmatch("[0-9]{1,3}", cell)]
    steps = [abs(b - a) == 1 for a, b in pairwise(numbers) if a != b]
    return len(numbers) * 2 > len(cells) and len(steps) > 2 and sum(steps) >= 0.9 * len(steps)


def _unstated(names: list[str], columns: list[list[str]]) -> list[TimeColumn]:
    found = [
        column
        for index, name in enumerate(names)
        for column in _classify(index, name, columns[index], names_time(name))
    ]
    if not any(column.kind in ("moment", "date") for column in found):
        found += _classify(0, names[0], columns[0], is_named=True)
    if found and all(
        c.kind == "date" and len(set(columns[c.index])) * 2 < len(columns[c.index]) for c in found
    ):
        # A row number counts on too, but does not start again.
        counters = [index for index, cells in enumerate(columns) if _counts_on(cells)]
        counters.sort(key=lambda index: (len(set(columns[index])), not names_time(names[index])))
        found += [TimeColumn(index, "number") for index in counters[:1]]
    # An export's own period, repeated on every row, is not the rows' time.
    if any(c.kind == "moment" and len(set(columns[c.index])) > 1 for c in found):
        found = [column for column in found if len(set(columns[column.index])) > 1]
    # Of two columns for the same moment, the one in UTC has no repeated hour.
    return sorted(found, key=lambda column: not vocabulary.UTC.search(names[column.index]))


def names_time(name: str) -> bool:
    meaning = vocabulary.meaning_of(name)
    is_value = meaning.quantity or meaning.direction or meaning.kind == "register"
    return bool(vocabulary.TIME.search(plain(name))) and not is_value


def _ends(columns: list[TimeColumn]) -> tuple[TimeColumn | None, TimeColumn | None]:
    starts = [c for c in columns if c.marks == "start"] or [c for c in columns if not c.marks]
    ends = [column for column in columns if column.marks == "end"]
    if starts:
        return starts[0], ends[0] if ends else None
    return ends[0] if ends else None, None


def _classify(index: int, name: str, cells: list[str], is_named: bool) -> list[TimeColumn]:
    starts, ends = ([split_range(cell)[side] for cell in cells] for side in (0, 1))
    kinds = _kind(starts, name, is_named), _kind(ends, name, is_named)
    # "10:00-05:00" on every row is an offset, and "1/2/2024 - 10:00" is one time.
    is_range = len(set(ends)) > 2 or not _mostly([is_time(cell) for cell in cells])
    if all(kinds) and is_range and (kinds != ("date", "clock") or ":" in starts[0]):
        if kinds[0] != "clock":
            kinds = ("moment", "clock" if kinds[1] == "clock" else "moment")
        return [TimeColumn(index, kinds[0], "start", 0), TimeColumn(index, kinds[1], "end", 1)]
    kind = _kind(cells, name, is_named)
    is_start, is_end = (bool(p.search(plain(name))) for p in (vocabulary.START, vocabulary.END))
    marks = "" if is_start == is_end else "start" if is_start else "end"
    return [TimeColumn(index, kind, marks)] if kind else []


def _mostly(truths: list[bool]) -> bool:
    return sum(truths) * 2 >= len(truths) > 0


def _kind(cells: list[str], name: str, is_named: bool) -> str:
    if not is_named and _mostly([is_number(cell) for cell in cells]):
        return ""
    if _mostly([is_time(cell) for cell in cells]):
        return "moment" if any(map(has_clock, cells)) else "date"
    if _mostly([is_clock(cell) for cell in cells]):
        return "clock" if is_named or not name or len(set(cells)) > 1 else ""
    if is_named and vocabulary.HOUR.search(plain(name)):
        if _mostly([cell.isascii() and cell.isdigit() and len(cell) <= 2 for cell in cells]):
            return "number"
        if _mostly([parse_clock(cell) is not None for cell in cells]):
            return "clock"
    return ""


def has_clock(cell: str) -> bool:
    if is_number(cell):
        return len(cell) > 8 or not cell.isdigit()
    clock = parse_clock(split_time(cell)[1])
    return bool(clock and (clock[0] or clock[1]))
