"""waypost routes"""

from typing import Any

import click

from waypost.cli.base import call, cli, json_option, print_rows, tenant_option, with_target
from waypost.postgres.target import Target


@cli.group()
def routes() -> None:
    """Manage subscriptions to MQTT topics other than the default ones."""


@routes.command("add")
@click.argument("pattern")
@click.argument("kind")
@click.option(
    "--device",
    default="{1}",
    show_default=True,
    help="The device's name, in which {1} is the first wildcard.",
)
@click.option("--mapping", help="The mapping to use, if the messages' format is not built in.")
@tenant_option
@with_target
def add_route(target: Target, **given: Any) -> None:
    """Subscribe to a topic filter, such as zebra/+/data, as reads, cameras or meters.

    Adding the same filter again replaces its route.
    """
    call(target, "core.add_route", given, "site")
    click.echo("Added. Listeners subscribe within seconds.")


@routes.command("list")
@json_option
@with_target
def list_routes(target: Target, as_json: bool) -> None:
    """List the routes of all tenants."""
    with target.connect("routes", "site") as db:
        rows = db.execute("select * from core.routes order by pattern").fetchall()
    print_rows(rows, as_json, empty="Only the default topics are in use.")


@routes.command("remove")
@click.argument("pattern")
@tenant_option
@with_target
def remove_route(target: Target, **given: Any) -> None:
    """Remove a route."""
    if not call(target, "core.remove_route", given, "site"):
        raise click.ClickException('There is no such route. See "waypost routes list".')
    click.echo("Removed.")
