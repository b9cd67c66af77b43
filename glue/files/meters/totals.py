"""Rows that add up other rows, and would count their energy a second time."""

from collections import Counter
from math import isclose

from waypost.errors import WaypostError
from waypost.files.meters.series import ENERGY, Series
from waypost.files.meters.stage import Reading, Stage

_TOLERANCE = 0.002  # The rows are rounded, and their total may not be.
_FEWEST_PARTS = 4


def remove_totals(stage: Stage, chosen: list[Series]) -> list[int]:
    """Take them out of the stage, and give their lines."""
    energy = {n for n, s in enumerate(chosen) if s.role in ENERGY and s.meaning.kind != "register"}
    wandering = {n for n in energy if not chosen[n].is_register}
    return sorted(_spanning(stage, energy) + _outermost(stage, wandering))


def _spanning(stage: Stage, energy: set[int]) -> list[int]:
    """Intervals that hold several shorter ones. One that is not their sum is a bad row."""
    lines, allowance = [], 20 * stage.readings + 100_000
    for key, long in stage.longer_than_usual():
        shared = energy & long.values.keys()
        sums: dict[int, float] = dict.fromkeys(shared, 0)
        count = 0
        for part in stage.within(long):
            allowance -= 1
            count += bool(shared & part.values.keys())
            for series in shared:
                sums[series] += part.values.get(series, 0)
        if allowance < 0:
            raise WaypostError(
                "Most of the file's intervals overlap one another",
                "Check which columns hold their start and end, and set them with --column.",
            )
        if count < 2:
            continue
        stage.remove(key)
        if all(isclose(sums[s], long.values[s], rel_tol=_TOLERANCE) for s in shared):
            lines.append(long.line)
        else:
            record = {"device": long.device, "values": str([*long.values.values()])}
            stage.reject(long.line, record, f"it spans {count:,} other rows, and is not their sum")
    return lines


def _outermost(stage: Stage, energy: set[int]) -> list[int]:
    """A series' first or last row, if it is the sum of others that go up and down."""
    sums: dict[int, float] = dict.fromkeys(energy, 0)
    turns: Counter[tuple[int, bool]] = Counter()
    edges: dict[int, list[tuple[int, Reading]]] = {}
    for key, reading in stage.as_read() if energy else ():
        for series in energy & reading.values.keys():
            value, ends = reading.values[series], edges.setdefault(series, [(key, reading)] * 2)
            if value != (previous := ends[1][1].values[series]):
                turns[series, value > previous] += 1
            sums[series] += value
            ends[1] = key, reading
    found = {
        key: reading.line
        for series, ends in edges.items()
        if turns[series, True] + turns[series, False] >= _FEWEST_PARTS
        and turns[series, True] * turns[series, False]
        for key, reading in ends
        if reading.values[series] > 0
        and all(
            isclose(2 * reading.values[s], sums[s], rel_tol=_TOLERANCE / 2)
            for s in energy & reading.values.keys()
        )
    }
    for key in found:
        stage.remove(key)
    return list(found.values())
