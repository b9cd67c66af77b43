"""A file's streams of numbers, how they relate, and asking which of them count."""

from dataclasses import dataclass, field
from itertools import pairwise
from math import isclose

from waypost.files.cells import name_key
from waypost.files.meters.layout import Channel, Layout
from waypost.files.meters.survey import Survey
from waypost.files.meters.units import channel_meaning
from waypost.files.meters.vocabulary import Meaning, Unit
from waypost.files.questions import Ask, Question

ENERGY = ("import", "export")
POWER = ("power", "export_power")


@dataclass(eq=False)
class Series:
    """A tariff, a phase or the whole of a field. Its rows may come in several units."""

    name: str
    selector: str  # What --column takes for it.
    meaning: Meaning
    units: dict[Channel, Unit | None] = field(default_factory=dict)
    count: int = 0
    role: str = ""
    sample: dict[int, float] = field(default_factory=dict)  # Its first values, by their time.

    @property
    def is_register(self) -> bool:
        """By its name, or as its first values move one way: for long, or by little."""
        if self.meaning.kind in ("register", "interval"):
            return self.meaning.kind == "register"
        values = [value for _, value in sorted(self.sample.items()) if value]
        steps = [(b - a) / abs(a) for a, b in pairwise(values) if a != b]
        against = min(sum(step > 0 for step in steps), sum(step < 0 for step in steps))
        are_small = all(abs(step) < 0.02 for step in steps)
        return len(values) > 2 and against * 20 <= len(steps) and (are_small or len(steps) >= 12)

    @property
    def channel(self) -> Channel:
        return next(iter(self.units))


def all_series(layout: Layout, survey: Survey, defaults: list[Unit]) -> list[Series]:
    found: dict[tuple[object, ...], Series] = {}
    for channel, count in sorted(survey.counts.items()):
        meaning = channel_meaning(layout, channel, defaults)
        labels = tuple(map(name_key, channel.labels))
        header = layout.sheet.names[channel.column]
        size = meaning.unit.per_stored_unit if meaning.unit else 1
        is_unique = header and layout.sheet.names.count(header) == 1
        selector = next(iter(channel.labels), header if is_unique else str(channel.column + 1))
        name = layout.channel_name(channel._replace(unit=""))
        name += f" in column {channel.column + 1}" * bool(header and not is_unique)
        series = found.setdefault(
            (channel.column, labels, meaning.quantity, meaning.is_foreign),
            Series(name, selector, meaning),
        )
        series.units[channel] = meaning.unit
        series.count += count
        series.sample |= {time: value / size for time, value in survey.values(channel).items()}
    return list(found.values())


def is_sum(whole: Series, parts: list[Series]) -> bool:
    fits = [
        isclose(value, sum(part.sample.get(time, 0) for part in parts), rel_tol=0.02, abs_tol=0.002)
        for time, value in whole.sample.items()
        if value
    ]
    return len(parts) > 1 and sum(fits) > 0.9 * len(fits)


def which_of(doubt: str, rivals: list[Series], settled: list[Series]) -> Question:
    """No candidate is put forward: with one part of several, the total would look right too."""
    roles = ["power", "export"] if rivals[0].role in POWER else list(ENERGY)

    def flag(role: str, series: Series) -> list[str]:
        return [f"--column={'export' if role == 'export_power' else role}={series.selector}"]

    def shown(series: Series) -> str:
        values = series.sample.values()
        return series.name + (f" ({min(values):.10g} to {max(values):.10g})" if values else "")

    return Question(
        f"{doubt}: {', '.join(map(shown, rivals[:12]))}" + " and more" * bool(rivals[12:]),
        "Name every one that counts, with "
        + " or ".join(f"--column {role}=NAME" for role in roles)
        + ". Those of one role are added up, and the others left out.",
        *(
            Ask(
                "--column",
                {role: flag(role, each) for role in roles} | {"not used": []},
                shown(each),
            )
            for each in rivals
        ),
        *(Ask("--column", {each.role: flag(each.role, each)}) for each in settled),
    )
