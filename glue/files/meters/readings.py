"""The second pass over a meter file: each row becomes a reading in UTC, or is set aside."""

from collections.abc import Callable, Iterator
from datetime import UTC, timedelta

from waypost.files.cells import BadValue
from waypost.files.meters.channels import Choice
from waypost.files.meters.layout import Channel, Layout
from waypost.files.meters.placing import Placer
from waypost.files.meters.stage import EPOCH, Reading, Stage
from waypost.files.meters.survey import Survey
from waypost.files.table import Row
from waypost.files.zones import SkippedTime

_MICROSECOND = timedelta(microseconds=1)
_LARGEST = 1e15


class RowReader:
    """Reads rows once the survey has settled how they are written."""

    def __init__(self, layout: Layout, survey: Survey, choice: Choice, placer: Placer) -> None:
        self.layout, self.placer = layout, placer
        self.targets = {
            channel: (number, unit.per_stored_unit)
            for number, series in enumerate(choice.series)
            for channel, unit in series.units.items()
            if unit
        }
        table = layout.sheet.table
        self.numbers = {
            column: survey.numbers[column].settle(
                table.options.decimal, table.grid.separator, [*survey.numbers.values()]
            )
            for column in sorted({channel.column for channel in self.targets})
        }
        used = {*self.targets, *choice.strays}
        self.ignored = survey.counts.keys() - used
        self.unused_labels = {c.labels for c in self.ignored} - {c.labels for c in used}
        self.device_column = layout.column("device")
        self.unit_columns = [i for i, role in layout.roles.items() if role == "unit"]
        self.empty_rows = 0
        self.skipped_times: dict[str, int] = {}  # What is wrong with each, and its line.

    def read(self, stage: Stage, tick: Callable[[], None], *, marks_ends: bool) -> None:
        self.empty_rows, self.skipped_times = 0, {}
        self.placer.restart(marks_ends=marks_ends)
        stage.fill(self._readings(stage, tick))
        if self.placer.found_lone_hours():
            self.read(stage, tick, marks_ends=marks_ends)

    def _readings(self, stage: Stage, tick: Callable[[], None]) -> Iterator[Reading]:
        header = bad = None
        for row, cells in self.layout.rows():
            tick()
            try:
                if row.problem:
                    raise BadValue(row.problem)
                reading = self._reading(row, cells)
            except BadValue as error:
                if row is not bad:  # The slots of a day share their row.
                    stage.reject(row.line, row.record(), error.message)
                bad = row
                header = header if any(cell[:1].isdigit() for cell in row.cells) else row
                continue
            if not reading:
                self.empty_rows += 1
                continue
            if header:
                self.layout.sheet.check_other_header(header)
                header = None
            yield reading

    def _reading(self, row: Row, cells: list[str]) -> Reading | None:
        labels = self.layout.labels(cells)
        if labels in self.unused_labels:
            return None
        column = self.device_column
        device = self.placer.options.device or ("" if column is None else cells[column])
        series = labels, tuple(cells[unit] for unit in self.unit_columns)
        # The time comes first, as an empty or bad row also counts in the repeated hour.
        try:
            local, start, seconds = self.placer.place(device, series, row, cells)
        except SkippedTime as error:
            if not any(self._values(labels, cells).values()):
                return None  # Some exports pad the skipped hour with zeros.
            if len(self.skipped_times) < 100:
                self.skipped_times.setdefault(error.message, row.line)
            raise
        if not (values := self._values(labels, cells)):
            return None
        offset = round((local.replace(tzinfo=UTC) - start).total_seconds())
        return Reading(device, (start - EPOCH) // _MICROSECOND, offset, seconds, row.line, values)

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
