"""Green Button, the Atom feed of North American utilities (NAESB's ESPI standard)."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import timedelta
from decimal import Decimal
from typing import Any
from xml.sax import SAXException
from xml.sax.handler import ContentHandler

from defusedxml import DefusedXmlException
from defusedxml.expatreader import DefusedExpatParser

from waypost.errors import WaypostError
from waypost.files.cells import Stored
from waypost.files.grid import Line
from waypost.files.limits import MAX_CHANNELS, MIB
from waypost.files.meters.stage import EPOCH
from waypost.files.meters.vocabulary import Meaning
from waypost.files.source import Source
from waypost.files.text import open_text

# The codes of a ReadingType.
_UNITS = {"72": "Wh", "38": "W"}
_FLOWS = {"1": ("forward", "import", 2), "19": ("reverse", "export", 2), "4": ("net", "import", 1)}
_KINDS = {"4": "interval", "1": "register", "3": "register", "9": "register"}
_ELECTRICITY = ("0", "1", "2")
_EXTREMES = ("8", "9")  # Of dataQualifier: a maximum or a minimum.
_RESOURCES = ("UsagePoint", "MeterReading", "ReadingType")
_NUMBER = re.compile(r"[+-]?\d{1,18}(?:\.\d{1,18})?", re.ASCII)
_MAX_DEPTH = 32


def is_green_button(opening: str) -> bool:
    is_feed = re.search(r"<(?:\w+:)?(?:feed|entry)\b", opening) and "<html" not in opening.lower()
    return bool(opening.startswith("<") and is_feed and "naesb.org/espi" in opening)


@dataclass
class _Entry:
    """An entry of the feed. Links tie a block of readings to its type and its meter."""

    kind: str = ""
    links: dict[str, list[str]] = field(default_factory=dict)
    fields: dict[str, str] = field(default_factory=dict)

    def link(self, relation: str) -> str:
        return self.links.get(relation, [""])[0]

    def owns(self, other: "_Entry") -> bool:
        below = (other.link(relation) + "/" for relation in ("self", "up"))
        is_above = self.link("self") and any(a.startswith(self.link("self") + "/") for a in below)
        related = self.links.get("related", [])
        return bool(is_above or other.link("self") in related or other.link("up") in related)


class _Handler(ContentHandler):
    """Collects the feed's resources, and its readings for the caller to take away."""

    def __init__(self, parser: Any) -> None:
        super().__init__()
        self.resources: list[_Entry] = []
        self.readings: list[tuple[int, _Entry, dict[str, str]]] = []
        self._parser, self._entry, self._text, self._depth = parser, _Entry(), "", 0
        self._reading: dict[str, str] | None = None

    def startElement(self, name: str, attrs: Any) -> None:
        name, self._text, self._depth = name.rpartition(":")[2], "", self._depth + 1
        if self._depth > _MAX_DEPTH or len(self.resources) > 3 * MAX_CHANNELS:
            raise WaypostError("The feed is too deep, or has too many meters", "Export less of it.")
        if name == "entry":
            self._entry = _Entry()
        elif name == "link":
            self._entry.links.setdefault(attrs.get("rel", ""), []).append(attrs.get("href", ""))
        elif name == "IntervalReading":
            self._reading = {}
        elif name in _RESOURCES and not self._entry.kind:
            self._entry.kind = name
            self.resources.append(self._entry)

    def characters(self, content: str) -> None:
        self._text = (self._text + content).lstrip()[:100]

    def endElement(self, name: str) -> None:
        name, self._depth = name.rpartition(":")[2], self._depth - 1
        if name == "IntervalReading" and self._reading is not None:
            self.readings.append((self._parser.getLineNumber(), self._entry, self._reading))
            self._reading = None
        elif self._text and (self._reading is not None or self._entry.kind):
            fields = self._entry.fields if self._reading is None else self._reading
            fields.setdefault(name, self._text.strip())
        self._text = ""


@dataclass
class GreenButton:
    """Gives a line for each reading: meter, register, start, seconds, value and unit."""

    source: Source
    encoding: str | None
    meanings: dict[str, Meaning] = field(default_factory=dict)
    _resources: list[_Entry] = field(default_factory=list)

    def __iter__(self) -> Iterator[Line]:
        # Entries come in any order, and links may follow the content, so they are read first.
        blocks: list[_Entry] = []
        for _, entry, _ in self._readings():
            if not blocks or entry is not blocks[-1]:
                blocks.append(entry)
        channels = map(self._channel, blocks)
        block, channel = None, ("", "", {"": ""})
        for number, entry, reading in self._readings():
            if entry is not block:
                block, channel = entry, next(channels)
            yield _line(number, *channel, reading)

    def _readings(self) -> Iterator[tuple[int, _Entry, dict[str, str]]]:
        parser = DefusedExpatParser()
        parser.setContentHandler(handler := _Handler(parser))
        try:
            with open_text(self.source, self.encoding) as text:
                parser.feed(text.read(1024).lstrip())
                while chunk := text.read(MIB):
                    parser.feed(chunk)
                    yield from handler.readings
                    handler.readings.clear()
                parser.close()
        except (SAXException, DefusedXmlException) as error:
            raise WaypostError(
                f"{self.source.name} is cut off, broken, or declares XML entities ({error})",
                "Download it again.",
            ) from error
        yield from handler.readings
        self._resources = handler.resources

    def _owner(self, kind: str, entry: _Entry | None) -> _Entry | None:
        """The resource of a kind that the entry is linked with, or else the only one."""
        every = [each for each in self._resources if each.kind == kind]
        linked = [each for each in every if entry and (each.owns(entry) or entry.owns(each))]
        return next(iter(linked or every * (len(every) == 1)), None)

    def _channel(self, block: _Entry) -> tuple[str, str, dict[str, str]]:
        """The block's meter, the name of its register, and its ReadingType."""
        reading = self._owner("MeterReading", block)
        if not (reading_type := self._owner("ReadingType", reading)):
            raise WaypostError(
                f"{self.source.name} does not link its readings to a ReadingType, with their unit",
                "Download the whole feed.",
            )
        codes, point = reading_type.fields, self._owner("UsagePoint", reading or block)
        name, direction, rank = _FLOWS.get(codes.get("flowDirection", ""), ("energy", "", 0))
        kind = _KINDS.get(codes.get("accumulationBehaviour", ""), "")
        tiers = [key for key in ("tou", "consumptionTier") if codes.get(key, "0") != "0"]
        part = " ".join(f"{key} {codes[key]}" for key in tiers)
        meaning = Meaning(direction=direction, rank=rank, kind=kind, part=part)
        name = " ".join(filter(None, (name, kind * (kind == "register"), part)))
        if not (
            _is_electric(point)
            and codes.get("commodity", "0") in _ELECTRICITY
            and codes.get("uom") in _UNITS
            and codes.get("dataQualifier") not in _EXTREMES
        ):
            name = f"commodity {codes.get('commodity', 0)}, unit {codes.get('uom', 0)}"
            meaning = Meaning(is_foreign=True)
        self.meanings[name] = meaning
        points = [each for each in self._resources if each.kind == "UsagePoint"]
        is_one_of_several = point and sum(map(_is_electric, points)) > 1
        meter = point.link("self").rpartition("/")[2] if point and is_one_of_several else ""
        return meter, name, codes


def _is_electric(point: _Entry | None) -> bool:
    return not point or point.fields.get("kind", "0") == "0"


def _line(
    number: int, meter: str, register: str, codes: dict[str, str], reading: dict[str, str]
) -> Line:
    start, value = reading.get("start", ""), reading.get("value", "")
    seconds = reading.get("duration", codes.get("intervalLength", ""))
    power = codes.get("powerOfTenMultiplier", "0")
    if re.fullmatch(r"\d{1,10}", start, re.ASCII):
        start = (EPOCH + timedelta(seconds=int(start))).isoformat()
    cells = [meter, register, start, seconds, value, _UNITS.get(codes.get("uom", ""), "")]
    if value and not (_NUMBER.fullmatch(value) and re.fullmatch(r"-?\d\d?", power, re.ASCII)):
        return Line(number, cells, "its value or its power of ten is not a number")
    cells[4] = Stored(f"{Decimal(value).scaleb(int(power)):f}" if value else "")
    return Line(number, cells)
