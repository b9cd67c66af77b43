"""Where an interval starts and how long it is, when a file gives only one time for it."""

from calendar import monthrange
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo

from waypost.files.meters.stage import EPOCH, SECOND, Moment
from waypost.files.meters.trends import Timing
from waypost.files.questions import either

_DAY = 86_400


def instant(at: int) -> datetime:
    return EPOCH + timedelta(microseconds=at)


def _is_day(seconds: int) -> bool:
    return abs(seconds - _DAY) <= 3600


def _is_month(seconds: int) -> bool:
    return 28 * _DAY - 3600 <= seconds <= 31 * _DAY + 3600


def _walls(moment: Moment, zone: tzinfo | None) -> set[datetime]:
    """The time on the file's clock, and on the site's."""
    time = instant(moment.at)
    own = time + timedelta(seconds=moment.offset)
    return {own, time.astimezone(zone).replace(tzinfo=UTC) if zone else own}


def find_marks(timing: Timing, step: int, zone: tzinfo | None) -> tuple[str, str]:
    """Whether times start or end their intervals, from how the file fits whole days."""

    def midnights(moment: Moment, shift: int) -> int:
        walls = (wall + timedelta(seconds=shift) for wall in _walls(moment, zone))
        return sum(not (wall.hour or wall.minute) for wall in walls)

    if _is_day(step) or _is_month(step):
        is_first = any(wall.day == 1 for wall in _walls(timing.first, zone))
        if midnights(timing.first, 0) and (_is_day(step) or is_first):
            return "start", "as each names its day or month"
    elif step < _DAY:
        starts = midnights(timing.first, 0) + midnights(timing.last, step)
        ends = midnights(timing.first, -step) + midnights(timing.last, 0)
        if starts != ends:
            reason = "as only then does the file begin or end at midnight (--time-marks overrides)"
            return "start" if starts > ends else "end", reason
    raise either(
        "The file does not say whether a time is the start or the end of its interval",
        *("--time-marks", "start", "end"),
    )


@dataclass
class Intervals:
    """Gives the intervals of one meter, whose moments must come in order."""

    timing: Timing
    marks_ends: bool
    stated: int
    zone: tzinfo | None
    _step: int = 0

    def of(self, before: Moment | None, moment: Moment, after: Moment | None) -> tuple[int, int]:
        """The start in microseconds, and the length in seconds."""
        seconds = self._length(moment, before if self.marks_ends else after)
        return moment.at - seconds * SECOND * self.marks_ends, seconds

    def _length(self, moment: Moment, neighbour: Moment | None) -> int:
        if moment.seconds:
            if self.timing.day_short <= self.timing.abutting:
                return moment.seconds
            return self._by_calendar(moment, round(moment.seconds / _DAY) + 1)
        gap = max(round(abs(neighbour.at - moment.at) / SECOND), 1) if neighbour else 0
        if self.stated:
            return self._by_calendar(moment, 1) if self.stated == _DAY else self.stated
        if gap in self.timing.steady or not self._step:
            self._step = gap if gap in self.timing.steady else self.timing.step
        if 0 < gap < self._step * 1.5:
            return gap
        # A hole in the file, or its edge: the energy belongs to one usual step, not to the hole.
        if _is_month(self._step):
            wall = instant(moment.at + moment.offset * SECOND) - timedelta(days=self.marks_ends)
            return self._by_calendar(moment, monthrange(wall.year, wall.month)[1])
        return self._by_calendar(moment, 1) if _is_day(self._step) else self._step

    def _by_calendar(self, moment: Moment, days: int) -> int:
        """The seconds in so many local days, some of which have 23 or 25 hours."""
        time = instant(moment.at)
        local = time.astimezone(self.zone or UTC)
        if local.utcoffset() != timedelta(seconds=moment.offset):
            return days * _DAY
        other = local + timedelta(days=-days if self.marks_ends else days)
        return abs(round((other.astimezone(UTC) - time).total_seconds()))
