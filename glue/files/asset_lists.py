"""The names and types of assets, from a table."""

from dataclasses import dataclass, replace
from operator import attrgetter

from waypost.errors import WaypostError
from waypost.files.cells import BadValue
from waypost.files.contradictions import mark_contradictions
from waypost.files.limits import MAX_MAP_BYTES
from waypost.files.options import ReadOptions
from waypost.files.source import Input
from waypost.files.table import Column, Row, open_table
from waypost.files.tag_events import plain_epc

COLUMNS = (
    Column("epc", "epc hex", "tag id", "tag", "rfid", "rfid tag", "tag epc", required=True),
    Column("name", "asset name", "asset", "label", "description"),
    Column("type", "asset type", "kind", "category"),
)


@dataclass
class Asset:
    """One row. With a `problem`, it is to be reported and not applied."""

    line: int
    epc: str
    name: str | None
    type: str | None
    problem: str


def read_assets(file: Input, reading: ReadOptions) -> tuple[list[str], list[Asset]]:
    """How the file was read, and its rows."""
    with open_table(file, COLUMNS, replace(reading, max_bytes=MAX_MAP_BYTES)) as table:
        if table.positions.keys() == {"epc"}:
            raise WaypostError(
                "the file has no column for a name or a type",
                "Call a column name or type, or give --column name=HEADER.",
            )
        description, assets = table.describe(), [_asset(row) for row in table]
    mark_contradictions(assets, "EPC", name=attrgetter("epc"), type=attrgetter("epc"))
    return description, assets


def _asset(row: Row) -> Asset:
    asset = Asset(row.line, "", row["name"] or None, row["type"] or None, row.problem)
    try:
        asset.epc = plain_epc(row["epc"]).upper()
    except BadValue as error:
        asset.problem = asset.problem or error.message
    return asset
