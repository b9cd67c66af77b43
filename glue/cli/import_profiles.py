"""waypost meters profiles and waypost meters remove-profile"""

import shlex
from typing import Any

import click

from waypost.cli.base import call, json_option, print_rows, tenant_option, with_target
from waypost.cli.metering import meters
from waypost.postgres.target import Target


@meters.command()
@tenant_option
@json_option
@with_target
def profiles(target: Target, tenant: str, as_json: bool) -> None:
    """List the profiles that "waypost import meters --save-profile" has saved."""
    query = "select name, flags from metering.import_profiles where tenant = %s order by name"
    with target.connect("meters") as db:
        rows = db.execute(query, [tenant]).fetchall()
    for row in rows if not as_json else ():
        row["flags"] = shlex.join(row["flags"])
    print_rows(rows, as_json, "No profiles.")


@meters.command("remove-profile")
@click.argument("name")
@tenant_option
@with_target
def remove_profile(target: Target, **given: Any) -> None:
    """Remove a profile for importing files."""
    call(target, "metering.remove_import_profile", given)
