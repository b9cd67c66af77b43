"""Dates with times: ISO 8601, local spellings, epoch numbers and spreadsheet day numbers."""

import re
import unicodedata
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta, timezone
from functools import lru_cache

from waypost.files.cells import BadValue, quoted
from waypost.files.dates import ORDERS, DateSurvey, parse_date

# Abbreviations with one meaning. BST, CST and IST have several.
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "mez": 1, "cest": 2}
_ZONE_HOURS |= {"mesz": 2, "eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12}
_ZONE_HOURS |= {"nzdt": 13, "edt": -4, "est": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}

_ISO = re.compile(r"20\d\d-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?(?:Z|[+-][01]\d:?\d\d)?")
_DATE_AND_CLOCK = re.compile(
    r"(.{6,}?)(?:,? +(?:at |um |kl\.? |klo |- )?|(?<=\d)[T_-])(\d{1,2}[:h]\d\d.*)", re.IGNORECASE
)
_DATE_AND_LOOSE_CLOCK = re.compile(r"(.{6,}?)[ T]+(\d{1,2}\.\d\d(?:\.\d\d)?|\d{1,2} ?[aApP][mM])")
_COMPACT = re.compile(r"((?:19|20)\d{6})[T _]?(\d\d)(\d\d)(\d\d)?(Z|[+-]\d{4})?")
_CLOCK = re.compile(
    r"(\d{1,2})(?:[:h.]([0-5]\d)(?:[:.]([0-5]\d|60)(?:[.,:](\d{1,12}))?)?)?"
    r" ?(?:([ap])\.? ?m\.?|uhr|h)?"
    r" ?(?:(?:[a-z]{3,4})? ?([+-])(\d{1,2})(?::?([0-5]\d))?(?: [a-z]{3,4}|\[[\w/+-]+\])?"
    r"|([a-z]{1,4}))?",
    re.IGNORECASE | re.ASCII,
)
_NUMBER = re.compile(r"\d{5,19}(?:[.,]\d+)?", re.ASCII)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SPREADSHEET_EPOCH = datetime.fromisoformat("1899-12-30")
_LONGEST = 80


def split_time(text: str) -> tuple[str, str]:
    """The date and the time of day, which is empty if the text has none."""
    if len(text) > _LONGEST:
        return "", ""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
    if found := _COMPACT.fullmatch(text):
        return found[1], f"{found[2]}:{found[3]}:{found[4] or '00'}{found[5] or ''}"
    if found := _DATE_AND_CLOCK.fullmatch(text) or _DATE_AND_LOOSE_CLOCK.fullmatch(text):
        return found[1], found[2]
    return text, ""


@lru_cache(maxsize=4096)
def parse_clock(text: str) -> tuple[timedelta, timezone | None] | None:
    """The time since midnight (24:00 is a whole day) and the offset, if the text gives one."""
    if not (found := _CLOCK.fullmatch(text)):
        return None
    hour, minute, second, fraction, half, sign, hours, minutes, name = found.groups("")
    if (half and int(hour) > 12) or int(hours or 0) > 14:
        return None
    elapsed = timedelta(
        hours=int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour),
        minutes=int(minute or 0),
        seconds=int(second or 0),
        microseconds=_microseconds(fraction),
    )
    if elapsed > timedelta(days=1) or (name and name.lower() not in _ZONE_HOURS):
        return None
    if sign:
        return elapsed, timezone(
            timedelta(hours=int(sign + hours), minutes=int(sign + (minutes or "0")))
        )
    return elapsed, timezone(timedelta(hours=_ZONE_HOURS[name.lower()])) if name else None


def _microseconds(fraction: str) -> int:
    """Round as PostgreSQL does, so that a read from a file equals the same read from MQTT."""
    return round(float(f"0.{fraction}") * 1_000_000)


def _from_number(text: str) -> datetime | None:
    """Epoch seconds, milli-, micro- or nanoseconds, or a spreadsheet's day number."""
    if not _NUMBER.fullmatch(text):
        return None
    whole, _, fraction = text.replace(",", ".").partition(".")
    if 36_526 <= int(whole) < 73_051:  # The years 2000 to 2099.
        return _SPREADSHEET_EPOCH + timedelta(seconds=round(float(f"{whole}.{fraction}") * 86_400))
    for digits in (0, 3, 6, 9):
        if 9 * 10 ** (8 + digits) <= int(whole) < 41 * 10 ** (8 + digits):  # 1998 to 2099.
            seconds = len(whole) - digits
            part = _microseconds(whole[seconds:] + fraction)
            return _EPOCH + timedelta(seconds=int(whole[:seconds]), microseconds=part)
    return None


@dataclass(frozen=True)
class TimeFormat:
    order: str = "dmy"
    reason: str = ""  # Why that order, for people; empty if it makes no difference.

    def parse(self, text: str, clock: str = "") -> datetime:
        """The time in `text`, with the time of day from `clock` where the file has it apart.

        The result is naive unless the text gives an offset; `LocalClock` places it.
        """
        if not clock and _ISO.fullmatch(text):
            try:
                return datetime.fromisoformat(text)
            except ValueError:
                pass  # 24:00, or nonsense: the general path tells them apart.
        date_text, own_clock = split_time(text)
        if not (day := parse_date(date_text, self.order)):
            number = _from_number(date_text)
            if number and not clock and not own_clock:
                return number
            day = number.date() if number and not number.tzinfo else None
        parsed = parse_clock(clock or own_clock or "0")
        if not day or not parsed:
            shown = f"{text} {clock}".strip()
            raise BadValue(f"{quoted(shown)} is not a date and time" if shown else "it has no time")
        return datetime.combine(day, time(), parsed[1]) + parsed[0]


def is_time(text: str) -> bool:
    """Whether the text is a date, with or without a time of day, in any order."""
    for order in ORDERS if len(text) >= 5 else ():
        try:
            TimeFormat(order).parse(text)
        except BadValue:
            continue
        return True
    return False


class TimeSurvey:
    """Looks at the cells of a column to learn how its dates are written."""

    def __init__(self) -> None:
        self._dates = DateSurvey()

    def see(self, line: int, text: str, clock: str = "") -> None:
        if not text[:4].isdigit():  # Otherwise the year comes first, or it is a number.
            date_text, own_clock = split_time(text)
            self._dates.see(line, date_text, clock or own_clock)

    def settle(
        self, stated: str | None, *, is_series: bool = False, written: str = ""
    ) -> TimeFormat:
        return TimeFormat(*self._dates.settle(stated, is_series=is_series, written=written))
