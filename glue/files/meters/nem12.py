"""NEM12, the interval data of Australia's electricity market (AEMO's Meter Data File Format)."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime, time, timedelta, timezone

from waypost.files.cells import Stored, is_missing, quoted
from waypost.files.dates import parse_date
from waypost.files.grid import Grid, Line
from waypost.files.meters.vocabulary import UNITS, Meaning
from waypost.files.source import OtherFormat

# By the first letter of a channel's suffix. The market's "export" E flows to the customer. A check
# meter's channels, and the mean of the two meters, count only where the main meter's are absent.
_FLOWS = {"E": ("import", 2), "B": ("export", 2), "N": ("import", 1)}
_FLOWS |= {"D": ("import", 1), "F": ("import", 1), "A": ("export", 1), "C": ("export", 1)}
_WESTERN_NMI = re.compile(r"80[0-2]\d{7,8}|WAAA.*")
_RECORDS = ("100", "200", "300", "400", "500", "900")


def is_nem12(head: list[Line]) -> bool:
    """Retailers' downloads often lack the opening 100 record."""
    for line, below in zip(head, [*head[1:], head[0]] if head else [], strict=True):
        if line.cells[:2] == ["100", "NEM13"]:
            raise OtherFormat(
                "The file is NEM13, a summary of a meter that records no intervals",
                "Ask for NEM12, or write its readings as CSV.",
            )
        is_channel = line.cells[0] == "200" and len(line.cells) > 8 and below.cells[0] == "300"
        if is_channel or line.cells[:2] == ["100", "NEM12"]:
            return True
    return False


@dataclass
class Nem12:
    """Gives a line for each interval: meter, register, start, seconds, value and unit."""

    grid: Grid
    meanings: dict[str, Meaning] = field(default_factory=dict)
    _channel: list[str] = field(default_factory=list)
    _is_western: bool = False

    def __iter__(self) -> Iterator[Line]:
        day: list[Line] = []
        for line in self.grid:
            kind = line.cells[0]
            if kind == "400":
                _apply_quality(day, line.cells)
                continue
            yield from day
            day = []
            if kind == "100":
                self._is_western = "WPNTK" in "".join(line.cells[3:4])
            elif kind == "200":
                self._channel = line.cells + [""] * 9
            elif kind == "300":
                day = self._day(line)
            elif kind not in _RECORDS and self._channel:
                yield _bad(line, f"{quoted(kind)} is no kind of NEM12 record")
        yield from day

    def _day(self, line: Line) -> list[Line]:
        _, nmi, _, _, suffix, _, _, unit, minutes = self._channel[:9] or [""] * 9
        if not re.fullmatch("[0-9]{1,4}", minutes) or not int(minutes) or 1440 % int(minutes):
            return [_bad(line, "no 200 record with an interval length comes before it")]
        count, date = 1440 // int(minutes), parse_date("".join(line.cells[1:2]), "ymd")
        values, quality = line.cells[2 : 2 + count], "".join(line.cells[2 + count : 3 + count])
        if line.problem or not date:
            return [_bad(line, line.problem or "it has no date like 20250113")]
        if len(values) < count or quality[:1].isdigit() or any(map(str.isalpha, values[-1:])):
            return [_bad(line, f"it does not have the {count} values of a day")]
        flow = _FLOWS.get(suffix[:1].upper())
        self.meanings[suffix] = (
            Meaning(direction=flow[0], rank=flow[1], kind="interval", part=suffix)
            if flow and unit.lower() in UNITS
            else Meaning(is_foreign=True)
        )
        # Market time has no summer time. Western Australia is a market of its own.
        hours = 8 if self._is_western or _WESTERN_NMI.fullmatch(nmi) else 10
        midnight = datetime.combine(date, time(), timezone(timedelta(hours=hours)))
        step, seconds = timedelta(minutes=int(minutes)), str(int(minutes) * 60)
        day = [
            Line(line.number, [nmi, suffix, (midnight + n * step).isoformat(), seconds, v, unit])
            for n, v in enumerate("" if is_missing(v) else _exact(v) for v in values)
        ]
        _apply_quality(day, ["400", "1", str(count), quality])
        return day


def _exact(value: str) -> str:
    """The standard's decimal mark is a point; a spreadsheet may have made it a comma."""
    return Stored(value.replace(",", "."))


def _apply_quality(day: list[Line], event: list[str]) -> None:
    """Quality N marks intervals whose zero stands for no data."""
    if event[3:4] == ["N"] and all(re.fullmatch("[0-9]{1,4}", each) for each in event[1:3]):
        for line in day[max(int(event[1]) - 1, 0) : int(event[2])]:
            line.cells[4] = ""


def _bad(line: Line, problem: str) -> Line:
    return Line(line.number, [*[""] * 6, ",".join(line.cells)], problem)
