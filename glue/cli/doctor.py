"""waypost doctor: looks for what the database cannot see of itself, and asks it for the rest."""

import asyncio
import shutil
from collections.abc import Callable
from contextlib import suppress

import click

from waypost.cli.base import cli, with_target
from waypost.cli.services import mqtt_url_option
from waypost.cli.status import Problem, as_problem, is_healthy, print_problems
from waypost.errors import WaypostError
from waypost.postgres.target import Target

_LOW_DISK_BYTES = 3 << 30
_GROWTH = """
    select tenant, retention, pg_size_pretty(bytes_a_day) as a_day,
        pg_size_pretty(projected_bytes) as total
    from iot.read_storage where reads_a_day > 0 order by tenant
"""


@cli.command()
@mqtt_url_option
@with_target
def doctor(target: Target, mqtt_url: str | None) -> None:
    """Check the database, the broker and the settings, and give each problem's remedy."""
    problems = _examine(target, mqtt_url)
    print_problems(problems)
    if not problems:
        click.echo("No problems found.")
    _print_growth(target)
    if not is_healthy(problems):
        raise SystemExit(1)


def _print_growth(target: Target) -> None:
    # A database that cannot be reached is among the problems already.
    with suppress(WaypostError), target.connect("doctor") as db:
        for row in db.execute(_GROWTH):
            outlook = "and level off at {total}" if row["retention"] else "or {total} a year"
            click.echo(f"Raw reads of {{tenant}} grow by {{a_day}} a day, {outlook}.".format(**row))


def _examine(target: Target, mqtt_url: str | None) -> list[Problem]:
    checks: list[Callable[[], list[Problem]]] = [
        lambda: _database(target),
        lambda: _disk(target),
        _push_settings,
        lambda: asyncio.run(_broker(mqtt_url)) if mqtt_url else [],
    ]
    problems = []
    for check in checks:
        try:
            problems += check()
        except WaypostError as error:
            problems.append(as_problem(error))
    return problems


def _database(target: Target) -> list[Problem]:
    with target.connect("doctor") as db:
        return db.execute("select * from core.list_problems()").fetchall()


def _disk(target: Target) -> list[Problem]:
    server = target.server
    if target.url or not server.exists or shutil.disk_usage(server.folder).free > _LOW_DISK_BYTES:
        return []
    low = WaypostError(f"less than 3 GB is free under {server.folder}", "Make room on that disk.")
    return [as_problem(low, "warning")]


def _push_settings() -> list[Problem]:
    from waypost.fleet import config

    config.load()
    return []


async def _broker(url: str) -> list[Problem]:
    import aiomqtt

    from waypost.mqtt.address import Address

    address = Address.parse(url)
    try:
        # Under a client id of the broker's choosing, so that no listener is thrown out.
        async with address.client():
            return []
    except aiomqtt.MqttError as error:
        raise address.unusable(error) from error
