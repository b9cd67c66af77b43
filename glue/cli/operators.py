"""waypost operators"""

import sys

import click

from waypost.cli.base import cli, json_option, print_rows, url_option, with_target
from waypost.errors import WaypostError
from waypost.postgres import database
from waypost.postgres.target import Target

ROLES = click.Choice(["admin", "viewer"])


@cli.group()
def operators() -> None:
    """Manage the accounts for the console."""


def _ask_for_password() -> str:
    """The hash of a password. It is never an argument, which other users could read."""
    from waypost.sign_in import hash_password

    if sys.stdin.isatty():
        return hash_password(click.prompt("Password", hide_input=True, confirmation_prompt=True))
    if not (line := sys.stdin.readline()):
        raise WaypostError("no password was given", "Run this in a terminal, or pipe one in.")
    return hash_password(line.rstrip("\r\n"))


@operators.command()
@click.argument("name")
@click.option("--role", type=ROLES, default="admin", show_default=True)
@click.option("--no-password", is_flag=True, help='They sign in by "waypost operators link".')
@click.option("--tenant", "tenants", multiple=True, help="Limit them to this tenant. Repeatable.")
@with_target
def add(target: Target, name: str, role: str, no_password: bool, tenants: tuple[str, ...]) -> None:
    """Add an operator. The password is asked for, or read from standard input."""
    password_hash = None if no_password else _ask_for_password()
    with target.connect("operators") as db:
        query = "select console.add_operator(%s, %s, %s, %s)"
        db.execute(query, [name, role, password_hash, list(tenants) or None])
    click.echo("Added.")


@operators.command("list")
@json_option
@with_target
def list_operators(target: Target, as_json: bool) -> None:
    """List the operators."""
    with target.connect("operators") as db:
        rows = db.execute("select * from console.list_operators()").fetchall()
    if not as_json:
        rows = [row | {"tenants": _in_words(row["tenants"])} for row in rows]
    print_rows(rows, as_json, empty='No operators. "waypost operators add NAME" adds one.')


def _in_words(tenants: list[str] | None) -> str:
    return "(all)" if tenants is None else ", ".join(tenants) or "(none)"


@operators.command("tenants")
@click.argument("name")
@click.argument("tenants", metavar="[TENANT]...", nargs=-1)
@click.option("--all", "every", is_flag=True, help="Let them reach every tenant.")
@with_target
def set_tenants(target: Target, name: str, tenants: tuple[str, ...], every: bool) -> None:
    """Limit an operator to these tenants, in place of those that they had."""
    if bool(tenants) == every:
        raise click.UsageError("Give either the tenants or --all.")
    with target.connect("operators") as db:
        db.execute("select console.set_operator_tenants(%s, %s)", [name, list(tenants) or None])
    click.echo("Changed.")


@operators.command()
@click.argument("name")
@with_target
def remove(target: Target, name: str) -> None:
    """Remove an operator, and sign them out."""
    with target.connect("operators") as db:
        db.execute("select console.remove_operator(%s)", [name])
    click.echo("Removed.")


@operators.command("role")
@click.argument("name")
@click.argument("role", type=ROLES)
@with_target
def set_role(target: Target, name: str, role: str) -> None:
    """Make an operator an admin or a viewer."""
    with target.connect("operators") as db:
        db.execute("select console.set_operator_role(%s, %s)", [name, role])
    click.echo("Changed.")


@operators.command()
@click.argument("name")
@with_target
def password(target: Target, name: str) -> None:
    """Set an operator's password, and sign them out. It is asked for, or read from input."""
    password_hash = _ask_for_password()
    with target.connect("operators") as db:
        db.execute("select console.set_password(%s, %s)", [name, password_hash])
    click.echo("Changed.")


@operators.command()
@click.argument("name")
@url_option
@with_target
def link(target: Target, name: str, url: str) -> None:
    """Print a link that signs an operator in once, within 24 hours."""
    from waypost.sign_in import link_to

    with target.connect("operators") as db:
        secret = database.value(db.execute("select console.issue_link(%s)", [name]))
    click.echo(link_to(url, secret))
