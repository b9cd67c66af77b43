"""A café with six tables, and a guest whose phone asks the HTTP API where it is."""

import asyncio
import contextlib
import itertools
import logging
import math
import random
from collections.abc import Iterator
from typing import Any

from waypost.ble.client import Api, Json, UnreachableError, open_api
from waypost.ble.locate import place_of
from waypost.errors import WaypostError
from waypost.postgres import database
from waypost.runtime import Ready, Runtime

log = logging.getLogger(__name__)

Position = tuple[float, float]

CAFE = 1
# Metres from the corner by the door.
TABLES: dict[int, Position] = {n + 1: (2.0 + 4 * (n % 3), 2.0 + 4 * (n // 3)) for n in range(6)}
_STREET: Position = (-2, -2)
_SECONDS_SEATED = 15


async def run(runtime: Runtime, ready: Ready) -> None:
    with database.connect(runtime.database_url, "demo") as db:
        beacons = open_cafe(db)
        token = database.value(db.execute("select core.issue_token('default', 'resolve', 'demo')"))
    ready({"Café": f"business {CAFE}, six tables; the log follows its guest"})
    async with open_api(runtime.http_url, token, use_proxy=False) as api:
        try:
            await visit(api, beacons, seconds_per_scan=1)
        except WaypostError as error:  # A visitor may revoke the token; the demo goes on.
            log.warning("The guest went home: %s", error.message)


def open_cafe(db: database.Connection) -> dict[int, Json]:
    """Set the café up, or find it, and return the address of each table's beacon."""
    db.execute("select beacon.add_business('default', %s, 'Café Waypost')", [CAFE])
    db.execute(
        "select from beacon.onboard_service_points('default', %s, %s, %s)",
        [CAFE, list(TABLES), [f"Table {number}" for number in TABLES]],
    )
    points = db.execute("select * from beacon.list_service_points('default', %s)", [CAFE])
    tables = [point for point in points.fetchall() if point["service_point_id"] in TABLES]
    for table in tables:
        _install_beacon(db, table)
    return {
        table["service_point_id"]: {
            "UUID": str(table["shard_uuid"]),
            "Major": table["major"],
            "Minor": table["minor"],
        }
        for table in tables
    }


def _install_beacon(db: database.Connection, table: dict[str, Any]) -> None:
    """Only at first, so that what a visitor does to a beacon stays. Table 6's is nearly flat."""
    number = table["service_point_id"]
    values = table | {"mac": f"02:00:00:00:00:{number:02X}", "battery": 12 if number == 6 else 90}
    if not db.execute("select from beacon.list_hardware('default', %(mac)s)", values).rowcount:
        db.execute(
            "select beacon.register_hardware('default', %(mac)s, %(business_id)s,"
            " %(service_point_id)s, %(shard_uuid)s, %(major)s, %(minor)s, -59, 400, 'Simulated')",
            values,
        )
        db.execute(
            "select beacon.verify_broadcast('default', %(mac)s, %(shard_uuid)s, %(major)s,"
            " %(minor)s, rssi => -58, battery_percent => %(battery)s)",
            values,
        )


async def visit(api: Api, beacons: dict[int, Json], seconds_per_scan: float) -> None:
    dice, state = random.Random(), None
    for second, position in enumerate(_guest(dice)):
        scan = [
            address | {"RSSI": _rssi(position, TABLES[number], dice)}
            for number, address in beacons.items()
            if position
        ]
        with contextlib.suppress(UnreachableError):
            state = await api.post(
                "lock_step", State=state, Scan=scan, AtMs=second * 1000, Profile="adaptive"
            )
            if state["reason"]:
                log.info("The guest is now at: %s (%s)", place_of(state), state["reason"])
        await asyncio.sleep(seconds_per_scan)


def _guest(dice: random.Random) -> Iterator[Position | None]:
    """A position each second: sit at two tables in turn, leave for a while, and come back."""
    while True:
        here = _STREET
        for x, y in dice.sample(list(TABLES.values()), 2):
            seat = (x + 0.4, y)
            steps = math.ceil(math.dist(here, seat))
            for step in range(steps):
                yield (
                    here[0] + (seat[0] - here[0]) * step / steps,
                    here[1] + (seat[1] - here[1]) * step / steps,
                )
            yield from itertools.repeat(seat, _SECONDS_SEATED)
            here = seat
        yield from itertools.repeat(None, 25)


def _rssi(guest: Position, table: Position, dice: random.Random) -> int:
    """Free-space path loss from -59 dBm at a metre, with noise."""
    return round(-59 - 20 * math.log10(max(math.dist(guest, table), 0.3)) + dice.gauss(0, 3))
