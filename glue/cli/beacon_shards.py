"""waypost beacon shards"""

import json
from typing import Any

import click

from waypost.cli.base import call, json_option, show, tenant_option, with_target
from waypost.cli.beacon import beacon
from waypost.postgres import database
from waypost.postgres.target import Target


@beacon.group()
def shards() -> None:
    """Manage the pool of UUIDs. These commands connect to the database directly."""


@shards.command("list")
@tenant_option
@json_option
@with_target
def list_shards(target: Target, tenant: str, as_json: bool) -> None:
    """Show each shard's use."""
    show(target, "select * from beacon.list_shards(%s)", tenant, as_json)


@shards.command()
@click.argument("how_many", type=click.IntRange(1, 1024), default=1)
@tenant_option
@with_target
def add(target: Target, **given: Any) -> None:
    """Add shards, each with room for 65,536 businesses."""
    version = call(target, "beacon.add_shards", given)
    click.echo(f"The pool is now at version {version}.")


@shards.command()
@click.option("--in-use", is_flag=True, help="Only the shards that have a business.")
@tenant_option
@with_target
def export(target: Target, in_use: bool, tenant: str) -> None:
    """Print the pool as JSON, to bundle in an app."""
    with target.connect("beacon shards") as db:
        query = "select * from beacon.get_shard_pool(%s, in_use => %s)"
        found = database.one(db.execute(query, [tenant, in_use]))
    pool = [{"UUID": str(uuid)} for uuid in found["uuids"]]
    click.echo(json.dumps({"Version": found["version"], "Shards": pool}, indent=2))
