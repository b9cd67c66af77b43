"""Telling how far a long pass over a file has come."""

from collections.abc import Callable
from itertools import count

Report = Callable[[str, float], None]
"""Takes the name of a step and the fraction of it that is done."""


def silent(step: str, fraction: float) -> None:
    """A `Report` for callers with nobody to tell."""


def ticker(report: Report, step: str, size: int | Callable[[], float]) -> Callable[[], None]:
    """A function to call for each item. `size` is their number, or gives the fraction done."""
    ticks = count(1)

    def tick() -> None:
        if not (done := next(ticks)) % 2000:
            report(step, size() if callable(size) else done / max(size, 1))

    return tick
