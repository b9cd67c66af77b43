"""The first pass over a meter file: its channels, its meters and how it writes values."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from waypost.errors import WaypostError
from waypost.files.cells import is_missing, listed
from waypost.files.limits import MAX_CHANNELS, MAX_DEVICES
from waypost.files.meters.layout import Channel, Layout
from waypost.files.meters.vocabulary import find_unit
from waypost.files.numbers import NumberSurvey, is_number
from waypost.files.times import TimeSurvey


@dataclass
class Survey:
    counts: Counter[Channel] = field(default_factory=Counter)  # Of numbers.
    numbers: dict[int, NumberSurvey] = field(default_factory=dict)
    times: TimeSurvey = field(default_factory=TimeSurvey)
    devices: dict[str, set[int]] = field(default_factory=dict)  # With the hashes of their labels.
    has_hour_zero: bool = False
    has_midnight_as_24: bool = False


def survey_file(layout: Layout, tick: Callable[[], None]) -> Survey:
    survey = Survey(numbers={index: NumberSurvey() for index in layout.values})
    device = layout.column("device")
    with_units = {index for index in layout.values if find_unit(layout.sheet.names[index])}
    counts: Counter[tuple[int, tuple[str, ...], str]] = Counter()
    for row, cells in layout.rows():
        tick()
        if row.problem:
            continue
        date, clock = layout.start.texts(cells)
        survey.times.see(row.line, date, clock)
        if layout.end:
            survey.times.see(row.line, *layout.end.texts(cells))
        survey.has_hour_zero |= clock in ("0", "00")
        survey.has_midnight_as_24 |= clock.startswith("24:00") or " 24:00" in date or "T24:" in date
        labels = layout.labels(cells)
        has_number = False
        for index in layout.values:
            text, unit = layout.amount(cells, index)
            # Under a header with a unit, even what is no number is an attempt at one.
            if is_number(text) or (index in with_units and not is_missing(text)):
                has_number = True
                counts[index, labels, unit] += 1
                survey.numbers[index].see(row.line, text)
        if device is not None and has_number and cells[device]:
            survey.devices.setdefault(cells[device], set()).add(hash(labels))
        if len(counts) > MAX_CHANNELS or len(survey.devices) > MAX_DEVICES:
            raise WaypostError(
                f"The file has more than the limit of {MAX_DEVICES:,} meters, or of "
                f"{MAX_CHANNELS:,} columns and registers",
                "Pick some with --where HEADER=VALUE, or split the file.",
            )
    survey.counts = Counter({Channel(*channel): count for channel, count in counts.items()})
    return survey


def check_devices(layout: Layout, survey: Survey, used: list[Channel], device: str | None) -> None:
    """Readings need a meter, and those of several must never be filed under one."""
    column = layout.column("device")
    labels = {hash(channel.labels) for channel in used}
    named = [name for name, found in survey.devices.items() if found & labels]
    if not device and not named:
        raise WaypostError(
            "The file does not say which meter it is from",
            "Name it with --device, or point to its column with --column device=HEADER.",
        )
    if device and len(named) > 1 and column is not None:
        raise WaypostError(
            f"{layout.name(column)} names several meters: {listed(named)}",
            "Leave out --device to import each under that name, or pick one with "
            f"--where {column + 1}=NAME.",
        )
