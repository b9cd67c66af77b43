"""waypost locations"""

import click

from waypost.cli.base import Target, cli, json_option, print_rows, tenant_option, with_target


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
@click.argument("role", type=click.Choice(["packing", "shipping", "returns", "none"]))
@tenant_option
@with_target
def set_role(target: Target, location: str, role: str, tenant: str) -> None:
    """Say what a location's reads mean for shipments."""
    with target.connect("locations", "site") as db:
        query = "select tracking.set_location_role(%s, %s, nullif(%s, 'none'))"
        db.execute(query, [tenant, location, role])
    click.echo("Set.")
