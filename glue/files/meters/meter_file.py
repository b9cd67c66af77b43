"""A meter file, read through and understood before the first row is handed on."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cache
from itertools import groupby
from typing import Any

from waypost.errors import WaypostError
from waypost.files.grid import Grid, open_grid
from waypost.files.meters.channels import POWER, choose_series
from waypost.files.meters.header import find_sheet, has_readings
from waypost.files.meters.intervals import Intervals, find_marks
from waypost.files.meters.layout import find_layout
from waypost.files.meters.options import MeterOptions
from waypost.files.meters.readings import RowReader, SiteZone, parse_duration
from waypost.files.meters.rows import RowBuilder
from waypost.files.meters.stage import SECOND, Moment, Stage
from waypost.files.meters.survey import Survey, check_devices, survey_file
from waypost.files.meters.trends import Trends, check_conflicts, energy_kinds, find_trends
from waypost.files.meters.vocabulary import LOAD_CURVE, plain
from waypost.files.options import DEFAULTS, ReadOptions
from waypost.files.progress import Report, silent, ticker
from waypost.files.source import Input
from waypost.files.zones import find_zone


@contextmanager
def open_meter_file(
    file: Input,
    options: MeterOptions,
    reading: ReadOptions = DEFAULTS,
    site_zone: SiteZone = lambda _: None,
    report: Report = silent,
) -> Iterator["MeterFile"]:
    """Read the whole file. Whatever is ambiguous raises here, with the flag that settles it."""
    if options.time_zone:
        find_zone(options.time_zone)
    if options.interval and not parse_duration(options.interval):
        raise WaypostError(
            f"{options.interval!r} is no length of time", "Give --interval 15min, 1h or 1d."
        )
    with open_grid(file, reading, wanted=has_readings) as grid, closing(Stage()) as stage:
        yield MeterFile(grid, stage, options, reading, cache(site_zone), report)


class MeterFile:
    """What was found in a file, and its rows. `open_meter_file` makes one."""

    def __init__(
        self,
        grid: Grid,
        stage: Stage,
        options: MeterOptions,
        reading: ReadOptions,
        site_zone: SiteZone,
        report: Report,
    ) -> None:
        self.grid, self.stage, self.options, self._report = grid, stage, options, report
        self.layout = layout = find_layout(find_sheet(grid, reading), options)
        survey = survey_file(layout, ticker(report, "Surveying", grid.source.fraction_read))
        self.choice = choose_series(layout, survey, options)
        check_devices(layout, survey, [s.channel for s in self.choice.series], options.device)
        self.reader = RowReader(layout, survey, self.choice, options, site_zone)
        self.starts_are_known = bool(layout.end) or self.reader.hours == "count"
        self.marks, self.marks_reason = self._declared_marks(survey)
        self.trends = self._read()
        if not options.as_is:
            check_conflicts(self.trends, has_sections=layout.sheet.table.has_sections)
        self.kinds = self._energy_kinds()
        kinds = {role: kind for role, (kind, _) in self.kinds.items()}
        power_is_average = not kinds and self._has_average_power()
        self.has_intervals = power_is_average or "interval" in kinds.values()
        self._check_intervals("register" in kinds.values())
        if self.has_intervals and not self.marks and not self.starts_are_known:
            self._infer_marks()
        self.reader.check_skipped_times()
        self.builder = RowBuilder(self.choice.series, kinds, self.trends, power_is_average)

    @property
    def devices(self) -> list[str]:
        return list(self.trends.timings)

    def rows(self, report: Report = silent) -> Iterator[dict[str, Any]]:
        """The rows for `metering.ingest`, by meter and time. `stage` has the unreadable lines."""
        tick = ticker(report, "Importing", self.trends.moments)
        for device, moments in groupby(self.stage.moments(), lambda moment: moment.device):
            self.builder.start_meter(device)
            zone = self.reader.zone(device) if self.has_intervals else None
            timing = self.trends.timings[device]
            intervals = Intervals(timing, self._marks_ends, self._stated_interval, zone)
            for before, moment, after in _with_neighbours(moments):
                tick()
                interval = intervals.of(before, moment, after) if self.has_intervals else None
                is_read_at_end = self.starts_are_known and self.marks == "end"
                at = moment.at + moment.seconds * SECOND * is_read_at_end
                yield from self.builder.rows(device, moment.layers, at, interval)

    @property
    def _marks_ends(self) -> bool:
        return self.marks == "end" and not self.starts_are_known

    @property
    def _stated_interval(self) -> int:
        return parse_duration(self.options.interval or "")

    @property
    def _rows_are_intervals(self) -> bool:
        return bool(self.layout.end) or not self.trends.lack_lengths

    def _declared_marks(self, survey: Survey) -> tuple[str, str]:
        if self.options.time_marks:
            return self.options.time_marks, "--time-marks"
        if self.starts_are_known:
            return "", ""
        if survey.has_midnight_as_24:
            return "end", "as midnight is written 24:00"
        if "interval_seconds" in self.layout.sheet.header:
            return "start", "as in Waypost's own rows"
        if self.reader.hours and not self.layout.start.marks:
            return "start", "as the hours count from 0"
        return self.layout.start.marks, "as the header says"

    def _read(self) -> Trends:
        tick = ticker(self._report, "Reading", self.grid.source.fraction_read)
        self.reader.read(self.stage, tick, marks_ends=self._marks_ends)
        tick = ticker(self._report, "Checking", self.stage.readings)
        return find_trends(self.stage.moments(), tick)

    def _energy_kinds(self) -> dict[str, tuple[str, str]]:
        if not self.stage.readings:
            return {}
        stated = self.options.values or ("interval" if self.options.interval else None)
        return energy_kinds(
            self.choice.series, self.trends, stated, has_intervals=self._rows_are_intervals
        )

    def _has_average_power(self) -> bool:
        if not self.stage.readings or not any(s.role in POWER for s in self.choice.series):
            return False
        if self.options.values or self.options.interval or self.options.time_marks:
            return self.options.values != "register"
        texts = [*self.layout.sheet.title.splitlines(), *self.layout.sheet.names]
        return self._rows_are_intervals or any(LOAD_CURVE.search(plain(text)) for text in texts)

    def _check_intervals(self, has_register: bool) -> None:
        if has_register and self.starts_are_known and not self.marks:
            raise WaypostError(
                "The rows are intervals, and the register could be read at either end of one",
                "Settle it with --time-marks start or --time-marks end.",
            )
        for device, timing in self.trends.timings.items():
            if self.has_intervals and not (self._stated_interval or timing.step):
                raise WaypostError(
                    f"Meter {device!r} has one time only, which leaves its interval's length open",
                    "Give it with --interval, such as --interval 15min.",
                )

    def _infer_marks(self) -> None:
        device, timing = max(self.trends.timings.items(), key=lambda item: item[1].gaps.total())
        step = self._stated_interval or timing.step
        self.marks, self.marks_reason = find_marks(timing, step, self.reader.zone(device))
        if self._marks_ends and self.reader.clocks:
            self.trends = self._read()  # Ends are labelled in their own way as the clocks change.


def _with_neighbours(
    moments: Iterator[Moment],
) -> Iterator[tuple[Moment | None, Moment, Moment | None]]:
    before, moment = None, next(moments)
    for after in moments:
        yield before, moment, after
        before, moment = moment, after
    yield before, moment, None
