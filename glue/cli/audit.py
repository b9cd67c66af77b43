"""waypost audit"""

import json

import click

from waypost.cli.base import cli, json_option, limit_option, print_rows, with_target
from waypost.postgres.target import Target


@cli.command()
@click.option("--tenant", help="Show only this tenant's changes.")
@click.option("--search", help="Text to find in the action, the actor or the arguments.")
@click.option("--after", type=int, metavar="ID", help="Show the rows that follow this one.")
@limit_option(100)
@json_option
@with_target
def audit(
    target: Target,
    tenant: str | None,
    search: str | None,
    after: int | None,
    limit: int,
    as_json: bool,
) -> None:
    """List who changed what, newest first."""
    with target.connect("audit") as db:
        query = "select * from core.list_audit(%s, %s, %s, %s)"
        rows = db.execute(query, [tenant, search, after, limit]).fetchall()
    if not as_json:
        for row in rows:
            row["arguments"] = json.dumps(row.pop("arguments"), ensure_ascii=False)
    print_rows(rows, as_json, "No change is recorded.")
