"""waypost customers: who may push to a hub."""

from datetime import date, timedelta

import click
from psycopg.rows import DictRow

from waypost.cli.authors import justified
from waypost.cli.base import cli, json_option, limit_option, plain, print_rows, with_target
from waypost.cli.bills import month_option
from waypost.postgres import database
from waypost.postgres.target import Target

_STATUSES = ["new", "pushing", "silent", "failing", "disabled"]
_LISTED = ("code", "name", "status", "last_seen_at", "sites", "devices", "kwh_imported_today")
_EVENT = ("received_at", "status", "batch_type", "rows_accepted", "rows_rejected", "error")


@cli.group()
def customers() -> None:
    """Manage a hub's customers and their push tokens."""


@customers.command()
@click.argument("code")
@click.argument("name")
@with_target
def register(target: Target, code: str, name: str) -> None:
    """Register a customer, and print its token. It cannot be shown again."""
    with target.connect("customers", "hub") as db:
        query = "select fleet.register_customer(%s, %s)"
        click.echo(database.value(db.execute(query, [code, name])))


@customers.command("list")
@click.option("--search", help="Text in a code or a name.")
@click.option("--status", type=click.Choice(_STATUSES))
@json_option
@with_target
def list_customers(target: Target, search: str | None, status: str | None, as_json: bool) -> None:
    """List the customers."""
    query = "select * from fleet.list_customers(%s, %s, %s, 1000)"
    rows: list[DictRow] = []
    with target.connect("customers", "hub") as db:
        while page := db.execute(
            query, [search, status, rows[-1]["code"] if rows else None]
        ).fetchall():
            rows += page
    shown = rows if as_json else [{name: row[name] for name in _LISTED} for row in rows]
    print_rows(shown, as_json, empty='No customers. "waypost customers register" registers one.')


@customers.command()
@month_option("--month", "The month in which the billing periods start. By default, this one.")
@click.option("--search", help="Text in a code or a name.")
@json_option
@with_target
def costs(target: Target, month: date | None, search: str | None, as_json: bool) -> None:
    """Show what each customer's bills come to in a month, in each currency."""
    query = "select * from fleet.list_costs(%s, %s, %s)"
    rows: list[DictRow] = []
    after = None
    with target.connect("customers", "hub") as db:
        while page := db.execute(query, [month, search, after]).fetchall():
            for row in page:
                after = row.pop("page_key")
            rows += page
    print_rows(rows, as_json, empty="No customers.")


@customers.command()
@click.argument("code", required=False)
@limit_option(50)
@json_option
@with_target
def events(target: Target, code: str | None, limit: int, as_json: bool) -> None:
    """Show a customer's latest batches; with no code, those of unknown tokens."""
    with target.connect("customers", "hub") as db:
        query = "select * from fleet.list_ingest_events(%s, null, %s)"
        rows = db.execute(query, [code, limit]).fetchall()
    shown = rows if as_json else [{name: row[name] for name in _EVENT} for row in rows]
    print_rows(shown, as_json, empty="No batches.")


@customers.command()
@click.argument("code")
@click.option(
    "--grace-hours",
    type=click.IntRange(0, 90 * 24),
    default=0,
    help="How long the old token still works. Without this it stops at once.",
)
@with_target
def rotate(target: Target, code: str, grace_hours: int) -> None:
    """Replace a customer's token, and print the new one."""
    with target.connect("customers", "hub") as db:
        query = "select fleet.rotate_token(%s, %s)"
        click.echo(database.value(db.execute(query, [code, timedelta(hours=grace_hours)])))


@customers.command()
@click.argument("code")
@click.argument("name")
@with_target
def rename(target: Target, code: str, name: str) -> None:
    """Change a customer's name."""
    with target.connect("customers", "hub") as db:
        db.execute("select fleet.rename_customer(%s, %s)", [code, name])
    click.echo("Renamed.")


@customers.command()
@click.argument("code")
@with_target
def disable(target: Target, code: str) -> None:
    """Refuse a customer's pushes, and keep its data."""
    with target.connect("customers", "hub") as db:
        db.execute("select fleet.disable_customer(%s)", [code])
    click.echo("Disabled.")


@customers.command()
@click.argument("code")
@with_target
def enable(target: Target, code: str) -> None:
    """Accept a suspended customer's pushes again."""
    with target.connect("customers", "hub") as db:
        db.execute("select fleet.enable_customer(%s)", [code])
    click.echo("Enabled. The site tries again within an hour, or when its pusher restarts.")


@customers.command()
@json_option
@with_target
def doubles(target: Target, as_json: bool) -> None:
    """List the meters that the hub may hold twice."""
    with target.connect("customers", "hub") as db:
        rows = db.execute("select * from fleet.doubled_devices order by 1, 2, 3").fetchall()
    print_rows(rows, as_json, empty="No meter is doubled.")


@customers.command()
@click.argument("code")
@click.argument("device")
@click.argument("twin")
@justified
@with_target
def merge(target: Target, code: str, device: str, twin: str, reason: str, author: str) -> None:
    """Merge two of a customer's meters into one. This cannot be undone."""
    with target.connect("customers", "hub") as db:
        query = "select * from fleet.merge_devices(%s, %s, %s, %s, %s)"
        merged = database.one(db.execute(query, [code, device, twin, reason, author]))
    click.echo(f"{plain(merged['merged_as'])} gained {merged['measurements']:,} measurements.")


@customers.command()
@click.argument("code")
@click.option("--reason", help="Kept in fleet.customer_changes.")
@click.option("--yes", is_flag=True, help="Do not ask.")
@with_target
def decommission(target: Target, code: str, reason: str | None, yes: bool) -> None:
    """Delete a customer and all its data, for good."""
    with target.connect("customers", "hub") as db:
        name = database.value(db.execute("select name from fleet.get_customer(%s)", [code]))
        if not yes:
            click.confirm(f"Delete {code} ({plain(name)}) and all its data?", abort=True)
        query = "select * from fleet.decommission_customer(%s, %s)"
        gone = database.one(db.execute(query, [code, reason]))
    message = "Deleted {sites:,} sites, {devices:,} meters and {measurements:,} measurements."
    click.echo(message.format(**gone))
