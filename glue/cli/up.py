"""waypost up and waypost demo: everything, in one process."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import click

from waypost import runtime
from waypost.cli.base import cli, mode_option, with_target
from waypost.cli.services import (
    announce,
    client_id_option,
    host_option,
    mqtt_url_option,
    port_option,
)
from waypost.discovery import modules_in
from waypost.postgres import database, migrate
from waypost.postgres.target import Target, default_folder
from waypost.runtime import Ready, Runtime, Service

mqtt_port_option = click.option(
    "--mqtt-port",
    envvar="WAYPOST_MQTT_PORT",
    type=click.IntRange(1, 65535),
    default=1883,
    show_default=True,
    show_envvar=True,
    help="The embedded broker's port.",
)


@cli.command()
@mode_option
@host_option
@port_option
@mqtt_port_option
@mqtt_url_option
@client_id_option
@with_target
def up(
    target: Target,
    mode: str | None,
    host: str,
    port: int,
    mqtt_port: int,
    mqtt_url: str | None,
    client_id: str | None,
) -> None:
    """Migrate, and run the API, the MQTT listener and the worker.

    PostgreSQL and the broker are embedded, unless DATABASE_URL and MQTT_URL name real ones.
    """
    target.refuse_default_for(mode)
    with _migrated(target, mode, host, port) as base:
        chosen = replace(base, mqtt_url=mqtt_url or "", mqtt_client_id=client_id or "")
        services = [module.run for module in modules_in("waypost.services")]
        _run(chosen, mqtt_port, [*services, _first_token])


@cli.command()
@click.option(
    "--data", type=click.Path(file_okay=False, path_type=Path), help="The demo's own folder."
)
@port_option
@mqtt_port_option
def demo(data: Path | None, port: int, mqtt_port: int) -> None:
    """Run everything, with simulated devices that speak the real protocols.

    The demo keeps to its own database and broker, whatever the environment names.
    """
    from waypost.demo import isolate_environment

    isolate_environment()
    with _migrated(Target(None, data or default_folder("demo")), "site", "127.0.0.1", port) as base:
        modules = modules_in("waypost.services") + modules_in("waypost.demo")
        _run(base, mqtt_port, [module.run for module in modules])


@contextmanager
def _migrated(target: Target, mode: str | None, host: str, port: int) -> Iterator[Runtime]:
    runtime.listen_on(host, port, "--port").close()
    with ExitStack() as stack:
        server = None if target.url else stack.enter_context(target.server)
        if server:
            stack.enter_context(server.only_one())
            server.create_database()
        url = server.url() if server else str(target.url)
        before = migrate.migrate(url, mode)
        yield Runtime(
            server.service_url() if server else url,
            before.mode or mode or "site",
            host,
            port,
            embedded=server,
        )


def _run(chosen: Runtime, mqtt_port: int, services: Sequence[Service]) -> None:
    from waypost.mqtt import broker

    if chosen.mode == "hub":
        chosen = replace(chosen, mqtt_url="")
    elif not chosen.mqtt_url:
        chosen = replace(chosen, mqtt_url=broker.url(mqtt_port))
        services = [broker.on_port(mqtt_port), *services]
    runtime.run(
        chosen, [_watch_database, *services], announce(f"Waypost is up, as a {chosen.mode}")
    )


async def _watch_database(chosen: Runtime, ready: Ready) -> None:
    """Say where the database is, and restart an embedded one that dies."""
    server = chosen.embedded
    if not server:
        ready({"Database": database.printable(chosen.database_url)})
        return
    ready({"Data": str(server.folder), "Database": server.url()})
    while True:
        await asyncio.sleep(2)
        await asyncio.to_thread(server.ensure_running)


async def _first_token(chosen: Runtime, ready: Ready) -> None:
    # Last of all services: a token is shown once, so it is not made unless all of them started.
    with database.connect(chosen.database_url, "up") as db:
        token = database.value(db.execute("select core._issue_first_token()"))
    again = 'shown at the first start; "waypost tokens issue admin" makes another'
    ready({"Admin token": token or again})
