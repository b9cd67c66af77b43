"""Tables with a row for each day, and a column for each of its hours or half-hours."""

import re
from collections import defaultdict
from dataclasses import dataclass
from datetime import timedelta
from itertools import pairwise

from waypost.files.cells import is_missing
from waypost.files.grid import Line
from waypost.files.meters.time_columns import has_clock, is_clock, is_date, split_range
from waypost.files.meters.vocabulary import find_unit, meaning_of
from waypost.files.numbers import is_number
from waypost.files.times import is_time, parse_clock

DAY = timedelta(days=1)
_PER_DAY = (24, 48, 96, 144, 288)
_FEWEST_LABELLED = 4
_SEARCHED_COLUMNS = 1024
_FIGURES = re.compile(r"\d[\d:.,]*(?: ?[ap]m\b)?", re.IGNORECASE)
_WORD = re.compile(r"[^\W_]+")
_CLOCK = re.compile(r"\d\d?:\d\d(?::\d\d)?(?: ?[ap]m\b)?|(?<!\d)\d{4}(?!\d)", re.IGNORECASE)


@dataclass
class Slots:
    first_row: int  # Among the first lines.
    header: list[str]  # Empty cells, if the file has none.
    runs: list[list[int]]  # The columns of each quantity.
    others: list[int]  # The columns that hold for the whole row.
    per_day: int = 0  # 0 where the slots are no even day, so that each header gives its time.
    first_clock: timedelta | None = None  # In the first header, if they are times of day.
    unit: str = ""  # Of a column that holds the slots' sum.

    @property
    def step(self) -> timedelta:
        return DAY / self.per_day

    @property
    def marks(self) -> str:
        """Which end of its interval a header is, if the first shows it."""
        if not self.per_day or self.first_clock is None:
            return ""
        return {timedelta(): "start", self.step: "end"}.get(self.first_clock, "")

    @property
    def labels(self) -> list[str]:
        run = self.runs[0]
        return [str(n) if self.per_day else self.header[i] for n, i in enumerate(run, 1)]

    @property
    def names(self) -> list[str]:
        """What each run's headers have in common."""
        stems = (_FIGURES.sub(" ", self.header[run[0]]) * bool(self.per_day) for run in self.runs)
        return [" ".join([*self.unit.split(), *_WORD.findall(stem)]) or "value" for stem in stems]


def find_slots(head: list[Line]) -> Slots | None:
    """By position where the columns make a whole day, else by headers that are times."""
    return _by_position([line.cells[:_SEARCHED_COLUMNS] for line in head]) or _by_label(head)


def places(fill: tuple[int, ...], per_day: int, count: int, skipped: range) -> list[int] | None:
    """For a day of `count` slots, each column's number of slots since midnight.

    `fill` tells empty, zero and other cells apart. Files either close up the hour that is skipped
    and add the repeated one at the end, or keep to the wall clock: that gives `None`.
    """
    in_order = list(range(len(fill)))
    given = [n for n in in_order if fill[n]]
    if count == per_day:
        return in_order
    if len(given) == count:
        return [given.index(n) if fill[n] else len(fill) for n in in_order]
    if count > per_day:
        return in_order if 2 in fill[per_day:] else None
    return in_order if 2 not in fill[count:] and any(fill[n] == 2 for n in skipped) else None


def _by_position(lines: list[list[str]]) -> Slots | None:
    days = [
        at
        for at, cells in enumerate(lines)
        if sum(is_number(cell) or is_missing(cell) for cell in cells) > 22
        and any(map(is_number, cells))
        and any(map(is_date, cells))
    ]
    if not days:
        return None
    width = max(len(cells) for cells in lines)
    padded = [cells + [""] * (width - len(cells)) for cells in lines]
    columns = list(zip(*(padded[at] for at in days), strict=True))
    if not _are_days(columns):
        return None
    above = [at for at in range(days[0]) if sum(map(bool, lines[at])) > 22]
    heads = [at for at in above if not any(map(is_date, lines[at][:8]))]
    header = padded[heads[0]] if heads else [""] * width
    groups = _like_headers(header)
    runs = [run for run in groups if _per_day(run) and _holds_numbers(run, columns)]
    runs = [run for run in runs if not meaning_of(header[run[0]]).is_foreign] or runs
    runs = [run for run in runs if len(run) == len(runs[0])] or _like_cells(header, columns)
    if not runs:
        return None
    per_day = _per_day(runs[0])
    clocks = [_clock(header[index]) for index in runs[0][:per_day]]
    first_clock = clocks[0] if _are_even(clocks, DAY / per_day) else None
    if first_clock is None and all(is_clock(split_range(header[i])[0]) for i in runs[0]):
        return None
    whole_day = runs[0][:per_day]
    runs = [_with_long_day(run, header, columns) for run in runs]
    runs = [run[: min(map(len, runs))] for run in runs]
    stride = runs[0][1] - runs[0][0]
    inside = {i for run in (*runs, *groups) for i in range(run[0], run[-1] + 1)}
    flags = {_shape(header[i]) for i in range(runs[0][0] + 1, runs[0][0] + stride)}
    others = [i for i in range(width) if i not in inside and _shape(header[i]) not in flags - {""}]
    sums = (header[i] for i in others if _is_sum(i, whole_day, columns))
    unit = next((unit.name for name in sums if (unit := find_unit(name))), "")
    first_row = heads[0] + 1 if heads else min([*above, days[0]])
    return Slots(first_row, header, runs, others, per_day, first_clock, unit)


def _are_days(columns: list[tuple[str, ...]]) -> bool:
    """Not the many circuits of a logger, whose rows have times of day."""
    if any(len({cell for cell in cells if is_clock(cell)}) > 1 for cells in columns):
        return False
    dates = [[cell for cell in cells if is_date(cell)] for cells in columns]
    return any(cells and not any(map(has_clock, cells)) for cells in dates)


def _shape(name: str) -> str:
    return _FIGURES.sub("#", name[:200]).lower()


def _like_headers(header: list[str]) -> list[list[int]]:
    """Evenly spaced columns whose headers differ in their figures alone."""
    groups: dict[str, list[list[int]]] = defaultdict(list)
    for index, name in enumerate(header):
        if "#" in (shape := _shape(name)):
            runs = groups[shape]
            # A second block has the first's headers again.
            if not runs or header[index : index + 3] == header[runs[-1][0] : runs[-1][0] + 3]:
                runs.append([])
            runs[-1].append(index)
    found = [run for runs in groups.values() for run in runs if len(run) > 22]
    even = [run for run in found if len({b - a for a, b in pairwise(run)}) == 1]
    # Midnight is often headed in a way of its own.
    lacking = [run for run in even if len(run) + 1 in _PER_DAY and _next(run) < len(header)]
    return [[*run, _next(run)] if run in lacking else run for run in even]


def _like_cells(header: list[str], columns: list[tuple[str, ...]]) -> list[list[int]]:
    """A day's worth of columns of numbers, side by side or with flags between."""
    for stride in (1, 2):
        run: list[int] = []
        for index in range(len(columns)):
            if not any(map(is_number, columns[index])) or any(map(is_date, columns[index])):
                continue
            run = [*run, index] if run and index - run[-1] == stride else [index]
            beyond = columns[index + stride : index + stride + 1]
            if not any(is_number(cell) for cells in beyond for cell in cells):
                for part in (run, run[1:], run[:-1]):
                    rest = set(run) - set(part)
                    is_whole = all(_is_sum(i, part, columns) for i in rest)
                    fits = len(part) in _PER_DAY or _is_long_day(part, columns)
                    if is_whole and fits and len({meaning_of(header[i]) for i in part}) == 1:
                        return [part]
    return []


def _is_long_day(run: list[int], columns: list[tuple[str, ...]]) -> bool:
    return bool(per_day := _per_day(run)) and all(_is_rare(columns[i]) for i in run[per_day:])


def _is_rare(cells: tuple[str, ...]) -> bool:
    return sum(bool(cell.strip("0.,")) and not is_missing(cell) for cell in cells) * 2 <= len(cells)


def _next(run: list[int]) -> int:
    return run[-1] + run[1] - run[0]


def _per_day(run: list[int]) -> int:
    return next((count for count in _PER_DAY if count <= len(run) <= count + count // 24), 0)


def _holds_numbers(run: list[int], columns: list[tuple[str, ...]]) -> bool:
    cells = [cell for index in run for cell in columns[index] if not is_missing(cell)]
    return sum(map(is_number, cells)) * 2 > len(cells)


def _with_long_day(run: list[int], header: list[str], columns: list[tuple[str, ...]]) -> list[int]:
    """With the columns that only the day of 25 hours fills, which may lie past the header."""
    longer, most = list(run), _per_day(run) * 25 // 24
    while len(longer) < most:
        index = _next(longer)
        if index < len(header) and (name := header[index]):
            is_spare = any(map(str.isdigit, name)) and _is_rare(columns[index])
            if not is_spare and _clock(name) is None:
                break
        elif index < len(header) and not any(header) and not _is_rare(columns[index]):
            break
        longer.append(index)
    return longer


def _is_sum(index: int, run: list[int], columns: list[tuple[str, ...]]) -> bool:
    def number(text: str) -> float:
        try:
            return float(text.replace(",", "."))
        except ValueError:
            return 0

    rows = zip(*(map(number, columns[i]) for i in (index, *run)), strict=True)
    misses = [abs(sum(parts) / total - 1) > 0.02 for total, *parts in rows if total]
    return sum(misses) * 2 < len(misses)


def _clock(name: str) -> timedelta | None:
    """The first time of day in a header such as "[00:30]", "0:00-0:30" or "hr0030"."""
    if not (found := _CLOCK.search(name)):
        return None
    parsed = parse_clock(found[0] if ":" in found[0] else f"{found[0][:2]}:{found[0][2:]}")
    return parsed[0] % DAY if parsed else None


def _are_even(clocks: list[timedelta | None], step: timedelta) -> bool:
    first = clocks[0]
    return first is not None and all(
        c == (first + n * step) % DAY for n, c in enumerate(clocks[:-1])
    )


def _by_label(head: list[Line]) -> Slots | None:
    """A header of times, over rows that each hold a day or a sensor."""

    def is_slot(cell: str) -> bool:
        return not is_number(cell) and (is_clock(split_range(cell)[0]) or is_time(cell))

    for at, line in enumerate(head[:-1]):
        first = line.cells[:64]
        times = [index for index, cell in enumerate(first) if is_slot(cell)]
        if len(times) >= max(_FEWEST_LABELLED, len(first) / 3):
            below = [cell for index, cell in enumerate(head[at + 1].cells) if index in times]
            if all(is_number(cell) or is_missing(cell) for cell in below):
                run = [i for i, cell in enumerate(line.cells) if is_slot(cell)]
                others = sorted(set(range(len(line.cells))) - set(run))
                return Slots(at + 1, line.cells, [run], others)
    return None
