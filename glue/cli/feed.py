"""waypost feed"""

from typing import Any

import click

from waypost.cli.base import call, cli, json_option, print_rows, tenant_option, with_target
from waypost.postgres.target import Target


@cli.group()
def feed() -> None:
    """Manage the change feed of movements, loads, trips and alerts."""


@feed.command()
@tenant_option
@with_target
def start(target: Target, **options: Any) -> None:
    """Turn a tenant's feed on, and print its latest cursor."""
    click.echo(call(target, "feed.start", options))


@feed.command()
@tenant_option
@click.confirmation_option(prompt="Every consumer will have to start again. Go on?")
@with_target
def stop(target: Target, **options: Any) -> None:
    """Turn a tenant's feed off, and delete its changes."""
    call(target, "feed.stop", options)
    click.echo("Stopped.")


@feed.group()
def webhooks() -> None:
    """Manage webhooks, which are the URLs that the feed is sent to."""


@webhooks.command("list")
@json_option
@with_target
def list_(target: Target, as_json: bool) -> None:
    """List the webhooks, with their backlogs and errors."""
    with target.connect("feed") as db:
        rows = db.execute("select * from feed.webhooks order by tenant, name").fetchall()
    print_rows(rows, as_json, empty="No webhooks.")


@webhooks.command()
@click.argument("name")
@click.argument("url")
@click.option("--entity", "entities", multiple=True, help="Only movement, load, trip or alert.")
@click.option("--with-state", is_flag=True, help="Send all existing rows before the changes.")
@tenant_option
@with_target
def add(target: Target, entities: tuple[str, ...], **options: Any) -> None:
    """Add a webhook, and print the secret that signs its requests. It is shown only once."""
    click.echo(call(target, "feed.add_webhook", options | {"entities": list(entities) or None}))


@webhooks.command()
@click.argument("name")
@click.argument("url")
@tenant_option
@with_target
def move(target: Target, **options: Any) -> None:
    """Change a webhook's URL. It keeps its secret and its place in the feed."""
    call(target, "feed.move_webhook", options)
    click.echo("Moved.")


@webhooks.command()
@click.argument("name")
@tenant_option
@with_target
def rotate(target: Target, **options: Any) -> None:
    """Print a new secret. For a day, requests are also signed with the previous one."""
    click.echo(call(target, "feed.rotate_secret", options))


@webhooks.command()
@click.argument("name")
@tenant_option
@with_target
def remove(target: Target, **options: Any) -> None:
    """Remove a webhook, and discard the changes that it has not received."""
    call(target, "feed.remove_webhook", options)
    click.echo("Removed.")
