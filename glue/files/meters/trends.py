"""What the sorted readings show: registers or amounts, and the step between times."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from waypost.errors import WaypostError
from waypost.files.meters.series import ENERGY, Series
from waypost.files.meters.stage import SECOND, Moment
from waypost.files.questions import either

_MOST_STEPS = 200


@dataclass
class Trend:
    """How a series moves from one time to the next."""

    rises: int = 0
    small_rises: int = 0  # By a fiftieth of the value or less, as a register moves.
    falls: int = 0
    negatives: int = 0
    positives: int = 0

    def see(self, previous: float, value: float) -> None:
        self.rises += value > previous
        self.small_rises += 0 < (value - previous) * 50 <= previous
        self.falls += value < previous
        self.negatives += value < 0
        self.positives += value > 0


@dataclass
class Timing:
    """The times of one meter."""

    first: Moment
    last: Moment
    gaps: Counter[int] = field(default_factory=Counter)
    steady: set[int] = field(default_factory=set)  # Gaps that come four times in a row.
    abutting: int = 0  # Intervals that end where the next starts...
    day_short: int = 0  # ...and those that end a day before, as "1 to 31 May" does.
    _run: tuple[int, int] = (0, 0)

    def see(self, moment: Moment) -> None:
        gap = max(round((moment.at - self.last.at) / SECOND), 1)
        if gap in self.gaps or len(self.gaps) < _MOST_STEPS:
            self.gaps[gap] += 1
        self._run = (gap, self._run[1] + 1 if gap == self._run[0] else 1)
        if self._run[1] == 4 and len(self.steady) < _MOST_STEPS:
            self.steady.add(gap)
        if self.last.seconds >= 82_800:
            self.abutting += gap == self.last.seconds
            self.day_short += 82_800 <= gap - self.last.seconds <= 90_000
        self.last = moment

    @property
    def step(self) -> int:
        """The most usual gap in seconds; 0 for a single time."""
        return max(sorted(self.gaps), key=self.gaps.__getitem__, default=self.first.seconds)


@dataclass
class Trends:
    series: dict[int, Trend] = field(default_factory=lambda: defaultdict(Trend))
    timings: dict[str, Timing] = field(default_factory=dict)
    first_values: dict[str, dict[int, float]] = field(default_factory=dict)
    moments: int = 0
    conflicts: int = 0
    lack_lengths: bool = False


def find_trends(moments: Iterable[Moment], tick: Callable[[], None]) -> Trends:
    trends = Trends()
    previous: dict[int, float] = {}
    for moment in moments:
        tick()
        values = moment.layers[0]
        if timing := trends.timings.get(moment.device):
            timing.see(moment)
        else:
            trends.timings[moment.device], previous = Timing(moment, moment), {}
            trends.first_values[moment.device] = {}
        for series, value in values.items():
            if series not in previous:
                trends.first_values[moment.device][series] = value
            trends.series[series].see(previous.get(series, value), value)
        previous |= values
        trends.moments += 1
        trends.lack_lengths |= not moment.seconds
        trends.conflicts += any(values | layer != values for layer in moment.layers[1:])
    return trends


def check_conflicts(trends: Trends, *, has_sections: bool) -> None:
    if trends.conflicts and has_sections:
        raise WaypostError(
            "The file holds several tables that give different values for the same time",
            "Pick one with --where table=NUMBER, counted from 1, or keep the first values "
            "with --as-is.",
        )
    if trends.conflicts >= 3 and trends.conflicts * 4 > trends.moments:
        raise WaypostError(
            f"{trends.conflicts:,} of {trends.moments:,} times have several different values, so "
            "the file may mix meters or registers",
            "Point to the column that tells them apart with --column device=HEADER, "
            "register=HEADER or tariff=HEADER, pick rows with --where, or keep the first of "
            "each with --as-is.",
        )


def energy_kinds(
    chosen: list[Series], trends: Trends, stated: str | None, *, has_intervals: bool
) -> dict[str, tuple[str, str]]:
    """For import and export: "register" or "interval", and why."""
    parts = {
        role: [(series, trends.series[n]) for n, series in enumerate(chosen) if series.role == role]
        for role in ENERGY
        if any(series.role == role for series in chosen)
    }
    if stated:
        return dict.fromkeys(parts, (stated, "--values"))
    kinds = {role: _kind(found, has_intervals) for role, found in parts.items()}
    settled = {role: kind for role, kind in kinds.items() if kind}
    if not settled and not any(t.positives + t.negatives for f in parts.values() for _, t in f):
        return dict.fromkeys(parts, ("interval", "as it is all zeros"))
    for role in kinds.keys() - settled.keys():
        kind = next(iter(settled.values()), ("",))[0]
        # What hardly moves shows nothing, and is taken to be like the other direction.
        moves = any(t.falls if kind == "register" else t.small_rises for _, t in parts[role])
        if not kind or moves or parts[role][0][0].meaning.kind in ("register", "interval"):
            raise either(
                f"{parts[role][0][0].name} could be a register that counts up, or the energy of "
                "each interval",
                *("--values", "register", "interval"),
            )
        settled[role] = (kind, "like the other direction")
    return settled


def _kind(parts: list[tuple[Series, Trend]], has_intervals: bool) -> tuple[str, str] | None:
    said = parts[0][0].meaning.kind
    rises = sum(trend.rises for _, trend in parts)
    small_rises = sum(trend.small_rises for _, trend in parts)
    falls = sum(trend.falls for _, trend in parts)
    counts_up = falls * 9 <= rises and (rises >= 24 or small_rises >= max(4, rises / 2))
    wanders = falls >= 3 and falls * 2 >= rises
    if said == "interval":
        return None if counts_up and not has_intervals else ("interval", "as its name says")
    if said == "register":
        return None if wanders and falls >= 10 else ("register", "as its name says")
    if counts_up:
        return "register", "as it counts up"
    if wanders:
        return "interval", "as it goes up and down"
    # Too few values to show it: weaker signs will do, unless what there is looks like a register.
    is_suspect = not falls and (rises >= 4 or small_rises == rises > 0)
    if (has_intervals or said == "amount") and not is_suspect:
        return "interval", "as the rows are intervals" if has_intervals else "as its name suggests"
    return None
