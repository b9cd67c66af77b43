"""A form's field: how it is shown, and how what was typed into it is read."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from datetime import date, datetime, timedelta
from typing import Any, Literal

from litestar.datastructures import FormMultiDict, UploadFile

from waypost.api.console.formats import words
from waypost.errors import WaypostError
from waypost.files.zones import find_zone

Kind = Literal[
    "text", "password", "url", "color", "lines", "choice", "tick", "file",
    "integer", "integers", "number", "date", "time", "duration",
]  # fmt: skip

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}
_SPAN = re.compile(rf"(\d{{1,9}}(?:\.\d{{1,6}})?) *({'|'.join(_SECONDS)})s? *", re.ASCII)


@dataclass(frozen=True)
class Field:
    """`name` is that of the SQL function's argument.

    An `optional` field that is left empty gives `blank`. `choices` are values, or values with
    their words; the page may give them in its place. A field that `confirms` another must repeat
    its value. An `advanced` one is folded away.
    """

    name: str
    label: str = ""
    kind: Kind = "text"
    _: KW_ONLY
    help: str = ""
    optional: bool = False
    hidden: bool = False
    advanced: bool = False
    default: object = None
    blank: object = None
    choices: Sequence[str] | Mapping[str, str] = ()
    confirms: str = ""
    attributes: Mapping[str, object] = field(default_factory=dict)

    @property
    def title(self) -> str:
        return self.label or words(self.name)

    @property
    def options(self) -> Mapping[str, str]:
        if isinstance(self.choices, Mapping):
            return self.choices
        return {value: words(value) for value in self.choices}

    def shown(self, values: Mapping[str, Any]) -> str:
        """The text that the control starts with, which reads back as the same value."""
        value = values.get(self.name, self.default)
        if value is None or value is False or self.kind in ("password", "file"):
            return ""
        if isinstance(value, timedelta):
            if not value:
                return ""
            seconds = value.total_seconds()
            unit = next((u for u in ("day", "hour", "minute") if not seconds % _SECONDS[u]), None)
            count = seconds / _SECONDS[unit or "second"]
            return f"{count:.15g} {unit or 'second'}{'s' * (count != 1)}"
        if isinstance(value, float):
            return repr(value).removesuffix(".0")
        return value.isoformat() if isinstance(value, date) else str(value)

    def read(self, posted: FormMultiDict) -> Any:
        value = posted.get(self.name, "")
        if self.kind == "tick":
            return bool(value)
        if isinstance(value, UploadFile) != (self.kind == "file"):
            value = ""
        elif self.kind == "file":
            return value
        if not (self.hidden or self.kind in ("password", "lines", "choice")):
            value = value.strip()
        if not value and self.optional:
            return self.blank
        if not value:
            raise WaypostError(f'"{self.title}" is empty', "Fill it in.")
        try:
            return self._parse(value, posted)
        except (ValueError, OverflowError):
            raise WaypostError(
                f'"{self.title}" cannot be "{value[:50]}"', _HINTS.get(self.kind, "Check it.")
            ) from None

    def _parse(self, text: str, posted: FormMultiDict) -> Any:
        if "\0" in text or (self.choices and text not in self.choices):
            raise ValueError
        if self.kind == "time":
            return _moment(datetime.fromisoformat(text), str(posted.get(ZONE.name, "")).strip())
        if self.kind == "integers":
            return [int(str(each)) for each in posted.getall(self.name)]
        return _PARSERS.get(self.kind, str)(text)


def hidden(name: str, kind: Kind = "text", optional: bool = False) -> Field:
    """What a form acts on, which the page gives."""
    return Field(name, kind=kind, hidden=True, optional=optional)


def confirmation(of: str) -> Field:
    """For what cannot be undone."""
    return Field("typed", "Confirmation", confirms=of, attributes={"autocomplete": "off"})


REASON = Field("reason", help="It is recorded with your name.", attributes={"maxlength": 1000})
# Each form that takes a time gets this. The script fills it with the browser's zone.
ZONE = Field(
    "zone",
    "Time zone of these times",
    help="A name such as Europe/Brussels, or an offset such as +01:00.",
    default="UTC",
)


def _moment(typed: datetime, zone: str) -> datetime:
    if typed.tzinfo:
        return typed
    if not zone:
        raise WaypostError("the time zone is missing", "Say in which zone the times are.")
    first, second = (typed.replace(tzinfo=find_zone(zone), fold=fold) for fold in (0, 1))
    if first.utcoffset() != second.utcoffset():
        raise WaypostError(
            f"the clocks of {zone} change around {typed:%Y-%m-%d %H:%M}, so that time is "
            "repeated or skipped",
            f"Give the offset that you mean as the time zone: {first:%z} or {second:%z}.",
        )
    return first


def _duration(text: str) -> timedelta:
    """A sign holds for the whole. A bare number is refused, since its unit would be a guess."""
    spans = re.sub("^[-+] *", "", text.lower())
    if not spans or _SPAN.sub("", spans):
        raise ValueError
    seconds = sum(float(count) * _SECONDS[unit] for count, unit in _SPAN.findall(spans))
    return timedelta(seconds=-seconds if text.startswith("-") else seconds)


def _matching(pattern: str) -> Callable[[str], str]:
    """Numbers stay text, which PostgreSQL reads as the argument's type without rounding."""

    def checked(text: str) -> str:
        if not re.fullmatch(pattern, text, re.ASCII):
            raise ValueError
        return text

    return checked


_PARSERS: dict[Kind, Callable[[str], object]] = {
    "integer": _matching(r"-?\d{1,19}"),
    "number": _matching(r"-?(\d{1,30}(\.\d{1,30})?|\.\d{1,30})([eE][-+]?\d\d?)?"),
    "date": date.fromisoformat,
    "duration": _duration,
}
_HINTS: dict[Kind, str] = {
    "choice": "Choose one from the list.",
    "integer": "Give a whole number.",
    "number": "Give a number, with a point before any decimals.",
    "date": "Give a day, such as 2026-03-01.",
    "time": "Give a day and a time, such as 2026-03-01 14:30.",
    "duration": "Give a number and its unit, such as 20 minutes or 1 hour 30 minutes.",
}
