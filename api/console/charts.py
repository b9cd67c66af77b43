"""The geometry of a chart, in percent of its box. The macro `chart` draws it as SVG."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from waypost.api.console.formats import number


class Series(NamedTuple):
    """`shape` is bar (stacked on the bars before), back (a bar behind the next ones), below (a
    bar downwards), area or line.
    """

    column: str
    label: str
    shape: str
    tone: str


class Slot(NamedTuple):
    """The strip of the chart that belongs to one row, with its values in words."""

    x: float
    text: str


@dataclass(frozen=True)
class Plot:
    paths: list[tuple[str, str]]
    levels: list[tuple[float, str]]
    ticks: list[tuple[float, str]]
    slots: list[Slot]
    slot_width: float
    legend: list[Series]


@dataclass(frozen=True)
class _Scale:
    low: float
    high: float
    step: float

    def y(self, value: float) -> float:
        return round(100 * (self.high - value) / (self.high - self.low), 2)

    def levels(self) -> list[tuple[float, str]]:
        steps = range(round(self.low / self.step), round(self.high / self.step) + 1)
        return [(self.y(n * self.step), _short(n * self.step)) for n in steps]


Values = list[float | None]


def plot(
    rows: Sequence[Mapping[str, Any]],
    series: Sequence[tuple[str, str, str, str]],
    labels: Sequence[tuple[str, str | None]],
    unit: str = "",
    steps: int = 4,
) -> Plot:
    """Each row has a label: its name in full, and the text of its tick if it has one."""
    values = {Series(*each): _values(rows, each[0]) for each in series}
    # A further series that is all zeros would only crowd the legend.
    values = {s: v for n, (s, v) in enumerate(values.items()) if n == 0 or any(v)}
    spans = _spans(values, len(rows))
    ends = [end for spanned in spans.values() for span in spanned if span for end in span]
    scale = _scale(ends, steps)
    width = 100 / max(len(rows), 1)
    return Plot(
        paths=[path for s, spanned in spans.items() for path in _paths(s, spanned, scale, width)],
        levels=scale.levels(),
        ticks=[(round((n + 0.5) * width, 2), tick) for n, (_, tick) in enumerate(labels) if tick],
        slots=[
            Slot(round(n * width, 3), _describe(name, {s: v[n] for s, v in values.items()}, unit))
            for n, (name, _) in enumerate(labels)
        ],
        slot_width=round(width, 3),
        legend=list(values),
    )


def _values(rows: Sequence[Mapping[str, Any]], column: str) -> Values:
    found = (None if row[column] is None else float(row[column]) for row in rows)
    return [value if value is not None and math.isfinite(value) else None for value in found]


Spans = list[tuple[float, float] | None]


def _spans(values: Mapping[Series, Values], count: int) -> dict[Series, Spans]:
    """Where each value starts and ends."""
    stacked = [0.0] * count
    spans: dict[Series, Spans] = {}
    for series, column in values.items():
        bases = stacked if series.shape == "bar" else [0.0] * count
        sign = -1 if series.shape == "below" else 1
        spans[series] = [
            None if value is None else (base, base + sign * value)
            for base, value in zip(bases, column, strict=True)
        ]
        if series.shape == "bar":
            stacked = [base + (value or 0) for base, value in zip(stacked, column, strict=True)]
    return spans


def _scale(values: list[float], steps: int) -> _Scale:
    low, high = min([0, *values]), max([0, *values])
    if high - low < 1e-9:
        return _Scale(0, 1, 1)
    power = 10.0 ** math.floor(math.log10((high - low) / steps))
    step = next(m * power for m in (1, 2, 5, 10) if m * power * steps >= high - low)
    return _Scale(math.floor(low / step) * step, math.ceil(high / step) * step, step)


def _short(value: float) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:.3g}{suffix}"
    return f"{value:.3g}"


def _paths(series: Series, spans: Spans, scale: _Scale, width: float) -> list[tuple[str, str]]:
    """(classes, path data). A line breaks where a value is missing."""
    if series.shape in ("bar", "back", "below"):
        bars = (
            f"M{(n + 0.14) * width:.2f} {scale.y(span[0])}V{scale.y(span[1])}"
            f"h{0.72 * width:.3f}V{scale.y(span[0])}z"
            for n, span in enumerate(spans)
            if span and span[0] != span[1]
        )
        return [(f"bar {series.tone}", "".join(bars))]
    line = area = ""
    for _, run in itertools.groupby(enumerate(spans), key=lambda each: each[1] is None):
        if points := [((n + 0.5) * width, scale.y(span[1])) for n, span in run if span]:
            trace = "L".join(f"{x:.2f} {y}" for x, y in points)
            line += f"M{trace}h0"
            area += f"M{trace}V{scale.y(0)}H{points[0][0]:.2f}z"
    shade = [(f"area {series.tone}", area)] if series.shape == "area" else []
    return [*shade, (f"line {series.tone}", line)]


def _describe(name: str, values: Mapping[Series, float | None], unit: str) -> str:
    parts = [
        f"{series.label} {number(int(value) if value.is_integer() else value)} {unit}".strip()
        for series, value in values.items()
        if value is not None
    ]
    return " · ".join([name, *(parts or ["No data"])])
