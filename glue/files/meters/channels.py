"""Choosing which channels of a file feed which field, from their names and units."""

import shlex
from collections import defaultdict
from dataclasses import dataclass, field, replace

from waypost.errors import WaypostError
from waypost.files.cells import name_key
from waypost.files.meters import vocabulary
from waypost.files.meters.layout import Channel, Layout, locate
from waypost.files.meters.options import VALUE_ROLES, MeterOptions
from waypost.files.meters.survey import Survey
from waypost.files.meters.units import PLAIN_UNITS, channel_meaning, default_units
from waypost.files.meters.vocabulary import Meaning, Unit, find_unit, meaning_of, plain

ENERGY = ("import", "export")
POWER = ("power", "export_power")
_ORDER = (*ENERGY, *POWER, *VALUE_ROLES)


@dataclass
class Series:
    """A tariff, a phase or the whole of a field. Its rows may come in several units."""

    name: str
    selector: str  # What --column takes for it.
    meaning: Meaning
    units: dict[Channel, Unit | None] = field(default_factory=dict)
    count: int = 0
    role: str = ""

    @property
    def channel(self) -> Channel:
        return next(iter(self.units))


@dataclass
class Choice:
    series: list[Series]
    ignored: list[str]
    strays: set[Channel]  # Rare names among a long table's registers, whose rows are kept aside.
    unit_origin: str  # Where a unit came from that the file does not put beside the numbers.


def choose_series(layout: Layout, survey: Survey, options: MeterOptions) -> Choice:
    defaults, origin = default_units(layout, options.units)
    every = _all_series(layout, survey, defaults)
    stated = [pair for pair in layout.sheet.table.options.columns if pair[0] in VALUE_ROLES]
    chosen = _by_hand(layout, every, stated) if stated else _by_name(layout, every, options)
    chosen = _with_units(chosen, is_stated=bool(stated))
    if not chosen:
        raise WaypostError(
            "No column holds electrical energy or power"
            + (f"; there are numbers in {_names(every)}" if every else ""),
            "Point to one with --column import=HEADER (or export, power) and --unit, "
            "and check any --where.",
        )
    used = {channel for series in chosen for channel in series.units}
    unused = [channel for channel in survey.counts if channel not in used]
    strays = {c for c in unused if not stated and _is_stray(c, chosen, survey)}
    ignored = [layout.channel_name(channel) for channel in unused if channel not in strays]
    if all(find_unit(layout.channel_name(channel)) for channel in used):
        origin = ""
    return Choice(sorted(chosen, key=lambda s: _ORDER.index(s.role)), ignored, strays, origin)


def _names(every: list[Series]) -> str:
    return ", ".join(series.name for series in every[:8]) + (" and more" if every[8:] else "")


def _is_stray(channel: Channel, chosen: list[Series], survey: Survey) -> bool:
    most = max((s.count for s in chosen if s.channel.column == channel.column), default=0)
    is_foreign = meaning_of(" ".join((*channel.labels, channel.unit))).is_foreign
    return not is_foreign and survey.counts[channel] * 10 < most


def _all_series(layout: Layout, survey: Survey, defaults: list[Unit]) -> list[Series]:
    found: dict[tuple[object, ...], Series] = {}
    for channel, count in sorted(survey.counts.items()):
        meaning = channel_meaning(layout, channel, defaults)
        labels = tuple(map(name_key, channel.labels))
        header = layout.sheet.names[channel.column]
        is_unique = header and layout.sheet.names.count(header) == 1
        selector = next(iter(channel.labels), header if is_unique else str(channel.column + 1))
        series = found.setdefault(
            (channel.column, labels, meaning.quantity, meaning.is_foreign),
            Series(layout.channel_name(channel._replace(unit="")), selector, meaning),
        )
        series.units[channel] = meaning.unit
        series.count += count
    return list(found.values())


def _role(meaning: Meaning) -> str:
    if meaning.quantity in ("", "energy"):
        return meaning.direction or "import"
    if meaning.quantity == "power" and meaning.direction == "export":
        return "export_power"
    return meaning.quantity


def _by_hand(layout: Layout, every: list[Series], stated: list[tuple[str, str]]) -> list[Series]:
    chosen: dict[int, Series] = {}
    for role, name in stated:
        labelled = [
            series for series in every if name_key(name) in map(name_key, series.channel.labels)
        ]
        column = locate(layout.sheet, name)
        found = _telling(layout, labelled) or [s for s in every if s.channel.column == column]
        found = [series for series in found if not series.meaning.is_foreign] or found
        if not found:
            raise WaypostError(
                f"No column or register {name!r} holds numbers", f"Choose from {_names(every)}."
            )
        for series in found:
            # In a long table, the rows of one column flow in either direction.
            own = "" if labelled else meaning_of(" ".join(series.channel.labels)).direction
            direction = (own or role) if role in ENERGY else ""
            quantity = series.meaning.quantity if role in ENERGY else role
            series.role = _role(replace(series.meaning, direction=direction, quantity=quantity))
            _check_unit(series, role)
            chosen[id(series)] = series
        for each in {series.role for series in found}:
            _require_parts(each, [series for series in found if series.role == each])
    return list(chosen.values())


def _require_parts(role: str, rivals: list[Series]) -> None:
    if not _belong_together(role, rivals):
        role = "power" if role in POWER else role
        selector = " ".join(rivals[0].selector[:200].split())
        raise WaypostError(
            f"Several things could be the meter's {role}: {_names(rivals)}",
            f"Choose with --column {shlex.quote(f'{role}={selector}')}; "
            "repeat it for those to add up.",
        )


def _check_unit(series: Series, role: str) -> None:
    for channel, unit in series.units.items():
        unit = series.units[channel] = unit or PLAIN_UNITS.get(role)
        if unit and unit.quantity not in (("energy", "power") if role in ENERGY else (role,)):
            raise WaypostError(
                f"{series.name} is in {unit.name}, which is no unit of {role}",
                "Check --column and --unit.",
            )


def _telling(layout: Layout, every: list[Series]) -> list[Series]:
    """Leave out columns whose header says nothing, such as row numbers, if others do."""

    def tells(series: Series) -> bool:
        header = layout.sheet.names[series.channel.column]
        own = meaning_of(header)
        is_value = own != Meaning() or vocabulary.VALUE.search(plain(header))
        return bool(is_value) and not own.is_foreign

    return [series for series in every if tells(series)] or every


def _by_name(layout: Layout, every: list[Series], options: MeterOptions) -> list[Series]:
    rivals: dict[str, list[Series]] = defaultdict(list)
    for series in _telling(layout, [series for series in every if not series.meaning.is_foreign]):
        series.role = _role(series.meaning)
        rivals[series.role].append(series)
    prefers_register = options.values == "register" or not (options.values or layout.end)
    has_energy = any(s.meaning.unit for role in ENERGY for s in rivals.get(role, ()))
    chosen = []
    for role, candidates in rivals.items():
        best = _best(candidates, prefers_register)
        if role in ENERGY or (role in POWER and not has_energy):
            _require_parts(role, best)
        if _belong_together(role, best):
            chosen += best
    return _without_production(chosen)


def _without_production(chosen: list[Series]) -> list[Series]:
    """What panels make is not export, beside a column for what comes from the grid."""
    for inward, outward in (ENERGY, POWER):
        if any(series.role == inward and series.meaning.rank != 1 for series in chosen):
            chosen = [s for s in chosen if s.role != outward or s.meaning.rank != 1]
    return chosen


def _best(candidates: list[Series], prefers_register: bool) -> list[Series]:
    most = max(series.count for series in candidates)
    usual = {series.meaning.part for series in candidates if series.count * 10 >= most}
    tests = (
        # A name on a handful of rows is a slip of the pen, unless it is another tariff's.
        lambda s: (
            s.count * 10 >= most or not s.channel.labels or s.meaning.part not in {"", *usual}
        ),
        lambda s: bool(s.meaning.unit),
        lambda s: s.meaning.rank == 2,
        lambda s: (s.meaning.kind == "register") == prefers_register,
        lambda s: s.meaning.rank == 1,
    )
    for test in tests:
        candidates = list(filter(test, candidates)) or candidates
    wholes = [series for series in candidates if not series.meaning.part]
    is_total = len(wholes) == 1 and wholes[0].count * 2 > most
    return wholes if is_total else candidates


def _belong_together(role: str, best: list[Series]) -> bool:
    parts = {series.meaning.part for series in best} - {""}
    return len(best) == 1 or (len(parts) == len(best) and role != "power_factor")


def _with_units(chosen: list[Series], *, is_stated: bool) -> list[Series]:
    """Drop what has no unit if the file is of use without it; else ask."""
    known = [series for series in chosen if all(series.units.values())]
    has_energy = any(series.role in ENERGY for series in known)
    has_power = any(series.role in POWER for series in known)
    for series in chosen:
        if series in known:
            continue
        is_energy = series.role in ENERGY and (series.meaning != Meaning() or not has_power)
        if is_stated or is_energy or (series.role in POWER and not has_energy):
            example = "kW or --unit W" if series.role in POWER else "kWh, --unit Wh or --unit kW"
            raise WaypostError(f"{series.name} has no unit", f"Give it with --unit {example}.")
    return known
