"""waypost tariffs"""

from collections.abc import Callable
from datetime import date
from typing import Any, LiteralString

import click

from waypost.cli.authors import Command
from waypost.cli.base import call, cli, json_option, print_rows, tenant_option, with_target
from waypost.cli.import_options import file_argument
from waypost.errors import WaypostError
from waypost.files.options import ReadOptions
from waypost.postgres.target import Target

_MOST_BYTES = 1 << 20


def day_option(name: str, help: str, required: bool = False) -> Callable[[Command], Command]:
    return click.option(
        name,
        metavar="DATE",
        type=click.DateTime(["%Y-%m-%d"]),
        callback=lambda _, __, moment: moment and moment.date(),
        required=required,
        help=help,
    )


site_option = click.option("--site", help="A site's name.")
device_option = click.option("--device", help="A meter's id.")


def fetch(target: Target, query: LiteralString, given: dict[str, Any]) -> list[dict[str, Any]]:
    """The rows of a query, for a tenant that exists."""
    with target.connect("tariffs") as db:
        if not db.execute("select 1 from core.tenants where tenant = %(tenant)s", given).fetchone():
            raise WaypostError(f"there is no tenant {given['tenant']!r}", "Check --tenant.")
        return db.execute(query, given).fetchall()


@cli.group()
def tariffs() -> None:
    """Manage tariffs, and assign them to sites and meters."""


@tariffs.command("set")
@click.argument("tariff")
@file_argument
@day_option("--since", "The first day of these terms.", required=True)
@tenant_option
@with_target
def set_tariff(target: Target, file: str, **given: Any) -> None:
    """Set a tariff's terms from a JSON file. Terms of the same day are replaced.

    \b
    The simplest possible file:
      {"currency": "EUR", "charges": [{"name": "Energy", "kind": "energy", "price": 0.25}]}
    """
    from waypost.files import open_source, open_text

    with open_source(file, ReadOptions(max_bytes=_MOST_BYTES)) as source, open_text(source) as text:
        given["terms"] = text.read()
    query = """select metering.set_tariff(
        %(tenant)s, %(tariff)s, %(since)s, metering._parse_terms(%(terms)s)
    )"""
    with target.connect("tariffs", "site") as db:
        db.execute(query, given)
    click.echo(f"Set, from {given['since']}.")


@tariffs.command("list")
@tenant_option
@json_option
@with_target
def list_tariffs(target: Target, as_json: bool, **given: Any) -> None:
    """List the tariffs, with the dates on which their terms apply."""
    query = """
        select tariff, since, until, currency, terms ->> 'description' as description
        from metering.tariffs where tenant = %(tenant)s order by tariff, since
    """
    print_rows(fetch(target, query, given), as_json, 'No tariffs. "waypost tariffs set" makes one.')


@tariffs.command("show")
@click.argument("tariff")
@day_option("--on", "A day. By default, the latest terms.")
@tenant_option
@with_target
def show_tariff(target: Target, on: date | None, **given: Any) -> None:
    """Print a tariff's terms, as a file for "waypost tariffs set"."""
    query = """
        select jsonb_pretty(terms) as terms from metering.tariffs
        where tenant = %(tenant)s and tariff = %(tariff)s and since <= %(on)s
        order by since desc limit 1
    """
    if not (found := fetch(target, query, given | {"on": on or date.max})):
        raise WaypostError("there are no such terms", 'See "waypost tariffs list".')
    click.echo(found[0]["terms"])


@tariffs.command("remove")
@click.argument("tariff")
@day_option("--since", "Remove only the terms that start on this day.")
@tenant_option
@with_target
def remove_tariff(target: Target, **given: Any) -> None:
    """Remove a tariff that no assignment needs."""
    call(target, "metering.remove_tariff", given, "site")
    click.echo("Removed.")


@tariffs.command("assign")
@click.argument("tariff")
@site_option
@device_option
@day_option("--since", "By default, that of the latest assignment, or the tariff's first day.")
@day_option("--until", "The first day without the tariff.")
@click.option(
    "--billing-day",
    type=click.IntRange(1, 31),
    help="The day of the month on which each bill starts.",
)
@tenant_option
@with_target
def assign_tariff(target: Target, **given: Any) -> None:
    """Bill a site or a meter by a tariff."""
    since = call(target, "metering.assign_tariff", given, "site")
    click.echo(f"Assigned, from {since}.")


@tariffs.command("unassign")
@site_option
@device_option
@day_option("--since", "The day on which the assignment starts.", required=True)
@tenant_option
@with_target
def unassign_tariff(target: Target, **given: Any) -> None:
    """Delete an assignment and its bills. To end one instead, assign it with --until."""
    call(target, "metering.unassign_tariff", given, "site")
    click.echo("Unassigned.")


@tariffs.command("assignments")
@tenant_option
@json_option
@with_target
def list_assignments(target: Target, as_json: bool, **given: Any) -> None:
    """List which tariff applies to each site and meter."""
    query = """
        select site, device, tariff, since, until, billing_day from metering.tariff_assignments
        where tenant = %(tenant)s order by site, device nulls first, since
    """
    print_rows(fetch(target, query, given), as_json, 'None. "waypost tariffs assign" makes one.')


@tariffs.command("series")
@tenant_option
@json_option
@with_target
def list_series(target: Target, as_json: bool, **given: Any) -> None:
    """List the series of dynamic prices, and the period that each covers."""
    query = """
        select series, currency, first_utc_day, last_utc_day, quarters from metering.price_series
        where tenant = %(tenant)s order by series
    """
    print_rows(fetch(target, query, given), as_json, 'None. "waypost import prices" makes one.')
