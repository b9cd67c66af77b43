"""waypost sites and waypost meters"""

from datetime import datetime
from typing import Any

import click

from waypost.cli.authors import Command, author_option
from waypost.cli.base import call, cli, json_option, show, tenant_option, with_target
from waypost.postgres.target import Target

active_option = click.option(
    "--active/--inactive",
    "is_active",
    default=None,
    help="An inactive meter is not reported as silent.",
)


def site_options(command: Command) -> Command:
    command = click.option("--municipality-id", type=click.IntRange(0, 2**31 - 1))(command)
    return click.option("--address")(tenant_option(command))


def meter_options(command: Command) -> Command:
    for option in (
        tenant_option,
        click.option(
            "--max-gap",
            metavar="INTERVAL",
            help='The longest normal time between readings, such as "25 hours".',
        ),
        click.option("--wraps-at-kwh", type=float, help="Where its registers return to zero."),
        click.option(
            "--max-power-kw",
            type=float,
            help="Readings that imply more are not counted. 0 removes the limit.",
        ),
        click.option(
            "--multiplier",
            type=float,
            help="A factor for power and energy, such as a transformer's ratio.",
        ),
        click.option(
            "--register",
            type=click.Choice(["cumulative", "net", "daily"]),
            help="A net register falls on export; a daily one restarts each day.",
        ),
        click.option(
            "--role",
            type=click.Choice(["grid", "load", "generation", "storage", ""]),
            metavar="ROLE",
            help='grid, load, generation or storage; "" for none.',
        ),
        click.option(
            "--parent", metavar="ID", help='The meter upstream of this sub-meter; "" for none.'
        ),
        click.option("--description"),
        click.option("--name", help="The name to show for it."),
    ):
        command = option(command)
    return command


@cli.group()
def sites() -> None:
    """Manage sites, which are the places that have meters."""


@sites.command("add")
@click.argument("site")
@click.option(
    "--time-zone", required=True, help="Such as Europe/Brussels. It sets the site's days."
)
@site_options
@with_target
def add_site(target: Target, site: str, **given: Any) -> None:
    """Add a site, unless it exists."""
    call(target, "metering.add_site", given | {"name": site}, "site")
    click.echo("Added.")


@sites.command("update")
@click.argument("site")
@click.option("--name", help="A new name.")
@click.option("--time-zone", help="Changing it recomputes the site's totals.")
@active_option
@site_options
@with_target
def update_site(target: Target, **given: Any) -> None:
    """Change a site."""
    call(target, "metering.update_site", given, "site")
    click.echo("Changed.")


@sites.command("list")
@tenant_option
@json_option
@with_target
def list_sites(target: Target, tenant: str, as_json: bool) -> None:
    """List the sites, with their current power and today's energy."""
    query = """
        select site, time_zone, is_active, devices, silent_devices, live_power_kw,
            kwh_imported_today, kwh_exported_today
        from metering.site_overview where tenant = %s order by site
    """
    show(target, query, tenant, as_json, 'No sites. "waypost sites add" makes one.')


@cli.group()
def meters() -> None:
    """Manage power meters, and show and correct their totals."""


@meters.command("add")
@click.argument("device")
@click.option("--site", required=True)
@meter_options
@with_target
def add_meter(target: Target, **given: Any) -> None:
    """Add a meter under the id that it sends with, and store any readings that waited for it."""
    call(target, "metering.add_device", given, "site")
    click.echo("Added.")


@meters.command("update")
@click.argument("device")
@click.option("--site", help="Move it, with all its history unless --since is given.")
@click.option(
    "--since", type=click.DateTime(["%Y-%m-%d"]), metavar="DATE", help="Its first day at that site."
)
@click.option("--reason", help="Why it moved from that day.")
@author_option
@click.option("--new-device", metavar="ID", help="The id that its rows carry from now on.")
@active_option
@meter_options
@with_target
def update_meter(target: Target, since: datetime | None, **given: Any) -> None:
    """Change a meter."""
    call(target, "metering.update_device", given | {"since": since and since.date()}, "site")
    click.echo("Changed.")


@meters.command("list")
@tenant_option
@json_option
@with_target
def list_meters(target: Target, tenant: str, as_json: bool) -> None:
    """List the meters, with their current power and today's energy."""
    query = """
        select device, site, last_measured_at, is_silent, live_power_kw, kwh_imported_today,
            kwh_exported_today
        from metering.device_overview where tenant = %s order by site, device
    """
    show(target, query, tenant, as_json, 'No meters. "waypost meters add" makes one.')


@meters.command("settings")
@tenant_option
@json_option
@with_target
def list_settings(target: Target, tenant: str, as_json: bool) -> None:
    """List each meter's power limit, multiplier and kind of register."""
    query = """
        select device, site, parent, role, register, multiplier, max_power_kw, wraps_at_kwh,
            max_gap, is_active
        from metering.devices where tenant = %s order by site, device
    """
    show(target, query, tenant, as_json, 'No meters. "waypost meters add" makes one.')


@meters.command("waiting")
@tenant_option
@json_option
@with_target
def list_waiting(target: Target, tenant: str, as_json: bool) -> None:
    """List devices that send readings but have not been added as meters."""
    query = """
        select device, row_count, first_received_at, last_received_at
        from metering.waiting where tenant = %s order by device
    """
    show(target, query, tenant, as_json, "No rows are waiting.")


@meters.command("discard-waiting")
@click.argument("device")
@tenant_option
@with_target
def discard_waiting(target: Target, **given: Any) -> None:
    """Delete the rows that wait for a meter that will never be added."""
    count = call(target, "metering.discard_waiting", given, "site")
    click.echo(f"Discarded {count} rows.")


@meters.command("compress")
@click.option("--older-than", metavar="INTERVAL", default="7 days", show_default=True)
@with_target
def compress(target: Target, **given: Any) -> None:
    """Compress all tenants' old readings now, as the worker does by itself."""
    count = call(target, "metering.compress", given)
    click.echo(f"Compressed {count} readings.")
