"""waypost export epcis"""

import json
from datetime import datetime
from typing import TextIO

import click
from psycopg.types.json import Jsonb

from waypost.cli.base import export_group, tenant_option, time_option, with_target
from waypost.postgres import database
from waypost.postgres.target import Target


@export_group.command()
@time_option("--since", "The first instant to include.")
@time_option("--until", "The first instant to leave out.")
@click.option("--output", "-o", type=click.File("w", "utf-8"), default="-", help="A file to write.")
@tenant_option
@with_target
def epcis(
    target: Target, since: datetime | None, until: datetime | None, output: TextIO, tenant: str
) -> None:
    """Export movements, packing, shipping and returns as an EPCIS 2.0 document."""
    with target.connect("epcis", "site") as db, db.transaction(), db.cursor("events") as events:
        frame = database.value(db.execute("select tracking.epcis_document(%s)", [Jsonb([])]))
        head, _, tail = json.dumps(frame).partition("[]")
        events.itersize = 2000
        events.execute(
            "select tracking.epcis_events(%s, %s, %s)::text as e", [tenant, since, until]
        )
        rows = iter(events)
        # Nothing is written until the query has answered.
        first = next(rows, {"e": ""})
        output.write(f"{head}[\n{first['e']}")
        output.writelines(f",\n{row['e']}" for row in rows)
        output.write(f"\n]{tail}\n")
