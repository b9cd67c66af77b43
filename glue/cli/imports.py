"""waypost imports"""

import shlex

import click

from waypost.cli.base import Target, cli, json_option, print_rows, tenant_option, with_target
from waypost.cli.import_options import author_option

_OVERLAPPING = """
    select o.import_id
    from metering.imports i
    join metering.imports o on o.tenant = i.tenant and o.devices && i.devices
        and o.first_at <= i.last_at and i.first_at <= o.last_at
    where (i.tenant, i.import_id) = (%s, %s) and o.undone_at is null
    order by o.import_id
"""


@cli.group()
def imports() -> None:
    """Meter files that have been imported, and profiles for reading them."""


@imports.command("list")
@click.option("--device", help="Only those with rows of this meter.")
@click.option("--limit", type=click.IntRange(1, 2**31 - 1), default=50, show_default=True)
@tenant_option
@json_option
@with_target
def list_imports(
    target: Target, tenant: str, device: str | None, limit: int, as_json: bool
) -> None:
    """The latest imports first."""
    query = """
        select import_id, name, devices, first_at, last_at, row_count, replaces, author,
            started_at, finished_at is not null as is_complete, undone_by, undo_reason
        from metering.imports
        where tenant = %(tenant)s and (%(device)s::text is null or %(device)s = any(devices))
        order by import_id desc limit %(limit)s
    """
    with target.connect("imports") as db:
        rows = db.execute(query, {"tenant": tenant, "device": device, "limit": limit}).fetchall()
    for row in rows if not as_json else ():
        row["devices"] = ", ".join(row["devices"][:3]) + ", ..." * bool(row["devices"][3:])
    print_rows(rows, as_json, "No imports.")


@imports.command()
@click.argument("import_id", type=click.IntRange(1, 2**63 - 1))
@click.option("--reason", required=True, help="Why, for the record.")
@author_option
@tenant_option
@with_target
def undo(target: Target, tenant: str, import_id: int, reason: str, author: str | None) -> None:
    """Take a whole import back. What it replaced returns; what also came another way stays."""
    with target.connect("imports") as db:
        query = "select metering.undo_import(%s, %s, %s, %s)"
        db.execute(query, [tenant, import_id, reason, author])
        others = [str(row["import_id"]) for row in db.execute(_OVERLAPPING, [tenant, import_id])]
    click.echo(f"Import {import_id} is taken back.")
    if others:
        click.echo(f"Its span is still covered by import {', '.join(others)}.")


@imports.command()
@tenant_option
@json_option
@with_target
def profiles(target: Target, tenant: str, as_json: bool) -> None:
    """The flags that "waypost import meters --save-profile" has kept."""
    query = "select name, flags from metering.import_profiles where tenant = %s order by name"
    with target.connect("imports") as db:
        rows = db.execute(query, [tenant]).fetchall()
    for row in rows if not as_json else ():
        row["flags"] = shlex.join(row["flags"])
    print_rows(rows, as_json, "No profiles.")


@imports.command("remove-profile")
@click.argument("name")
@tenant_option
@with_target
def remove_profile(target: Target, tenant: str, name: str) -> None:
    """Forget a profile."""
    with target.connect("imports") as db:
        db.execute("select metering.remove_import_profile(%s, %s)", [tenant, name])
