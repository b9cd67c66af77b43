"""waypost tenants and waypost tokens"""

from typing import Any

import click

from waypost.cli.authors import justified
from waypost.cli.base import (
    call,
    cli,
    json_option,
    plain,
    print_rows,
    show,
    tenant_option,
    with_target,
)
from waypost.postgres import database
from waypost.postgres.target import Target


@cli.group()
def tenants() -> None:
    """Manage tenants, which keep the data of different owners apart."""


@tenants.command("create")
@click.argument("code")
@with_target
def create_tenant(target: Target, **given: Any) -> None:
    """Create a tenant, unless it exists."""
    click.echo(call(target, "core.create_tenant", given))


@tenants.command("list")
@json_option
@with_target
def list_tenants(target: Target, as_json: bool) -> None:
    """List the tenants."""
    with target.connect("tenants") as db:
        print_rows(db.execute("select * from core.tenants order by tenant").fetchall(), as_json)


@tenants.command("remove")
@click.argument("code")
@justified
@click.option("--yes", is_flag=True, help="Do not ask.")
@with_target
def remove_tenant(target: Target, code: str, reason: str, author: str, yes: bool) -> None:
    """Delete a tenant and all its data, for good."""
    if not yes:
        click.confirm(f"Delete the tenant {plain(code)} and all its data?", abort=True)
    with target.connect("tenants") as db:
        query = "select * from fleet.remove_tenant(%s, %s, %s)"
        gone = database.one(db.execute(query, [code, reason, author]))
    message = "Removed, with {sites:,} sites, {devices:,} meters and {measurements:,} measurements."
    click.echo(message.format(**gone))


@tenants.command("removed")
@json_option
@with_target
def list_removed_tenants(target: Target, as_json: bool) -> None:
    """List the tenants that were removed."""
    with target.connect("tenants") as db:
        rows = db.execute("select * from fleet.removed_tenants order by removed_at").fetchall()
    print_rows(rows, as_json, empty="No tenant was removed.")


@tenants.command("grant")
@click.argument("role")
@click.argument("tenant")
@with_target
def grant_tenant(target: Target, role: str, tenant: str) -> None:
    """Let an ingest or analyst login reach a tenant; '*' is every tenant, future ones too."""
    call(target, "core.grant_tenant", {"role_name": role, "tenant": tenant})
    click.echo("Granted.")


@tenants.command("revoke")
@click.argument("role")
@click.argument("tenant")
@with_target
def revoke_tenant(target: Target, role: str, tenant: str) -> None:
    """Remove a login's access to a tenant."""
    call(target, "core.revoke_tenant", {"role_name": role, "tenant": tenant})
    click.echo("Revoked.")


@cli.group()
def tokens() -> None:
    """Manage tokens for the HTTP API."""


@tokens.command("issue")
@click.argument("scope", type=click.Choice(["resolve", "ingest", "read", "admin"]))
@click.option("--name", help="What the token is for.")
@tenant_option
@with_target
def issue_token(target: Target, **given: Any) -> None:
    """Print a new token. It cannot be shown again."""
    click.echo(call(target, "core.issue_token", given))


@tokens.command("list")
@tenant_option
@json_option
@with_target
def list_tokens(target: Target, tenant: str, as_json: bool) -> None:
    """List a tenant's tokens."""
    empty = 'No tokens. "waypost tokens issue" makes one.'
    show(target, "select * from core.list_tokens(%s)", tenant, as_json, empty)


@tokens.command("revoke")
@click.argument("token_id", type=int)
@tenant_option
@with_target
def revoke_token(target: Target, **given: Any) -> None:
    """Revoke a token by the id that "list" shows."""
    call(target, "core.revoke_token", given)
    click.echo("Revoked.")
