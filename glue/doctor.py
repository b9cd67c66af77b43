"""Looks for what the database cannot see of itself, and asks it for the rest."""

import asyncio
import shutil
from collections.abc import Callable

from waypost.errors import WaypostError
from waypost.postgres.target import Target

# severity, problem and remedy, as core.list_problems gives them.
Problem = dict[str, str]

_LOW_DISK_BYTES = 3 << 30


def as_problem(error: WaypostError, severity: str = "error") -> Problem:
    return {"severity": severity, "problem": error.message, "remedy": error.hint}


def examine(target: Target, mqtt_url: str | None) -> list[Problem]:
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
