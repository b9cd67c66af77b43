"""waypost import prices"""

import json
from typing import Any

import click

from waypost.cli.base import import_group, tenant_option, with_target
from waypost.cli.import_options import dry_run_option, file_argument, file_options, time_zone_option
from waypost.cli.import_report import say
from waypost.files.options import ReadOptions
from waypost.postgres import database
from waypost.postgres.target import Target

_SET = """select metering.set_prices(
    %(tenant)s, %(series)s, %(currency)s, %(per)s, %(prices)s, %(minutes)s
)"""


@import_group.command("prices")
@file_argument
@click.option("--series", required=True, help="The name by which tariffs use them.")
@click.option("--currency", required=True, metavar="CODE", help="Such as EUR. Not cents.")
@click.option("--per", required=True, type=click.Choice(["kWh", "MWh"], case_sensitive=False))
@click.option("--minutes", type=click.IntRange(15, 46080), help="How long each price holds.")
@time_zone_option
@dry_run_option
@file_options
@tenant_option
@with_target
def command(
    target: Target,
    file: str,
    options: ReadOptions,
    time_zone: str | None,
    dry_run: bool,
    **given: Any,
) -> None:
    """Load a series of dynamic prices from CSV or xlsx, all or none. Safe to repeat.

    The columns are time, at which a price starts, and price. Without --minutes, until is one too.
    """
    from waypost.files.prices import read_prices

    description, prices = read_prices(file, options, time_zone)
    say(description)
    with target.connect("import", "site") as db, db.transaction(force_rollback=dry_run):
        count = database.value(db.execute(_SET, given | {"prices": json.dumps(prices)}))
    done = f"Prices: {count:,}"
    click.echo(f"Dry run, nothing was written. {done}" if dry_run else done)
