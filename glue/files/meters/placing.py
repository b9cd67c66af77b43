"""When a row's reading was taken, and for how long, from the cells that tell its time."""

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from typing import NamedTuple

from waypost.files.cells import BadValue, quoted
from waypost.files.meters import vocabulary
from waypost.files.meters.layout import Layout
from waypost.files.meters.options import MeterOptions
from waypost.files.meters.sheet import SlotRow
from waypost.files.meters.slots import DAY, places
from waypost.files.meters.survey import Survey
from waypost.files.questions import Ask, Question, either
from waypost.files.table import Row
from waypost.files.zones import LocalClock, SkippedTime, find_zone

_DURATION = re.compile(r"(?:pt?)?(\d{1,8}) ?(s|m|h|d|)[a-z]*", re.IGNORECASE | re.ASCII)
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}
_DATE_PATTERN = re.compile(r"\b(dd|mm)[./-](?:mm|dd)[./-]yy", re.IGNORECASE)


@dataclass(frozen=True)
class Lookups:
    """What the database knows."""

    site_zone: Callable[[str], str | None]  # Of a meter.
    local_time: Callable[[datetime, str], datetime | None]  # Its rule, where the clocks change.


class Placed(NamedTuple):
    local: datetime
    start: datetime
    seconds: int = 0


@lru_cache(maxsize=256)
def parse_duration(text: str, bare_unit: str = "") -> int:
    """Seconds from "15min", "1 h" or "PT30M"; 0 if the text is none of these."""
    found = _DURATION.fullmatch(text)
    if not found or re.fullmatch(r"(?i)p\d+m|.*(?:month|ms).*", text):
        return 0
    return int(found[1]) * _SECONDS.get(found[2].lower() or bare_unit, 0)


class Placer:
    """Give it the rows in the file's order, after `restart`."""

    def __init__(
        self, layout: Layout, survey: Survey, options: MeterOptions, lookups: Lookups
    ) -> None:
        self.layout, self.options, self.lookups = layout, options, lookups
        order = layout.sheet.table.options.date_order
        self.times = survey.times.settle(order, is_series=True, written=_header_order(layout))
        self.header_zone = _header_zone(layout)
        self.wraps_midnight = survey.wraps_midnight
        self.period = _period(layout, survey, options)  # Where a day's intervals are numbered.
        self._first_period = 0 if 0 in survey.periods else 1
        self._shift = _slot_shift(layout, options)
        self._duration = layout.column("duration")
        self._shown_once: set[Hashable] = set()
        self.restart(marks_ends=False)

    def restart(self, *, marks_ends: bool) -> None:
        self.marks_ends = marks_ends
        self.clocks: dict[str, LocalClock] = {}
        self.short_days: set[str] = set()  # Of 25 hours, with slots for 24.
        self._repeated: dict[Hashable, bool] = {}  # By meter and day: whether both passes came.
        self._day: tuple[Hashable, datetime, datetime, int] | None = None

    def found_lone_hours(self) -> bool:
        """Whether a repeated hour came only once. From now on, the database places its times."""
        known = self._shown_once
        self._shown_once = {day for day, twice in self._repeated.items() if not twice} or known
        return self._shown_once != known

    def zone(self, device: str) -> tzinfo | None:
        """The zone of the meter's own days."""
        name = self.options.time_zone or self.lookups.site_zone(device)
        return find_zone(name) if name else None

    def place(self, device: str, series: Hashable, row: Row, cells: list[str]) -> Placed:
        date, clock = self.layout.start.texts(cells)
        if self.layout.start.clock and not clock:
            raise BadValue("it has no time of day")
        if self.period:
            return self._numbered(device, series, row, date, clock)
        local = self.times.parse(date, clock)
        is_midnight = not (local.hour or local.minute)
        if is_midnight and self.wraps_midnight:
            local += DAY
        if local.tzinfo and device:
            start = local.astimezone(UTC)
        elif is_midnight and not clock and len(date) <= 10:
            start = self._clock(device).day_start(local)
        else:
            start = self._resolve(device, series, local)
        return Placed(local, start, self._seconds(device, local, start, cells))

    def _clock(self, device: str) -> LocalClock:
        if not device:
            raise BadValue("it names no meter")
        if device not in self.clocks:
            self.clocks[device] = LocalClock(self.header_zone or self.zone(device), self.marks_ends)
        return self.clocks[device]

    def _resolve(self, device: str, series: Hashable, local: datetime) -> datetime:
        """The order of the rows tells two passes apart. All other doubt is the database's."""
        clock, day = self._clock(device), (device, local.date())
        try:
            start = clock.resolve(local, series)
        except SkippedTime:
            if placed := self.lookups.local_time(local, str(clock.zone)):
                return placed
            raise
        if (is_twice := clock.has_shown_twice(series)) is None:
            return start
        self._repeated[day] = is_twice or self._repeated.get(day, False)
        if day in self._shown_once:
            return self.lookups.local_time(local, str(clock.zone)) or start
        return start

    def _numbered(self, device: str, series: Hashable, row: Row, date: str, clock: str) -> Placed:
        """An interval by its number in a day that may have 23 or 25 hours."""
        if not re.fullmatch("[0-9]{1,3}", clock):
            raise BadValue(f"{quoted(clock)} is not the number of an interval of the day")
        step, number = timedelta(seconds=self.period), int(clock) - self._first_period
        midnight, start, count = self._day_of(device, date)
        per_day = DAY // step
        if isinstance(row, SlotRow) and (count != per_day or self._shift):
            order = None if self._shift else self._slot_order(device, row, midnight, count)
            if order is None and number < per_day:
                if count > per_day:
                    self.short_days.add(date)
                local = midnight + self._shift + number * step
                return Placed(local, self._resolve(device, series, local), self.period)
            number = order[number] if order else count
        if number >= count:
            raise SkippedTime(f"{quoted(date)} has no interval {clock}, but {count} in all")
        return Placed(midnight + number * step, start + number * step, self.period)

    def _day_of(self, device: str, date: str) -> tuple[datetime, datetime, int]:
        if not self._day or self._day[0] != (device, date):
            midnight, clock = self.times.parse(date), self._clock(device)
            start = clock.day_start(midnight)
            if midnight.tzinfo and clock.zone and not start.astimezone(clock.zone).hour:
                midnight = midnight.replace(tzinfo=None)
            length = clock.day_start(midnight + DAY) - start
            self._day = (device, date), midnight, start, length // timedelta(seconds=self.period)
        return self._day[1:]

    def _slot_order(
        self, device: str, row: SlotRow, midnight: datetime, count: int
    ) -> list[int] | None:
        step, zone = timedelta(seconds=self.period), self._clock(device).zone
        per_day = DAY // step
        offsets = [(midnight + n * step).replace(tzinfo=zone).utcoffset() for n in range(per_day)]
        after = offsets.count(offsets[0])
        return places(row.fill, per_day, count, range(after - (per_day - count), after))

    def _seconds(self, device: str, local: datetime, start: datetime, cells: list[str]) -> int:
        if self.layout.start.clock and self.layout.start.clock.kind == "number":
            return 3600
        if self.layout.end:
            return self._until_end(device, local, start, self.layout.end.texts(cells))
        if self._duration is not None:
            name = self.layout.sheet.header[self._duration].lower()
            bare_unit = "s" if "second" in name else "m" if "minute" in name else ""
            return parse_duration(cells[self._duration], bare_unit)
        return 0

    def _until_end(
        self, device: str, local: datetime, start: datetime, texts: tuple[str, str]
    ) -> int:
        assert self.layout.end
        if not any(texts):
            return 0
        date, clock = texts
        is_same_day = self.layout.end.date.index == self.layout.start.date.index and bool(clock)
        end = self.times.parse(date, clock)
        if local.tzinfo and not end.tzinfo:
            end = end.replace(tzinfo=local.tzinfo)
        may_be_next_day = is_same_day or (not clock and end == local)
        for candidate in (end, end + DAY) if may_be_next_day else (end,):
            instants = (
                {candidate} if candidate.tzinfo else self._clock(device).candidates(candidate)
            )
            if later := [instant for instant in instants if instant > start]:
                if len(instants) > 1 and not local.tzinfo and candidate <= local:
                    self._repeated[device, local.date()] = True  # From 02:45 to 02:00.
                return _whole_interval(round((min(later) - start).total_seconds()))
        raise BadValue("its interval does not end after it starts")


def _period(layout: Layout, survey: Survey, options: MeterOptions) -> int:
    """The seconds of a numbered interval, from how many make a day. Hours from 0 are a clock's."""
    slots, clock = layout.sheet.slots, layout.start.clock
    if slots and slots.per_day:
        return slots.step.seconds
    if not clock or clock.kind != "number":
        return 0
    most = max((n for n in survey.periods if n - 1 in survey.periods), default=1)
    name = vocabulary.plain(layout.sheet.names[clock.index])
    is_hour = most <= 25 and vocabulary.HOUR.search(name) and "half" not in name
    fits = [86_400 // n for n in (24, 48, 96, 144, 288) if abs(most - n) <= n // 24 + 1]
    seconds = parse_duration(options.interval or "") or (3600 if is_hour else sum(fits))
    if not seconds or seconds > 86_400:
        raise Question(
            f"{layout.name(clock.index)} numbers the intervals of a day, but not of a whole one",
            "Give their length with --interval LENGTH.",
            Ask("--interval"),
        )
    return 0 if seconds == 3600 and 0 in survey.periods else seconds


def _slot_shift(layout: Layout, options: MeterOptions) -> timedelta:
    """From midnight to the start of a row's first slot."""
    slots = layout.sheet.slots
    if not slots or slots.first_clock is None:
        return timedelta()
    if not (marks := options.time_marks or slots.marks):
        raise either(
            "The rows do not start at midnight, and a header could start or end its interval",
            *("--time-marks", "start", "end"),
        )
    return slots.first_clock - slots.step * (marks == "end")


def _whole_interval(seconds: int) -> int:
    """An interval written as 00:00 to 00:14, or to 00:14:59, is a quarter of an hour."""
    if seconds % 60 == 59:
        return seconds + 1
    return seconds + 60 if seconds % 300 == 240 else max(seconds, 1)


def _header_order(layout: Layout) -> str:
    found = _DATE_PATTERN.search(layout.sheet.names[layout.start.date.index])
    return "" if not found else "dmy" if found[1].lower() == "dd" else "mdy"


def _header_zone(layout: Layout) -> tzinfo | None:
    for index in layout.start.indexes:
        if found := vocabulary.UTC.search(layout.sheet.names[index].replace("_", " ")):
            return find_zone(found[1] or "UTC")
    return None
