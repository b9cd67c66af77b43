"""Placing local times on the time line, also where the clocks change."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

from waypost.errors import WaypostError
from waypost.files.cells import BadValue
from waypost.files.questions import Ask, Question

_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?", re.IGNORECASE)
_INSTANT = timedelta(microseconds=1)


class SkippedTime(BadValue):
    """A local time in the hour that the clocks jump over."""


def find_zone(name: str) -> tzinfo:
    """A zone by its IANA name, in any case, or a fixed offset east of Greenwich (+01:00)."""
    if offset := _OFFSET.fullmatch(name):
        shift = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(shift if offset[1] == "+" else -shift)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        for known in available_timezones():
            if known.lower() == name.lower():
                return ZoneInfo(known)
    raise WaypostError(
        f"There is no time zone {name!r}",
        "Use a name such as Europe/Brussels or UTC, or an offset such as +01:00.",
    )


@dataclass
class _RepeatedHour:
    """One series' way through an hour that the clock shows twice."""

    furthest: datetime
    is_descending: bool
    has_turned: bool = False
    has_repeated: bool = False

    def fold(self, local: datetime, jitter: timedelta | None) -> int:
        """0 or 1. The hour may be written twice in a row, or with its times in pairs."""
        back = local - self.furthest if self.is_descending else self.furthest - local
        self.has_turned |= back > (jitter or timedelta())
        is_again = self.has_turned or (not back and jitter is None)
        self.furthest = local
        self.has_repeated |= is_again
        return int(is_again != self.is_descending)


@dataclass
class LocalClock:
    """Turns the times of a file into UTC. Give it each series' times in the file's order."""

    zone: tzinfo | None
    marks_ends: bool = False  # The times end intervals, so the repeated hour may end at 03:00.
    jitter: timedelta | None = None  # Of events, which may share a time or be out of order.
    was_needed: bool = False
    _previous: dict[Hashable, datetime] = field(default_factory=dict)
    _repeated: dict[Hashable, _RepeatedHour] = field(default_factory=dict)

    def resolve(self, local: datetime, series: Hashable = None) -> datetime:
        if local.tzinfo:
            return local.astimezone(UTC)
        if self.zone is None:
            raise Question(
                f"The file's times, such as {local}, do not say which zone they are in",
                "Name it with --time-zone ZONE: a name like Europe/Brussels, or UTC.",
                Ask("--time-zone"),
            )
        self.was_needed = True
        previous = self._previous.get(series)
        self._previous[series] = local
        offsets = self._offsets(local)
        if offsets[0] < offsets[1] and self._is_inside_jump(local):
            raise SkippedTime(f"{local} does not exist in {self.zone}: the clocks went forward")
        if offsets[0] > offsets[1]:
            return _utc(local, offsets[self._fold(local, previous or local, series)])
        hour = None if self.jitter else self._repeated.pop(series, None)
        if self.marks_ends and (hour or previous == local):
            before = self._offsets(local - _INSTANT)
            is_descending = not hour or hour.is_descending
            if before[0] > before[1] and not (hour and hour.has_repeated):
                # This 03:00 ends the first of the two hours.
                self._repeated[series] = _RepeatedHour(
                    local, is_descending, has_turned=is_descending, has_repeated=True
                )
                return _utc(local, before[0])
        return _utc(local, offsets[0])

    def day_start(self, midnight: datetime) -> datetime:
        """When a day begins, also where the clocks change at midnight."""
        if midnight.tzinfo or not self.zone:
            return self.resolve(midnight)
        self.was_needed = True
        return _utc(midnight, self._offsets(midnight)[0])

    def candidates(self, local: datetime) -> set[datetime]:
        """Each instant that `local` may mean, whatever came before it."""
        if local.tzinfo or not self.zone:
            return {self.resolve(local)}
        return {_utc(local, offset) for offset in self._offsets(local)}

    def has_shown_twice(self, series: Hashable) -> bool | None:
        """Whether the series has come to a repeated hour again; `None` if it is not in one."""
        hour = self._repeated.get(series)
        return hour.has_repeated if hour else None

    def _offsets(self, local: datetime) -> tuple[timedelta, timedelta]:
        assert self.zone
        first, second = self.zone.utcoffset(local), self.zone.utcoffset(local.replace(fold=1))
        return first or timedelta(), second or timedelta()

    def _is_inside_jump(self, local: datetime) -> bool:
        """An interval may end at the very moment of the jump, and be labelled 02:00."""
        before = self._offsets(local - _INSTANT)
        return not self.marks_ends or before[0] < before[1]

    def _fold(self, local: datetime, previous: datetime, series: Hashable) -> int:
        hour = self._repeated.get(series)
        if hour and abs(local - hour.furthest) <= timedelta(hours=2):
            return hour.fold(local, self.jitter)
        self._repeated[series] = _RepeatedHour(local, is_descending=previous > local)
        return int(previous > local)


def _utc(local: datetime, offset: timedelta) -> datetime:
    return (local - offset).replace(tzinfo=UTC)
