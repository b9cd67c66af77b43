"""The unit of a channel: from its header, its unit column, a flag or the rest of the file."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import median

from waypost.errors import WaypostError
from waypost.files.cells import BadValue, is_missing
from waypost.files.meters.layout import Channel, Layout
from waypost.files.meters.vocabulary import (
    CURRENT,
    UNITS,
    Meaning,
    Unit,
    find_unit,
    meaning_of,
    plain,
)
from waypost.files.numbers import NumberFormat

PLAIN_UNITS = {
    "voltage": UNITS["v"],
    "frequency": UNITS["hz"],
    "power_factor": Unit("", "power_factor", 1),
}


def default_units(layout: Layout, stated: Sequence[str]) -> tuple[list[Unit], str]:
    """The units for columns that name none, and the evidence if they were inferred."""
    for name in stated:
        if name.lower() not in UNITS:
            known = ", ".join(unit.name for unit in UNITS.values())
            raise WaypostError(f"There is no unit {name!r}", f"Give --unit one of {known}.")
    if stated:
        return [UNITS[name.lower()] for name in stated], ""
    titled = {unit for text in layout.sheet.title if (unit := _title_unit(text))}
    if len(titled) == 1:
        return list(titled), f"Numbers without a unit are in {min(titled).name}, as the title says"
    if unit := _unit_from_current(layout):
        return [unit], f"Power is in {unit.name}, as voltage times current shows (--unit overrides)"
    return [], ""


def channel_meaning(layout: Layout, channel: Channel, defaults: list[Unit]) -> Meaning:
    header = layout.sheet.names[channel.column]
    name = " ".join(channel.labels)
    meaning = layout.sheet.meanings.get(name) or meaning_of(f"{header} {name}".strip())
    unit = meaning.unit
    if not is_missing(channel.unit):
        unit = find_unit(channel.unit)
        if not unit or meaning_of(channel.unit).is_foreign:
            return replace(meaning, is_foreign=True)
    if meaning.quantity == "power_factor" and "%" in header:
        unit = Unit("%", "power_factor", 100)
    unit = unit or _default_unit(meaning, defaults)
    return replace(meaning, unit=unit, quantity=unit.quantity if unit else meaning.quantity)


def _default_unit(meaning: Meaning, defaults: list[Unit]) -> Unit | None:
    for unit in defaults:
        if meaning.quantity in ("", unit.quantity):
            return unit
    if meaning.quantity in ("reactive_power", "apparent_power"):  # kvar beside kW, var beside W.
        sizes = [unit.per_stored_unit for unit in defaults if unit.quantity == "power"]
        alike = (unit for unit in UNITS.values() if unit.quantity == meaning.quantity)
        return next((unit for unit in alike if unit.per_stored_unit in sizes), None)
    return meaning.implied_unit or PLAIN_UNITS.get(meaning.quantity)


def _title_unit(text: str) -> Unit | None:
    """A unit that a title cell states. "12 W Main St" and "6 kW contract" state none."""
    unit = find_unit(text)
    if not unit or unit.quantity not in ("energy", "power") or any(map(str.isdigit, text)):
        return None
    is_alone = plain(text) in UNITS or plain(text).startswith(("unit", "einheit", "eenheid"))
    return unit if is_alone or len(unit.name) > 1 else None


def _unit_from_current(layout: Layout) -> Unit | None:
    """W or kW, by which of them agrees with the file's volts and amperes."""
    columns: dict[str, int] = {}
    for index in layout.values:
        name = layout.sheet.names[index]
        meaning = meaning_of(name)
        if not meaning.unit or meaning.unit.name == "V":
            columns.setdefault(
                meaning.quantity or "current" * bool(CURRENT.search(plain(name))), index
            )
    ratios = []
    for cells in layout.sample:
        try:
            power, volts, amperes = (
                NumberFormat().parse(cells[columns[quantity]].replace(",", "."))
                for quantity in ("power", "voltage", "current")
            )
        except (BadValue, KeyError):
            continue
        if power and volts and amperes and 80 < volts < 500 and amperes < 200:  # Not mV or mA.
            ratios.append(abs(power / volts / amperes))
    ratio = median(ratios) if ratios else 0
    # From a poor power factor on one phase to a good one on three.
    fits = (UNITS[name] for name, watts in (("w", 1), ("kw", 1000)) if 0.3 < ratio * watts < 3.5)
    return next(fits, None)
