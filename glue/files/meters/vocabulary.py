"""What the words of a header or a register's name mean, in the languages of utilities.

Patterns are matched against lower-case words without accents, joined by single spaces. A
trailing or leading * lets a word go on, for languages that write compounds as one word.
"""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from waypost.files.cells import words


def _any(choices: str) -> re.Pattern[str]:
    listed = (choice.strip().replace("*", r"\w*") for choice in choices.split(","))
    return re.compile(rf"\b(?:{'|'.join(listed)})\b")


def _keys(choices: str) -> tuple[str, ...]:
    return tuple(choices.split())


class Unit(NamedTuple):
    name: str
    quantity: str
    per_stored_unit: float  # 1000 for Wh, as kWh are stored.


_UNITS = [
    Unit(prefix + name, quantity, size)
    for name, quantity in (
        ("Wh", "energy"),
        ("W", "power"),
        ("var", "reactive_power"),
        ("VA", "apparent_power"),
    )
    for prefix, size in (("", 1000), ("k", 1), ("M", 0.001))
] + [Unit("V", "voltage", 1), Unit("kV", "voltage", 0.001), Unit("Hz", "frequency", 1)]
UNITS = {unit.name.lower(): unit for unit in _UNITS}
_SPELT_UNIT = re.compile(r"\b(?:(k)ilo|(m)ega)? ?watts?(?: ?(h)(?:ours?|eures?))?\b")
_SPLIT_UNIT = re.compile(r"\b(?:([km]) (?=wh?\b|va\b|var\b)|([km]?w) (?=h\b))")  # k Wh, kW·h
_FILE_EXPORT = re.compile(
    r"\b(?:csv|data|excel|file|report) export\b|\bexport(?:ed)?\W+(?:\d|(?:on|at|by|of|date)\b).*",
    re.IGNORECASE,
)
_SIGNED = re.compile(r"(?<![\w-])(?:[AP][+-]|[+-][AP])(?![\w-])")  # A+ and A-, as on meters.
_PLURAL = re.compile(r"wh(?:rs?|s)$")
_MILLI = re.compile(r"(?<![A-Za-z])m(Wh|W|V)(?![A-Za-z])")
_PRICE_OR_DENSITY = re.compile(r"[€$£°]|/ ?[kM]Wh|/ ?m[2²]", re.IGNORECASE)
_WITH_UNIT = re.compile(r"(.{0,60}\d) ?([kKM]?(?:[wW][hH]?|VA|var|V|Hz))")

TIME = _any(
    "*time, time*, date*, *date, *datum*, *zeit, zeit*, *tijd*, *tid, tid*, *aika*, hor[ae]*, "
    "heure*, hour*, uur, ora, dat[ao], fecha, giorno, day, dag, tag, jour, month, period*, ts, "
    "epoch, unix, utc, start*, from, von, van, fra, beginn*, debut, last changed, last updated, cas"
)
START = _any(
    "start*, *start, from, begin*, von, ab, van, fra, fran, debut, alku*, inicio, od, desde"
)
END = _any(
    "end, ende, end(?:date|time|datum|zeit*), ending, until, to, till?, bis, tot, eind*, fin, "
    "slut*, loppu*, do, hasta, horodate"  # Enedis stamps a step with its end.
)
HOUR = _any("hour*, hora, heure, uur, ora, stunde, timme, time, tunti, he")
UTC = re.compile(r"\b(?:utc|gmt)\b(?: ?([+-]\d\d?(?::\d\d)?))?", re.IGNORECASE)
CURRENT = _any("current, intensity, intensite, amps?, amperes?, strom, stroom, courant")
MEAN = _any("average, avg, mean, courbe de charge, lastgang, lastprofil, load profile, load curve")
TOTAL = _any("total*, totaal, sum, summe, gesamt*")
VALUE = _any(
    "values?, state, amount, quantity, valeur, valore?, wert, messwert, waarde, menge, maara, "
    "verdi, varde, kvantitet, maengde, mengde, readings?, units, delivered, received"
)

# Whole headers, as `name_key` gives them. A connection's number outlives a meter's, so it leads.
SHAPE_HEADERS = {
    "device": _keys(
        "device deviceid ean eancode codeean eancodeasn accesspointean mpan mpancore mpxn mprn "
        "nmi cups pod prm "
        "identifiantprm pdl zahlpunkt zaehlpunkt zahlpunktbezeichnung messlokation marktlokation "
        "meteringpoint meteringpointid malepunkt malepunktid malepunktsid anlaggningsid "
        "mittauspisteentunnus meter meterid metername meternumber meterno meternummer meterserial "
        "meterserialnumber serialnumber serial zahler zaehler zahlernummer compteur contador"
    ),
    "register": _keys(
        "register registre registername telwerk obis obiscode obiskennzahl channel kanal entityid "
        "entity statisticid sensor metric measurement field parameter variable"
    ),
    "type": _keys(
        "type typ readtype readingtype energytype direction flowdirection richting richtung "
        "energierichtung retning grandeurmetier product commodity"
    ),
    "tariff": _keys("tariff tarif tarief tariffperiod tou toubucket phase fase"),
    "unit": _keys(
        "unit units uom unitofmeasure unitofmeasurement einheit eenheid unite enhet enhed unidad "
        "unita yksikko yksikkotyyppi"
    ),
    "duration": _keys(
        "duration interval intervallength intervalseconds resolution resoluutio pas dauer"
    ),
}

_FOREIGN = _any(
    "gas*, gaz, water*, wasser*, m3, therms?, ccf, gj, k? ?var ?h, k? ?va ?h, "
    "costs?, kost*, *price*, "
    "prijs, *preis, prix, pris, charges, eur, gbp, usd, sek, nok, dkk, co2, *temperatu*, temp, "
    r"max*, (?<!\d )min, minimum, fund, lag, lead, react(?:ive)? energy, blindarbeit, battery, "
    "charged, discharged, minus, forecast, status, quality, flag, indicator, r[ie]$"
)
_QUANTITIES = (
    ("power_factor", _any("power ?factor, pf, cos ?phi, cos φ, leistungsfaktor")),
    ("reactive_power", _any("reactive*, blindleistung")),
    ("apparent_power", _any("apparent*, aprt, scheinleistung")),
    ("voltage", _any("volt*, spannung, spanning, tension, spenning")),
    ("frequency", _any("freq*")),
    ("energy", _any("energ*, volume?n?, *arbeit")),
    ("power", _any("power, *leistung, *vermogen, puissance, effekt, teho, poten[cz]*, demand")),
)
# Flow through the grid connection outranks what a house uses or its panels make.
_DIRECTIONS = (
    (
        "export",
        2,
        _any(
            "export*, exp, ae$, from customer, inje[ck]t*, feed ?in, fed, returned, return, ret, "
            "to grid, sold, *einspeis*, terug*, invoeding, gelvr, inmat*, innmat*, myynti, "
            r"immess*, vertid*, 2 (?:8|29) \d, 28[012]"
        ),
    ),
    (
        "import",
        2,
        _any(
            "import*, imp, ai$, to customer, offtake, from grid, grid consumption, purchased, "
            r"*bezug*, afname, levering, prelev*, soutir*, uttag, uttak, osto, "
            r"1 (?:8|29) \d, 18[012]"
        ),
    ),
    (
        "export",
        1,
        _any("produ[ck]*, prod, generat*, yield, pv, solar, *erzeug*, *ertrag, opwek*, tuotanto"),
    ),
    (
        "import",
        1,
        _any("consum*, consomm*, cons, usage, used, *verbrauch*, verbr*, forbru*, kulutus"),
    ),
)
_REGISTER = _any(
    r"*stand, *standen, register, index, cumul*, kumul*, counter, lifetime, odometer, [12] 8 \d, "
    r"meter reading, *stalling, *stallning, energy (?:im|ex)ported kwh"
)
_INTERVAL = _any(r"interval*, delta, [12] 29 \d, total act (?:ret )?energy")
_AMOUNT = _any(
    "consum*, consomm*, usage, *verbrauch*, verbruik, forbru*, kulutus, volume?n?, menge, "
    "maara, *bezug, afname, offtake"
)
_TARIFF = _any(
    r"(?:t|tariff?|tarief|rate|electricity|f) ?\d, [12] (?:8|29) [1-9], [12]8[12], "
    r"off ?peak, (?:on |mid )?peak, shoulder, day, night, dag, nacht, jour, nuit, natt?, "
    r"dal, piek, normaal, normal, laag*, hoog*, low, high, ht, nt, hochtarif, niedertarif, "
    r"hp, hc, heures pleines, heures creuses, tariff \w+"
)
_PHASE = _any(r"l[123], (?:phase|fase) ?[123abc], ^[abc](?= ), (?<= )[abc]$")
# Headers whose maker or standard fixes a unit that they leave out.
_IMPLIED_UNITS = (
    (_any("total act (?:ret )?energy"), "wh"),  # Shelly Pro
    (_any(r"[12] (?:8|29) \d, dutch users"), "kwh"),  # OBIS codes; DSMR-reader
)


@dataclass(frozen=True)
class Meaning:
    """What a name says about its numbers. Each field is empty where it says nothing."""

    is_foreign: bool = False  # Gas, money, a maximum: nothing that Waypost stores.
    quantity: str = ""
    unit: Unit | None = None
    implied_unit: Unit | None = None
    direction: str = ""
    rank: int = 0
    kind: str = ""  # "register", "interval", or "amount": probably, not surely, per interval.
    part: str = ""  # A tariff or a phase.


def plain(text: str) -> str:
    return " ".join(words(text[:300]))


def without_file_export(title: str) -> str:
    """A title without "exported on" and its like, which speak of the file and not of energy."""
    return _FILE_EXPORT.sub("", title[:300])


def find_unit(text: str) -> Unit | None:
    """The unit that the text names. The last wins: "V1 power (kW)"."""
    if milli := _MILLI.search(text):  # Told from mega by its case alone.
        base = UNITS[milli[1].lower()]
        return Unit(f"m{base.name}", base.quantity, base.per_stored_unit * 1000)
    spelt = _SPELT_UNIT.sub(lambda m: f"{m[1] or m[2] or ''}w{m[3] or ''}", plain(text))
    for _ in range(2):
        spelt = _SPLIT_UNIT.sub(lambda m: m[1] or m[2], spelt)
    names = (_PLURAL.sub("wh", word) for word in reversed(spelt.split()))
    return next((UNITS[name] for name in names if name in UNITS), None)


def split_amount(cell: str) -> tuple[str, str]:
    """The number and the unit of "1.5 kW"; any other cell comes back whole."""
    found = _WITH_UNIT.fullmatch(cell) if cell[-1:].isalpha() else None
    return (found[1], found[2]) if found else (cell, "")


@lru_cache(maxsize=4096)
def meaning_of(text: str) -> Meaning:
    name = plain(_SIGNED.sub(lambda found: " import " if "+" in found[0] else " export ", text))
    unit = find_unit(text)
    quantity = unit.quantity if unit else next((q for q, p in _QUANTITIES if p.search(name)), "")
    direction, rank = next(((d, r) for d, r, p in _DIRECTIONS if p.search(name)), ("", 0))
    kinds = (("interval", _INTERVAL), ("register", _REGISTER), ("amount", _AMOUNT))
    is_foreign = bool(_FOREIGN.search(name) or _PRICE_OR_DENSITY.search(text))
    return Meaning(
        is_foreign=is_foreign or (not quantity and (name.startswith("current") or "%" in text)),
        quantity=quantity,
        unit=unit,
        implied_unit=next((UNITS[u] for p, u in _IMPLIED_UNITS if p.search(name)), None),
        direction=direction,
        rank=rank,
        kind=next((kind for kind, pattern in kinds if pattern.search(name)), ""),
        part=" ".join(_TARIFF.findall(name) + _PHASE.findall(name)),
    )
