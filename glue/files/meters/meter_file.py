"""A meter file, read through and understood before the first row is handed on."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import combinations, groupby
from typing import Any

from waypost.errors import WaypostError
from waypost.files.cells import listed, quoted
from waypost.files.meters.channels import choose_series
from waypost.files.meters.formats import open_sheet
from waypost.files.meters.intervals import Intervals, find_marks, instant
from waypost.files.meters.layout import find_layout, locate
from waypost.files.meters.options import MeterOptions
from waypost.files.meters.placing import Lookups, Placer, parse_duration
from waypost.files.meters.readings import RowReader
from waypost.files.meters.series import POWER
from waypost.files.meters.sheet import Sheet
from waypost.files.meters.stage import SECOND, Moment, Stage
from waypost.files.meters.survey import Survey, check_devices, survey_file
from waypost.files.meters.totals import remove_totals
from waypost.files.meters.trends import Trends, check_conflicts, energy_kinds, find_trends
from waypost.files.meters.vocabulary import MEAN, plain
from waypost.files.options import ReadOptions
from waypost.files.progress import Report, silent, ticker
from waypost.files.questions import Ask, Question, either
from waypost.files.source import Input, OtherFormat, open_members
from waypost.files.zones import find_zone

_BATCH_VALUES = 20_000
_BATCH_MOMENTS = 5000
# Over shorter steps, a mean and a sample give nearly the same hours.
_LONG_STEP = 900


@contextmanager
def open_meter_files(
    file: Input,
    options: MeterOptions,
    reading: ReadOptions,
    lookups: Lookups,
    report: Report = silent,
) -> Iterator[tuple[list["MeterFile"], list[str]]]:
    """Read a whole file, or each of a zip, and say why any of those was passed over.

    Whatever is ambiguous raises here, with the flag that settles it.
    """
    if options.time_zone:
        find_zone(options.time_zone)
    if options.interval and not parse_duration(options.interval):
        raise WaypostError(
            f"{options.interval!r} is no length of time", "Write it like 15min, 1h or 1d."
        )
    with ExitStack() as stack:
        sources, passed = stack.enter_context(open_members(file, reading))
        is_archive, files = len(sources) + len(passed) > 1, []
        for source in sources:
            try:
                sheet = stack.enter_context(open_sheet(source, reading))
                stage = stack.enter_context(closing(Stage()))
                files.append(MeterFile(sheet, stage, options, lookups, report))
            except WaypostError as error:
                if not is_archive:
                    raise
                if not error.message.startswith(source.name):
                    error.message = f"{source.name}: {error.message}"
                    error.args = (f"{error.message}. {error.hint}",)
                if not isinstance(error, OtherFormat):
                    raise
                passed.append(error.message)
        if not files:
            raise WaypostError(f"No file holds readings: {'; '.join(passed[:5])}", "Export again.")
        _refuse_overlap(files)
        yield files, passed


def _refuse_overlap(files: list["MeterFile"]) -> None:
    """Files for the same time may be phases, other meters, or the same energy by day and hour."""
    for one, other in combinations(files, 2):
        if not {s.role for s in one.choice.series} & {s.role for s in other.choice.series}:
            continue
        for device in one.trends.timings.keys() & other.trends.timings.keys():
            a, b = one.trends.timings[device], other.trends.timings[device]
            if max(a.first.at, b.first.at) < min(a.last.at, b.last.at) or a.first.at == b.first.at:
                names = [file.name for file in files]
                raise Question(
                    f"{quoted(one.name)} and {quoted(other.name)} cover the same time of one meter",
                    f"Choose with --member NAME, which may have a *, from {listed(names)}.",
                    *(Ask("--member", {"read": [f"--member={n}"], "not": []}, n) for n in names),
                )


class MeterFile:
    """What was found in a file, and its numbers. `open_meter_files` makes them."""

    def __init__(
        self, sheet: Sheet, stage: Stage, options: MeterOptions, lookups: Lookups, report: Report
    ) -> None:
        self.grid, self.stage, self.options, self._report = sheet.table.grid, stage, options, report
        self.name = self.grid.source.name
        if "table" in dict(options.where) and locate(sheet, "table") is None:
            sheet = sheet.stacked()
        survey = self._survey(sheet)
        if sheet.table.has_sections and not sheet.is_stacked:
            survey = self._survey(sheet.stacked())
        layout = self.layout
        self.choice = choose_series(layout, survey, options)
        check_devices(layout, survey, [s.channel for s in self.choice.series], options.device)
        self.placer = Placer(layout, survey, options, lookups)
        self.reader = RowReader(layout, survey, self.choice, self.placer)
        self.starts_are_known = bool(layout.end or self.placer.period or sheet.marks)
        self.marks, self.marks_reason = self._declared_marks(survey)
        self.trends = self._read()
        if not options.as_is:
            check_conflicts(self.trends, has_sections=sheet.table.has_sections)
        self.kinds = self._energy_kinds()
        kinds = [kind for kind, _ in self.kinds.values()]
        self.mean_power_reason = "" if kinds else self._why_power_is_mean()
        self.has_intervals = bool(self.mean_power_reason) or "interval" in kinds
        self._check_intervals("register" in kinds)
        if self.has_intervals and not self.marks and not self.starts_are_known:
            self._infer_marks()
        if not options.as_is:
            self._check_skipped_times()

    @property
    def devices(self) -> list[str]:
        return list(self.trends.timings)

    @property
    def series(self) -> list[dict[str, object]]:
        """What each value of a moment is, as `metering._file_rows` takes it."""
        return [
            {
                "role": series.role,
                "is_register": self.kinds.get(series.role, ("",))[0] == "register",
                "negatives": self.trends.series[number].negatives,
                "positives": self.trends.series[number].positives,
            }
            for number, series in enumerate(self.choice.series)
        ]

    def batches(self, report: Report = silent) -> Iterator[list[list[Any]]]:
        """The moments for `metering._file_rows`. `stage` has the unreadable lines."""
        tick = ticker(report, "Adding up", self.trends.moments)
        numbers = range(len(self.choice.series))
        size = min(_BATCH_MOMENTS, _BATCH_VALUES // len(numbers))
        batch: list[list[Any]] = []
        for device, moments in groupby(self.stage.moments(), lambda moment: moment.device):
            latest, is_first = dict(self.trends.first_values[device]), True
            for moment, times in self._timed(device, moments):
                tick()
                layers = [(n, moment.layers[0] | layer) for n, layer in enumerate(moment.layers)]
                for n, layer in [(-1, latest)] * (is_first or not batch) + layers:
                    batch.append([moment.line, device, *times, n, [*map(layer.get, numbers)]])
                latest, is_first = latest | moment.layers[0], False
                if len(batch) >= size:
                    yield batch
                    batch = []
        if batch:
            yield batch

    def _timed(
        self, device: str, moments: Iterator[Moment]
    ) -> Iterator[tuple[Moment, tuple[str, str, int]]]:
        """With when each one's registers were read, and its interval's start and length."""
        zone = self.placer.zone(device) if self.has_intervals else None
        timing = self.trends.timings[device]
        intervals = Intervals(timing, self._marks_ends, self._stated_interval, zone)
        is_read_at_end = self.starts_are_known and self.marks == "end"
        for before, moment, after in _with_neighbours(moments):
            at = moment.at + moment.seconds * SECOND * is_read_at_end
            start, seconds = intervals.of(before, moment, after) if self.has_intervals else (at, 0)
            yield moment, (instant(at).isoformat(), instant(start).isoformat(), seconds)

    @property
    def _marks_ends(self) -> bool:
        return self.marks == "end" and not self.starts_are_known

    @property
    def _stated_interval(self) -> int:
        return parse_duration(self.options.interval or "")

    @property
    def _rows_are_intervals(self) -> bool:
        return bool(self.layout.end) or not self.trends.lack_lengths

    def _survey(self, sheet: Sheet) -> Survey:
        self.layout = find_layout(sheet, self.options)
        tick = ticker(self._report, "Surveying", self.grid.source.fraction_read)
        return survey_file(self.layout, tick)

    def _declared_marks(self, survey: Survey) -> tuple[str, str]:
        sheet = self.layout.sheet
        if self.options.time_marks:
            return self.options.time_marks, "--time-marks"
        if self.starts_are_known:
            return sheet.slots.marks if sheet.slots else sheet.marks, ""
        if survey.has_midnight_as_24 or survey.wraps_midnight:
            return "end", "as each day ends with its midnight"
        if "interval_seconds" in sheet.header:
            return "start", "as in Waypost's own rows"
        if survey.periods and not self.layout.start.marks:
            return "start", "as the hours count from 0"
        return self.layout.start.marks, "as the header says"

    def _read(self) -> Trends:
        tick = ticker(self._report, "Reading", self.grid.source.fraction_read)
        self.reader.read(self.stage, tick, marks_ends=self._marks_ends)
        self.total_lines = remove_totals(self.stage, self.choice.series)
        tick = ticker(self._report, "Checking", self.stage.readings)
        return find_trends(self.stage.moments(), tick)

    def _energy_kinds(self) -> dict[str, tuple[str, str]]:
        if not self.stage.readings:
            return {}
        stated = self.options.values or ("interval" if self.options.interval else None)
        has_intervals = self._rows_are_intervals or bool(self.layout.sheet.slots)
        return energy_kinds(self.choice.series, self.trends, stated, has_intervals=has_intervals)

    def _why_power_is_mean(self) -> str:
        """Nothing, if the file's power is samples."""
        power = [series.name for series in self.choice.series if series.role in POWER]
        options, title = self.options, self.layout.sheet.title
        if not power or not self.stage.readings or options.power == "samples":
            return ""
        if options.power or options.values or options.interval or options.time_marks:
            return "by the flags" * (bool(options.power) or options.values != "register")
        if self._rows_are_intervals or self.marks:
            return "as the rows are intervals"
        if any(MEAN.search(plain(text)) for text in (*title, *power)):
            return "as the file calls it so"
        steps = {t.step for t in self.trends.timings.values() if t.step in t.steady}
        if steps & set(map(parse_duration, title)):
            return "as the title gives the interval"
        if steps and max(steps) >= _LONG_STEP:
            raise either(
                f"{power[0]} could be the mean of each interval, or the power at one moment",
                *("--power", "mean", "samples"),
            )
        return ""

    def _check_intervals(self, has_register: bool) -> None:
        if has_register and self.starts_are_known and not self.marks:
            raise either(
                "The rows are intervals, and the register could be read at either end of one",
                *("--time-marks", "start", "end"),
            )
        for device, timing in self.trends.timings.items():
            if self.has_intervals and not (self._stated_interval or timing.step):
                raise Question(
                    f"Meter {device!r} has one time only, which leaves its interval's length open",
                    "Give it with --interval LENGTH, written like 15min, 1h or 1d.",
                    Ask("--interval"),
                )

    def _infer_marks(self) -> None:
        device, timing = max(self.trends.timings.items(), key=lambda item: item[1].gaps.total())
        step = self._stated_interval or timing.step
        self.marks, self.marks_reason = find_marks(timing, step, self.placer.zone(device))
        if self._marks_ends and self.placer.clocks:
            self.trends = self._read()  # Ends are labelled in their own way as the clocks change.

    def _check_skipped_times(self) -> None:
        """One such time is a bad row. A whole hour of them is a clock without summer time."""
        skipped = self.reader.skipped_times
        steps = [timing.step for timing in self.trends.timings.values() if timing.steady]
        if len(skipped) >= 3 or len(skipped) * max(steps, default=0) >= 3600:
            problem, line = next(iter(skipped.items()))
            raise Question(
                f"Line {line}: {problem}. The file's own clock may not follow summer time",
                "Give its fixed offset with --time-zone OFFSET, written like +01:00, or UTC; "
                "or set those rows aside with --as-is.",
                Ask("--time-zone"),
            )


def _with_neighbours(
    moments: Iterator[Moment],
) -> Iterator[tuple[Moment | None, Moment, Moment | None]]:
    before, moment = None, next(moments)
    for after in moments:
        yield before, moment, after
        before, moment = moment, after
    yield before, moment, None
