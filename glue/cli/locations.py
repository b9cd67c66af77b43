"""waypost locations"""

from typing import Any

import click

from waypost.cli.base import call, cli, json_option, show, tenant_option, with_target
from waypost.cli.tracking import record, word_options
from waypost.postgres.target import Target


@cli.group()
def locations() -> None:
    """Manage the locations of readers. "waypost readers map" creates one."""


@locations.command("list")
@tenant_option
@json_option
@with_target
def list_locations(target: Target, tenant: str, as_json: bool) -> None:
    """List the locations, with their roles and their stock."""
    query = """
        select location, role, assets
        from tracking.stock left join tracking.location_roles using (tenant, location)
        where tenant = %s order by location
    """
    show(target, query, tenant, as_json, 'No locations. "waypost readers map" makes one.', "site")


@locations.command("role")
@click.argument("location")
@click.argument("role", type=click.Choice(["packing", "shipping", "returns", "outside", "none"]))
@tenant_option
@with_target
def set_role(target: Target, role: str, **given: Any) -> None:
    """Set a location's role in shipments, such as a shipping or returns door."""
    given["role"] = None if role == "none" else role
    call(target, "tracking.set_location_role", given, "site")
    click.echo("Set.")


@locations.command("rename")
@click.argument("location")
@click.argument("name")
@tenant_option
@with_target
def rename(target: Target, **given: Any) -> None:
    """Give a location another name, in its history too."""
    call(target, "tracking.rename_location", given, "site")
    click.echo("Renamed.")


@locations.command("remove")
@click.argument("location")
@word_options
@with_target
def remove(target: Target, **word: object) -> None:
    """Remove a location that has no device and no history."""
    record(target, action="remove_location", **word)
