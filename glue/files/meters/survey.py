"""The first pass over a meter file: its channels, its meters and how it writes values."""

from collections import Counter
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta

from waypost.errors import WaypostError
from waypost.files.cells import BadValue, is_missing, listed
from waypost.files.limits import MAX_CHANNELS, MAX_DEVICES
from waypost.files.meters.layout import Channel, Layout
from waypost.files.meters.vocabulary import find_unit
from waypost.files.numbers import NumberFormat, NumberSurvey, is_number
from waypost.files.questions import Ask, Question
from waypost.files.times import TimeSurvey, parse_clock, split_time

_SAMPLED_TIMES = 200
_WATCHED_ROWS = 40_000  # A year of quarter-hours, which may have a column for each day.
_DISORDER = timedelta.max
_LAST_HOUR = timedelta(hours=23)


@dataclass
class Survey:
    counts: Counter[Channel] = field(default_factory=Counter)  # Of numbers.
    numbers: dict[int, NumberSurvey] = field(default_factory=dict)
    times: TimeSurvey = field(default_factory=TimeSurvey)
    devices: dict[str, set[int]] = field(default_factory=dict)  # With the hashes of their labels.
    periods: set[int] = field(default_factory=set)  # The numbers of intervals in their day.
    has_midnight_as_24: bool = False
    wraps_midnight: bool = False  # A day's rows end with 00:00, under that day's date.
    # The numbers of the first meter's first times, by a count of those times.
    sample: dict[Channel, dict[int, str]] = field(default_factory=dict)

    def values(self, channel: Channel) -> dict[int, float]:
        """The channel's sample, by the decimal mark that most of the file has."""
        point, comma = (sum(s.votes[m] for s in self.numbers.values()) for m in ("point", "comma"))
        numbers, values = NumberFormat("comma" if comma > point else "point"), {}
        for time, text in self.sample.get(channel, {}).items():
            with suppress(BadValue):
                values[time] = numbers.parse(text) or 0
        return values


class _Days:
    """Follows each day's times, to learn whether 00:00 is written first in it or last."""

    def __init__(self) -> None:
        self._latest: dict[Hashable, timedelta] = {}
        self._votes = 0

    def see(self, series: Hashable, date: str, clock: str) -> None:
        date, clock = (date, clock) if clock else split_time(date)
        if ":" not in clock or not (parsed := parse_clock(clock)):
            return
        time, latest = parsed[0], self._latest.get((series, date))
        if not time:
            self._votes += 1 if latest and _LAST_HOUR <= latest < _DISORDER else -1
        self._latest[series, date] = time if latest is None or time >= latest else _DISORDER

    @property
    def end_with_zero(self) -> bool:
        return self._votes > 0


def survey_file(layout: Layout, tick: Callable[[], None]) -> Survey:
    survey = Survey(numbers={index: NumberSurvey() for index in layout.values})
    device = layout.column("device")
    with_units = {index for index in layout.values if find_unit(layout.sheet.names[index])}
    counts: Counter[tuple[int, tuple[str, ...], str]] = Counter()
    is_numbered = layout.start.clock and layout.start.clock.kind == "number"
    days, sampled = _Days(), dict[tuple[str, str], int]()
    for number, (row, cells) in enumerate(layout.rows()):
        tick()
        if row.problem:
            continue
        date, clock = layout.start.texts(cells)
        survey.times.see(row.line, date, clock)
        if layout.end:
            survey.times.see(row.line, *layout.end.texts(cells))
        if is_numbered and clock.isascii() and clock.isdigit() and len(clock) <= 3:
            survey.periods.add(int(clock))
        survey.has_midnight_as_24 |= clock.startswith("24:00") or " 24:00" in date or "T24:" in date
        labels = layout.labels(cells)
        meter = "" if device is None else cells[device]
        if number < _WATCHED_ROWS and not is_numbered:
            days.see((meter, labels), date, clock)
        texts = {}
        for index in layout.values:
            text, unit = layout.amount(cells, index)
            # Under a header with a unit, even what is no number is an attempt at one.
            if is_number(text) or (index in with_units and not is_missing(text)):
                texts[index, labels, unit] = text
                survey.numbers[index].see(row.line, text)
        counts.update(texts.keys())
        if meter and texts:
            survey.devices.setdefault(meter, set()).add(hash(labels))
        if meter == next(iter(survey.devices), ""):
            if len(sampled) < _SAMPLED_TIMES and any(t.strip("0.,") for t in texts.values()):
                sampled.setdefault((date, clock), len(sampled))
            for key, text in texts.items() if (date, clock) in sampled else ():
                survey.sample.setdefault(Channel(*key), {}).setdefault(sampled[date, clock], text)
        if len(counts) > MAX_CHANNELS or len(survey.devices) > MAX_DEVICES:
            raise WaypostError(
                f"The file has more than the limit of {MAX_DEVICES:,} meters, or of "
                f"{MAX_CHANNELS:,} columns and registers",
                "Pick some with --where HEADER=VALUE, or split the file.",
            )
    survey.wraps_midnight = days.end_with_zero
    survey.counts = Counter({Channel(*channel): count for channel, count in counts.items()})
    return survey


def check_devices(layout: Layout, survey: Survey, used: list[Channel], device: str | None) -> None:
    """Readings need a meter, and those of several must never be filed under one."""
    column = layout.column("device")
    labels = {hash(channel.labels) for channel in used}
    named = [name for name, found in survey.devices.items() if found & labels]
    if not device and not named:
        raise Question(
            "The file does not say which meter it is from",
            "Name it with --device, or point to its column with --column device=HEADER.",
            Ask("--device"),
        )
    if device and len(named) > 1 and column is not None:
        raise Question(
            f"{layout.name(column)} names several meters: {listed(named)}",
            "Leave out --device to import each under that name, or pick one with "
            f"--where {column + 1}=NAME.",
            Ask("--where", {name: [f"--where={column + 1}={name}"] for name in named[:50]}),
        )
