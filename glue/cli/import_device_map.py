"""waypost import device-map"""

from typing import TYPE_CHECKING

import click
import psycopg

from waypost.cli.base import import_group, tenant_option, with_target
from waypost.cli.import_options import (
    dry_run_option,
    file_argument,
    file_options,
    strict_option,
    time_zone_option,
)
from waypost.cli.import_report import fail_for_bad_rows, say, set_aside
from waypost.errors import WaypostError
from waypost.files.options import ReadOptions
from waypost.postgres import database
from waypost.postgres.target import Target

if TYPE_CHECKING:
    from waypost.files.device_map import Placement

_MAP = """
    select tracking.map_device(
        %(tenant)s, %(device)s, %(location)s, antenna => %(antenna)s::integer,
        min_rssi => %(min_rssi)s::double precision, since => %(since)s::timestamptz
    )
"""


@import_group.command("device-map")
@file_argument
@time_zone_option
@dry_run_option
@strict_option
@file_options
@tenant_option
@with_target
def command(
    target: Target,
    tenant: str,
    file: str,
    options: ReadOptions,
    time_zone: str | None,
    dry_run: bool,
) -> None:
    """Place readers and antennas at locations, from CSV, xlsx or JSON. Safe to repeat.

    The columns are device and location, and optionally antenna, min_rssi and since.
    Devices that the file leaves out stay as they are.
    """
    from waypost.files.device_map import read_device_map

    description, placements = read_device_map(file, options, time_zone)
    say(description)
    if not placements:
        raise WaypostError("the file gives no device a location", "Give it a row for each one.")
    with target.connect("import") as db, db.transaction(force_rollback=dry_run):
        for placement in placements:
            placement.problem = placement.problem or _apply(db, tenant, placement)
    bad = [placement for placement in placements if placement.problem]
    problems = (f"line {p.line}{f' ({p.device[:60]})' * bool(p.device)}: {p.problem}" for p in bad)
    set_aside(problems, most=None)
    done = f"Rows: {len(placements) - len(bad):,} mapped, {len(bad):,} refused"
    click.echo(f"Dry run, nothing was written. {done}" if dry_run else done)
    fail_for_bad_rows(len(bad), len(placements) - len(bad), kept=False)


def _apply(db: database.Connection, tenant: str, placement: "Placement") -> str:
    """Why the database refuses the row, if it does."""
    try:
        with db.transaction():
            db.execute(_MAP, {"tenant": tenant, **vars(placement)})
    except psycopg.Error as error:
        if error.sqlstate != "WP400" and not isinstance(error, psycopg.DataError):
            raise
        return database.describe(error)
    return ""
