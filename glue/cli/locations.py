"""waypost locations"""

import click

from waypost.cli.base import cli, json_option, print_rows, tenant_option, with_target
from waypost.cli.tracking import record, word_options
from waypost.postgres.target import Target


@cli.group()
def locations() -> None:
    """Places where readers are. "waypost readers map" makes one."""


@locations.command("list")
@tenant_option
@json_option
@with_target
def list_locations(target: Target, tenant: str, as_json: bool) -> None:
    """Each location, with its role and its stock."""
    query = """
        select location, role, assets
        from tracking.stock left join tracking.location_roles using (tenant, location)
        where tenant = %s order by location
    """
    with target.connect("locations", "site") as db:
        rows = db.execute(query, [tenant]).fetchall()
    print_rows(rows, as_json, empty='No locations. "waypost readers map" makes one.')


@locations.command("role")
@click.argument("location")
@click.argument("role", type=click.Choice(["packing", "shipping", "returns", "outside", "none"]))
@tenant_option
@with_target
def set_role(target: Target, location: str, role: str, tenant: str) -> None:
    """Say what a location's reads mean for shipments."""
    with target.connect("locations", "site") as db:
        query = "select tracking.set_location_role(%s, %s, nullif(%s, 'none'))"
        db.execute(query, [tenant, location, role])
    click.echo("Set.")


@locations.command("rename")
@click.argument("location")
@click.argument("name")
@tenant_option
@with_target
def rename(target: Target, location: str, name: str, tenant: str) -> None:
    """Give a location another name, in its history too."""
    with target.connect("locations", "site") as db:
        db.execute("select tracking.rename_location(%s, %s, %s)", [tenant, location, name])
    click.echo("Renamed.")


@locations.command("remove")
@click.argument("location")
@word_options
@with_target
def remove(target: Target, **word: object) -> None:
    """Remove a location that has no device and no history."""
    record(target, action="remove_location", **word)
