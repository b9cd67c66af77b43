"""waypost serve, listen and work: the services of `waypost up`, one at a time."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import click

from waypost import runtime
from waypost.cli.base import cli, mode_option, with_target
from waypost.errors import WaypostError
from waypost.postgres import database, migrate
from waypost.postgres.target import Target
from waypost.runtime import Ready, Runtime

host_option = click.option(
    "--host",
    envvar="WAYPOST_HOST",
    default="127.0.0.1",
    show_default=True,
    show_envvar=True,
    help="The API's address. 0.0.0.0 opens it to the network, without TLS.",
)
port_option = click.option(
    "--port",
    envvar="WAYPOST_PORT",
    type=click.IntRange(1, 65535),
    default=8000,
    show_default=True,
    show_envvar=True,
)
mqtt_url_option = click.option(
    "--mqtt-url",
    envvar="MQTT_URL",
    show_envvar=True,
    help="The MQTT broker's URL, such as mqtt://USER:PASSWORD@HOST.",
)
client_id_option = click.option(
    "--client-id",
    envvar="WAYPOST_MQTT_CLIENT_ID",
    show_envvar=True,
    help="Names the listener's session at the broker. Each further listener needs its own.",
)


def announce(headline: str) -> Ready:
    def ready(lines: dict[str, str]) -> None:
        body = "".join(f"\n  {label:<12} {text}" for label, text in lines.items())
        click.echo(f"{headline}. Ctrl-C stops it.{body}")

    return ready


@contextmanager
def runtime_for(target: Target, mode: str | None) -> Iterator[Runtime]:
    """The runtime of a service on its own, which never migrates."""
    target.refuse_default_for(mode)
    with target.open() as url:
        with database.connect(url, "start") as db:
            found = migrate.require_current(db, mode)
        yield Runtime(url, found)


@cli.command()
@mode_option
@host_option
@port_option
@with_target
def serve(target: Target, mode: str | None, host: str, port: int) -> None:
    """Run the HTTP API and the console."""
    from waypost.services import api

    with runtime_for(target, mode) as base:
        runtime.run(replace(base, host=host, port=port), [api.run], announce("Serving"))


@cli.command()
@mqtt_url_option
@client_id_option
@click.option(
    "--leave", is_flag=True, help="Store this client id's queued messages, and end its session."
)
@with_target
def listen(target: Target, mqtt_url: str | None, client_id: str | None, leave: bool) -> None:
    """Run the MQTT listener."""
    from waypost.services import listener

    if not mqtt_url:
        raise WaypostError("no broker is given", 'Set MQTT_URL, or use "waypost up".')
    with runtime_for(target, "site") as base:
        chosen = replace(base, mqtt_url=mqtt_url, mqtt_client_id=client_id or "")
        if leave:
            asyncio.run(listener.Listener(chosen).leave())
        else:
            runtime.run(chosen, [listener.run], announce("Listening"))


@cli.command()
@mode_option
@click.option("--once", is_flag=True, help="Do all that is due, and exit.")
@with_target
def work(target: Target, mode: str | None, once: bool) -> None:
    """Run the worker."""
    from waypost.services import worker

    if once:
        with target.connect("work", mode) as db:
            total = sum(iter(lambda: database.value(db.execute("select core.work()")), 0))
        click.echo(f"Did {total} items of work.")
        return
    with runtime_for(target, mode) as base:
        runtime.run(base, [worker.run], announce("Working"))
