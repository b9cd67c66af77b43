"""The fields of a manifest's line, and the names that files give them."""

from collections.abc import Iterable, Sequence
from typing import Any

from waypost.errors import WaypostError
from waypost.files import is_missing
from waypost.files.cells import one_line

MAX_BYTES = 32 << 20
MAX_LINES = 100_000
FORMATS = ("csv", "json", "xml", "obl", "obs")

# Fields as text, and for a bad line its "problem".
Line = dict[str, Any]

# The best name first. Case, spaces and punctuation do not matter.
NAMES = {
    field: [field, *names.split(", ")]
    for field, names in {
        "load": "load number, load nbr, load no, load manifest nbr, load id, shipment, "
        "shipment number",
        "oblpn": "ob lpn nbr, oblpn nbr, oblpn number, lpn, sscc, label, stack",
        "destination": "shipto facility code, dest facility code, ship to, dest, store, customer",
        "ship_at": "ship time, ship date time, ship timestamp, departure, departure time",
        "ship_date": "departure date",
        "baskets": "basket count, expected baskets, baskets expected",
        "status": "load status",
        "trailer": "trailer nbr, trailer number",
        "stacks": "stack count, total nbr of oblpns",
        "revision": "rev",
        "revised_at": "issued at, updated at, modified at, exported at",
    }.items()
}


def column_map(pairs: Sequence[tuple[str, str]], kind: str) -> dict[str, str]:
    """The entries of a column map that hold for one format. Later ones win."""
    chosen = {}
    for key, column in pairs:
        prefix, _, field = key.lower().rpartition(".")
        if field not in NAMES or prefix not in ("", *FORMATS) or not column:
            raise WaypostError(
                f"The column map cannot set {key[:60]!r} to {column[:60]!r}",
                f"Write FIELD=COLUMN or FORMAT.FIELD=COLUMN. The fields are {', '.join(NAMES)}; "
                f"the formats are {', '.join(FORMATS)}.",
            )
        if prefix in ("", kind):
            chosen[field] = column
    return chosen


def filled(values: dict[str, str]) -> Line:
    """The fields that hold something. A place may well be called NA."""
    return {
        field: one_line(text) if field == "destination" else text
        for field, text in values.items()
        if not is_missing(text) or (text == "NA" and field == "destination")
    }


def gather(lines: Iterable[Line]) -> list[Line]:
    found = []
    for line in lines:
        found.append(line)
        if len(found) > MAX_LINES:
            raise WaypostError(
                f"The manifest holds more than {MAX_LINES:,} lines",
                "Split it into smaller files, keeping each load in one file.",
            )
    return found


def cut_off(name: str, cause: str) -> WaypostError:
    return WaypostError(
        f"{name} is cut off or broken: {cause}", "Nothing was imported. Export it again."
    )
