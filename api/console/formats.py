"""Values as people read them. A missing one is a dash."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any

from markupsafe import Markup

DASH = "–"

_TONES = {
    "good": "ok idle working returned verified active landed pushing up",
    "info": "shipped packed assigned admin acknowledged retrying new partly_returned",
    "warn": "warning open quiet silent unmapped unknown low_battery unverified never_heard "
    "inferred written_off partial throttled uncalibrated",
    "bad": "error offline stuck dead mismatch presumed_lost failed failing unauthorized "
    "rejected impostor critical",
}
_TONE_OF = {state: tone for tone, states in _TONES.items() for state in states.split()}


def number(value: float | None, digits: int | None = None) -> str:
    """Without `digits`, a fraction keeps three figures or so."""
    if value is None:
        return DASH
    if digits is None:
        size = abs(value)
        digits = 0 if isinstance(value, int) or size >= 100 or not size else 1 if size >= 10 else 2
    return f"{value:,.{digits}f}"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(span: timedelta | None) -> str:
    if span is None:
        return DASH
    minutes, seconds = divmod(round(abs(span.total_seconds())), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    if days:
        return f"{days} d {hours} h" if hours and days < 10 else f"{days} d"
    if hours:
        return f"{hours} h {minutes} min" if minutes else f"{hours} h"
    return f"{minutes} min" if minutes else f"{seconds} s"


def moment(value: datetime | None, seconds: bool = False) -> str:
    """In UTC; the console's script rewrites it in the browser's zone."""
    if value is None:
        return DASH
    utc = value.astimezone(UTC)
    return Markup('<time datetime="{}" data-local="{}">{} UTC</time>').format(
        utc.isoformat(timespec="seconds"),
        "exact" if seconds else "brief",
        f"{utc:%Y-%m-%d %H:%M:%S}",
    )


def ago(value: datetime | None, otherwise: str = "Never") -> str:
    if value is None:
        return otherwise
    span = datetime.now(UTC) - value
    words = f"{duration(span)} ago" if span > timedelta(0) else f"in {duration(span)}"
    return Markup('<time datetime="{}">{}</time>').format(
        value.isoformat(timespec="seconds"), "Just now" if abs(span.total_seconds()) < 5 else words
    )


def words(code: str) -> str:
    return "OK" if code == "ok" else code.replace("_", " ").capitalize()


def sentence(text: str) -> str:
    """A name such as iot.tag_reads keeps its case."""
    first = text[:1].upper() if text.partition(" ")[0].isalpha() else text[:1]
    return f"{first}{text[1:].rstrip('.')}."


def offset(span: timedelta) -> str:
    return f"{'−' if span < timedelta(0) else '+'}{duration(span)}"


def badge(state: str) -> Markup:
    return Markup('<span class="badge {}">{}</span>').format(_TONE_OF.get(state, ""), words(state))


def dash(value: object) -> object:
    return DASH if value in (None, "") else value


FILTERS: dict[str, Callable[..., Any]] = {
    each.__name__: each
    for each in (number, plural, duration, offset, moment, ago, words, sentence, badge, dash)
}
