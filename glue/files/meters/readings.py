"""The second pass over a meter file: each row becomes a reading in UTC, or is set aside."""

import re
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache

from waypost.errors import WaypostError
from waypost.files.cells import BadValue, quoted
from waypost.files.meters import vocabulary
from waypost.files.meters.channels import Choice
from waypost.files.meters.layout import Channel, Layout
from waypost.files.meters.options import MeterOptions
from waypost.files.meters.stage import Reading, Stage
from waypost.files.meters.survey import Survey
from waypost.files.zones import LocalClock, SkippedTime, find_zone

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)
_DAY = timedelta(days=1)
_LARGEST = 1e15
_DURATION = re.compile(r"(?:pt?)?(\d{1,8}) ?(s|m|h|d|)[a-z]*", re.IGNORECASE | re.ASCII)
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}

SiteZone = Callable[[str], str | None]


@lru_cache(maxsize=256)
def parse_duration(text: str, bare_unit: str = "") -> int:
    """Seconds from "15min", "1 h" or "PT30M"; 0 if the text is none of these."""
    found = _DURATION.fullmatch(text)
    if not found or re.fullmatch(r"(?i)p\d+m|.*(?:month|ms).*", text):
        return 0
    return int(found[1]) * _SECONDS.get(found[2].lower() or bare_unit, 0)


class RowReader:
    """Reads rows once the survey has settled how they are written."""

    def __init__(
        self,
        layout: Layout,
        survey: Survey,
        choice: Choice,
        options: MeterOptions,
        site_zone: SiteZone,
    ) -> None:
        self.layout, self.options, self.site_zone = layout, options, site_zone
        given = layout.sheet.table.options
        self.times = survey.times.settle(given.date_order, is_series=True)
        self.targets = {
            channel: (number, unit.per_stored_unit)
            for number, series in enumerate(choice.series)
            for channel, unit in series.units.items()
            if unit
        }
        separator = layout.sheet.table.grid.separator
        self.numbers = {
            column: survey.numbers[column].settle(
                given.decimal, separator, [*survey.numbers.values()]
            )
            for column in sorted({channel.column for channel in self.targets})
        }
        used = {*self.targets, *choice.strays}
        self.ignored = survey.counts.keys() - used
        self.unused_labels = {c.labels for c in self.ignored} - {c.labels for c in used}
        clock = layout.start.clock
        self.hours = (
            ""
            if not clock or clock.kind != "hour"
            else "clock"
            if survey.has_hour_zero
            else "count"
        )
        self.device_column, self.duration_column = (
            layout.column("device"),
            layout.column("duration"),
        )
        self.unit_columns = [i for i, role in layout.roles.items() if role == "unit"]
        self.header_zone = _header_zone(layout)
        self.clocks: dict[str, LocalClock] = {}
        self.marks_ends = False
        self.empty_rows = 0
        self.skipped_times: set[datetime] = set()

    def read(self, stage: Stage, tick: Callable[[], None], *, marks_ends: bool) -> None:
        self.clocks, self.empty_rows, self.skipped_times = {}, 0, set()
        self.marks_ends = marks_ends
        stage.fill(self._readings(stage, tick))

    def zone(self, device: str) -> tzinfo | None:
        """The zone of the meter's own days."""
        name = self.options.time_zone or self.site_zone(device)
        return find_zone(name) if name else None

    def check_skipped_times(self) -> None:
        if len(self.skipped_times) >= 3 and not self.options.as_is:
            raise WaypostError(
                f"The file has readings at {min(self.skipped_times)} and after, in the hour that "
                "the clocks skip, so its own clock may not follow summer time",
                "Give its fixed offset, such as --time-zone +01:00 or --time-zone UTC; "
                "or set those rows aside with --as-is.",
            )

    def _readings(self, stage: Stage, tick: Callable[[], None]) -> Iterator[Reading]:
        for row, cells in self.layout.rows():
            tick()
            try:
                if row.problem:
                    raise BadValue(row.problem)
                reading = self._reading(cells)
            except BadValue as error:
                stage.reject(row.line, row.record(), error.message)
                continue
            if reading:
                yield reading
            else:
                self.empty_rows += 1

    def _reading(self, cells: list[str]) -> Reading | None:
        labels = self.layout.labels(cells)
        if labels in self.unused_labels:
            return None
        column = self.device_column
        device = self.options.device or ("" if column is None else cells[column])
        # The time comes first, as an empty or bad row also counts in the repeated hour.
        try:
            local, start = self._start(device, labels, cells)
        except SkippedTime:
            if not any(self._values(labels, cells).values()):
                return None  # Some exports pad the skipped hour with zeros.
            if len(self.skipped_times) < 100:
                self.skipped_times.add(self.times.parse(*self.layout.start.texts(cells)))
            raise
        if not (values := self._values(labels, cells)):
            return None
        at = (start - EPOCH) // MICROSECOND
        offset = round((local.replace(tzinfo=UTC) - start).total_seconds())
        seconds = self._seconds(device, local, start, cells)
        return Reading(device, at, offset, seconds, values)

    def _clock(self, device: str) -> LocalClock:
        if not device:
            raise BadValue("it names no meter")
        if device not in self.clocks:
            self.clocks[device] = LocalClock(self.header_zone or self.zone(device), self.marks_ends)
        return self.clocks[device]

    def _start(
        self, device: str, labels: tuple[str, ...], cells: list[str]
    ) -> tuple[datetime, datetime]:
        date, clock = self.layout.start.texts(cells)
        if self.layout.start.clock and not clock:
            raise BadValue("it has no time of day")
        if self.hours == "count":  # Hours 1 to 24 of the day, or to 23 or 25.
            if not (
                clock.isascii() and clock.isdigit() and len(clock) <= 2 and 1 <= int(clock) <= 25
            ):
                raise BadValue(f"{quoted(clock)} is not an hour of the day")
            midnight, elapsed = self.times.parse(date), timedelta(hours=int(clock) - 1)
            return midnight + elapsed, self._clock(device).day_start(midnight) + elapsed
        local = self.times.parse(date, clock)
        if local.tzinfo and device:
            return local, local.astimezone(UTC)
        if not clock and len(date) <= 10 and not (local.hour or local.minute):
            return local, self._clock(device).day_start(local)
        units = tuple(cells[unit] for unit in self.unit_columns)
        return local, self._clock(device).resolve(local, (labels, units))

    def _values(self, labels: tuple[str, ...], cells: list[str]) -> dict[int, float]:
        values = {}
        for column, numbers in self.numbers.items():
            text, unit = self.layout.amount(cells, column)
            channel = Channel(column, labels, unit)
            if channel in self.ignored:
                continue
            try:
                value = numbers.parse(text)
            except BadValue as error:
                raise BadValue(f"{self.layout.name(column)}: {error.message}") from None
            if value is None:
                continue
            if abs(value) > _LARGEST:
                raise BadValue(f"{self.layout.name(column)}: {value} is too large")
            if channel not in self.targets:
                raise BadValue(f"{self.layout.channel_name(channel)} is unlike the other rows")
            series, size = self.targets[channel]
            values[series] = value if size == 1 else round(value / size, 12)
        return values

    def _seconds(self, device: str, local: datetime, start: datetime, cells: list[str]) -> int:
        if self.hours:
            return 3600
        if self.layout.end:
            return self._until_end(device, local, start, self.layout.end.texts(cells))
        if self.duration_column is not None:
            is_seconds = "second" in self.layout.sheet.header[self.duration_column].lower()
            return parse_duration(cells[self.duration_column], "s" if is_seconds else "")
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
        for candidate in (end, end + _DAY) if may_be_next_day else (end,):
            instants = (
                {candidate} if candidate.tzinfo else self._clock(device).candidates(candidate)
            )
            if later := [instant for instant in instants if instant > start]:
                return _whole_interval(round((min(later) - start).total_seconds()))
        raise BadValue("its interval does not end after it starts")


def _whole_interval(seconds: int) -> int:
    """An interval written as 00:00 to 00:14, or to 00:14:59, is a quarter of an hour."""
    if seconds % 60 == 59:
        return seconds + 1
    return seconds + 60 if seconds % 300 == 240 else max(seconds, 1)


def _header_zone(layout: Layout) -> tzinfo | None:
    for index in layout.start.indexes:
        if found := vocabulary.UTC.search(layout.sheet.names[index].replace("_", " ")):
            return find_zone(found[1] or "UTC")
    return None
