"""Choosing which channels of a file feed which field: by name, and by how their numbers relate."""

from collections import defaultdict
from dataclasses import dataclass, replace

from waypost.errors import WaypostError
from waypost.files.cells import name_key
from waypost.files.meters import vocabulary
from waypost.files.meters.layout import Channel, Layout, locate
from waypost.files.meters.options import VALUE_ROLES, MeterOptions
from waypost.files.meters.series import ENERGY, POWER, Series, all_series, is_sum, which_of
from waypost.files.meters.survey import Survey
from waypost.files.meters.units import PLAIN_UNITS, default_units
from waypost.files.meters.vocabulary import Meaning, find_unit, meaning_of, plain
from waypost.files.questions import Question, one_of
from waypost.files.source import OtherFormat

_ORDER = (*ENERGY, *POWER, *VALUE_ROLES)


@dataclass
class Choice:
    series: list[Series]
    ignored: list[str]
    unused_energy: list[str]  # Among the ignored.
    strays: set[Channel]  # Rare names among a long table's registers, whose rows are kept aside.
    unit_origin: str  # Where a unit came from that the file does not put beside the numbers.


def choose_series(layout: Layout, survey: Survey, options: MeterOptions) -> Choice:
    defaults, origin = default_units(layout, options.units)
    every = all_series(layout, survey, defaults)
    stated = [pair for pair in layout.sheet.table.options.columns if pair[0] in VALUE_ROLES]
    chosen = _by_hand(layout, every, stated) if stated else _by_name(layout, every, options)
    chosen = _with_units(chosen, is_stated=bool(stated))
    if not chosen:
        raise OtherFormat(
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
    energy = [
        series.name
        for series in every
        if series.meaning.quantity in ("energy", "") and series.meaning != Meaning()
        if not series.meaning.is_foreign and not series.units.keys() & (used | strays)
        if len(series.sample) < 3 or len(set(series.sample.values()) | {0}) != 2  # Not an id.
    ]
    chosen.sort(key=lambda series: _ORDER.index(series.role))
    return Choice(chosen, ignored, energy, strays, origin)


def _names(every: list[Series]) -> str:
    return ", ".join(series.name for series in every[:8]) + (" and more" if every[8:] else "")


def _is_stray(channel: Channel, chosen: list[Series], survey: Survey) -> bool:
    most = max((s.count for s in chosen if s.channel.column == channel.column), default=0)
    is_foreign = meaning_of(" ".join((*channel.labels, channel.unit))).is_foreign
    return not is_foreign and survey.counts[channel] * 10 < most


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
            if not _belong_together(each, rivals := [s for s in found if s.role == each]):
                question = which_of(f"Several things could be the meter's {role}", rivals, [])
                question.replaces = f"--column={role}={name}"
                raise question
    return list(chosen.values())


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
    best = {role: _best(candidates, prefers_register) for role, candidates in rivals.items()}
    open_roles = [role for role in best if not _belong_together(role, best[role])]
    chosen = [series for role in best if role not in open_roles for series in best[role]]
    for role in open_roles:
        if role in ENERGY or (role in POWER and not has_energy):
            kin = ENERGY if role in ENERGY else POWER
            raise which_of(
                f"Several things could be the meter's {role.replace('_', ' ')}",
                [series for each in kin for series in best.get(each, [])],
                [s for s in chosen if s.role not in kin and s.meaning.unit],
            )
    _check_directions(layout, chosen, rivals.get("import", []))
    return _without_production(chosen)


def _check_directions(layout: Layout, chosen: list[Series], candidates: list[Series]) -> None:
    """Energy that names no direction is import only if nothing in the file speaks against it."""
    inward, outward = ([s for s in chosen if s.role == role] for role in ENERGY)
    others = [s for s in chosen if s.role not in ENERGY and s.meaning.unit]
    if not inward or any(series.meaning.rank == 2 for series in outward):
        return
    unexplained = [
        series
        for series in candidates
        if series not in inward and series.meaning.unit and not series.meaning.direction
        if any(series.sample.values()) and series.is_register == inward[0].is_register
        if not any(
            is_sum(*pair)
            for pair in ((series, inward), (inward[0], _others(candidates, inward[0])))
        )
    ]
    if unexplained and inward[0].meaning.direction:
        doubt = "The file does not say which way all of its energy flows"
        raise which_of(doubt, inward + outward + unexplained, others)
    titles = (meaning_of(vocabulary.without_file_export(text)) for text in layout.sheet.title)
    is_titled_outward = any(
        meaning.direction == "export" and meaning.rank == 2 for meaning in titles
    )
    if is_titled_outward and not outward and not inward[0].meaning.direction:
        raise which_of("The title speaks of export, and the header of no direction", inward, others)


def _others(every: list[Series], one: Series) -> list[Series]:
    return [series for series in every if series is not one]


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
    )
    for test in tests:
        candidates = list(filter(test, candidates)) or candidates
    # A tariff that is not in use shows no trend, and stays with the others.
    idle = [s for s in candidates if s.meaning.part and len(set(s.sample.values())) < 2]
    idle = [s for s in idle if s.meaning.kind not in ("register", "interval")]
    if any(s.is_register == prefers_register and s not in idle for s in candidates):
        candidates = [s for s in candidates if s.is_register == prefers_register or s in idle]
    candidates = [series for series in candidates if series.meaning.rank == 1] or candidates
    wholes = [series for series in candidates if not series.meaning.part]
    if len(wholes) == 1 and wholes[0].role not in ENERGY + POWER:
        return wholes
    totals = [
        whole
        for whole in wholes
        if is_sum(whole, _others(candidates, whole))
        or (len(wholes) == 1 and vocabulary.TOTAL.search(plain(whole.name)))
    ]
    return totals if len(totals) == 1 else candidates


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
            units = ["kW", "W"] if series.role in POWER else ["kWh", "Wh", "MWh", "kW", "W"]
            hint = f"Give it with --unit UNIT: {', '.join(units)}."
            raise Question(f"{series.name} has no unit", hint, one_of("--unit", units))
    return known
