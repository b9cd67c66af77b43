"""A series of dynamic prices, from a table."""

from dataclasses import replace

from waypost.errors import WaypostError
from waypost.files.cells import BadValue
from waypost.files.options import ReadOptions
from waypost.files.source import Input
from waypost.files.table import Column, open_table
from waypost.files.times import TimeSurvey, is_time
from waypost.files.zones import LocalClock, find_zone

_MOST_BYTES = 32 << 20
_COLUMNS = (
    Column("time", "timestamp", "datetime", "start", "from", "valid from", "mtu", required=True),
    Column("price", "day-ahead price", "spot price", required=True),
    Column("until", "end", "to", "valid to"),
)


def _start(cell: str) -> str:
    """A market may give the whole span in one cell, as "start - end"."""
    start, _, end = cell.partition(" - ")
    return start if is_time(end) else cell


def read_prices(
    file: Input, reading: ReadOptions, time_zone: str | None
) -> tuple[list[str], list[dict[str, object]]]:
    """How the file was read, and its rows as metering.set_prices takes them."""
    zone = find_zone(time_zone) if time_zone else None
    starts, ends = LocalClock(zone), LocalClock(zone, marks_ends=True)
    prices: list[dict[str, object]] = []
    with open_table(file, _COLUMNS, replace(reading, max_bytes=_MOST_BYTES)) as table:
        numbers, survey = table.numbers("price"), TimeSurvey()
        for row in table:
            survey.see(row.line, _start(row["time"]))
        times = survey.settle(reading.date_order, is_series=True)
        for row in table:
            try:
                if row.problem:
                    raise BadValue(row.problem)
                if (price := numbers.parse(row["price"])) is None:
                    continue
                span = {"time": starts.resolve(times.parse(_start(row["time"]))).isoformat()}
                if row["until"]:
                    span["until"] = ends.resolve(times.parse(row["until"])).isoformat()
            except BadValue as error:
                raise WaypostError(
                    f"line {row.line}: {error.message}",
                    "Correct that line. No price has been loaded.",
                ) from None
            prices.append({**span, "price": price})
        return table.describe(), prices
