"""What a person can say about a meter file."""

from collections.abc import Sequence
from dataclasses import dataclass

SHAPE_ROLES = ("time", "date", "start", "end", "duration", "device", "register", "tariff", "unit")
VALUE_ROLES = (
    "import",
    "export",
    "power",
    "reactive_power",
    "apparent_power",
    "power_factor",
    "voltage",
    "frequency",
)


@dataclass(frozen=True)
class MeterOptions:
    """Each field is a flag of `waypost import meters`; `None` means "find out"."""

    device: str | None = None
    time_zone: str | None = None
    units: Sequence[str] = ()
    values: str | None = None  # "register" or "interval"
    time_marks: str | None = None  # "start" or "end"
    interval: str | None = None
    where: Sequence[tuple[str, str]] = ()
    as_is: bool = False
    power: str | None = None  # "mean" or "samples"
