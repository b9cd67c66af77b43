"""waypost import beacons"""

from collections import Counter
from collections.abc import Callable
from itertools import islice

import click
from psycopg.types.json import Jsonb

from waypost.cli.base import import_group, plain, tenant_option, with_target
from waypost.cli.import_options import file_options, strict_option
from waypost.cli.import_report import fail_for_bad_rows, naming_refused_lines
from waypost.files import BadValue, Column, NumberFormat, ReadOptions, Row, open_table
from waypost.files.cells import one_line
from waypost.postgres import database
from waypost.postgres.target import Target

_BATCH = 1000
_ADDRESS = [Column("major", "BeaconMajor"), Column("minor", "BeaconMinor")]
_COLUMNS = {
    "shards": [
        Column("uuid", "ShardUUID", required=True),
        Column("shard_id", "ID"),
        Column("max_businesses"),
        Column("is_active", "Active"),
    ],
    "businesses": [
        Column("business_id", "ID", required=True),
        Column("name", "BusinessName"),
        Column("shard_uuid", "BeaconShardUUID", "UUID"),
        Column("shard_id", "BeaconShardID"),
        Column("major", "BeaconMajor"),
    ],
    "service-points": [
        Column("business_id", required=True),
        Column("service_point_id", "ID", required=True),
        Column("name", "ServicePointName"),
        Column("minor", "BeaconMinor"),
    ],
    "hardware": [
        Column("hardware_id", "MAC", required=True),
        Column("shard_uuid", "UUID"),
        *_ADDRESS,
        Column("interval_ms", "AdvertisingInterval"),
        *map(
            Column, ("business_id", "service_point_id", "status", "tx_power", "model", "firmware")
        ),
    ],
    "legacy-beacons": [
        Column("uuid", required=True),
        Column("business_id", required=True),
        Column("service_point_id"),
        *_ADDRESS,
        Column("hardware_id", "MAC"),
    ],
}
_CODES = ("uuid", "shard_uuid", "is_active", "hardware_id", "status", "model", "firmware")
# Every other column holds whole numbers.
_READERS: dict[str, Callable[[str], object]] = {"name": one_line} | dict.fromkeys(_CODES, str)


@import_group.command("beacons")
@click.argument("kind", type=click.Choice(list(_COLUMNS)))
@click.argument("file", type=click.Path(dir_okay=False, allow_dash=True))
@click.option("--allocate", is_flag=True, help="Give an address to each row that has none.")
@strict_option
@tenant_option
@file_options
@with_target
def import_beacons(
    target: Target, kind: str, file: str, allocate: bool, tenant: str, options: ReadOptions
) -> None:
    """Import an existing deployment's table with its addresses unchanged.

    Import the kinds in the order listed. Importing a file again changes nothing.
    """
    totals: Counter[str] = Counter()
    with open_table(file, _COLUMNS[kind], options) as table, target.connect("import") as db:
        for line in table.describe():
            click.echo(plain(line), err=True)
        numbers = table.whole_numbers(*table.positions.keys() - _READERS.keys())
        rows = (_as_json(row, numbers) for row in table)
        with naming_refused_lines(db, tenant, "beacon.import", err=True):
            while batch := list(islice(rows, _BATCH)):
                query = "select * from beacon.import_rows(%s, %s, %s, %s)"
                arguments = [tenant, kind.replace("-", "_"), Jsonb(batch), allocate]
                totals.update(database.one(db.execute(query, arguments)))
    click.echo(
        f"{totals['accepted']} imported, {totals['duplicates']} already there, "
        f"{totals['rejected']} rejected."
    )
    fail_for_bad_rows(totals["rejected"], totals["accepted"] + totals["duplicates"])


def _as_json(row: Row, numbers: NumberFormat) -> dict[str, object]:
    try:
        if row.problem:
            raise BadValue(row.problem)
        cells = row.values().items()
        values = {name: _READERS.get(name, numbers.whole)(text) for name, text in cells}
    except BadValue as error:
        values = {**row.record(), "_unreadable": error.message}
    return values | {"_line": row.line}
