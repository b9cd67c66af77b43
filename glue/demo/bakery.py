"""A bakery's days: loads are packed under a camera, leave, and come back a few baskets short."""

import asyncio
import json
import random
from collections.abc import Iterator
from datetime import UTC, date, datetime, time, timedelta
from typing import NamedTuple

import httpx

from waypost.demo.readers import basket_epc, zebra_read
from waypost.mqtt.address import Address
from waypost.postgres import database
from waypost.runtime import Ready, Runtime

PLACES = {
    "gantry-1": ("Gantry", "packing"),
    "camera-1": ("Gantry", "packing"),
    "door-1": ("Shipping door", "shipping"),
    "returns-1": ("Returns door", "returns"),
}
SHOPS = ["Harbour shop", "Market hall", "Station kiosk", "Hospital", "Old town café", "School"]
ROUTES, STACKS, HEIGHT = 8, 4, 8
PAST_DAYS = 4
ASSET_TYPE = 21


class Message(NamedTuple):
    """The kind is that of an MQTT topic, or "manifests" for a file that goes over HTTP."""

    at: datetime
    kind: str
    name: str
    body: str


def day_of(day: date) -> list[Message]:
    """All that follows from a day's loads. The date decides it, so a restart repeats it exactly."""
    return [message for route in range(ROUTES) for message in _load(day, route)]


def _load(day: date, route: int) -> Iterator[Message]:
    rng = random.Random(f"{day} {route}")
    ship_at = datetime.combine(day, time(3 * route, 45), UTC)
    rows = ["Load,Ship time,Destination,OBLPN,Baskets"]
    for stack in range(STACKS):
        # Route numbers come round every day, and labels every ten.
        oblpn = f"OB{day.toordinal() % 10}{route}{stack:02}"
        shop = SHOPS[(route + stack // 2) % len(SHOPS)]
        rows.append(f"R{route + 1},{ship_at.isoformat()},{shop},{oblpn},{HEIGHT}")
        packed_at = ship_at - timedelta(minutes=40 - 5 * stack)
        # One label a day is misread, which leaves something to settle.
        seen = (
            oblpn.replace("OB", "0B") if (route, stack) == (day.toordinal() % ROUTES, 1) else oblpn
        )
        label = {"image": f"{packed_at:%Y%m%d-%H%M}.jpg", "time": packed_at.isoformat()}
        yield Message(packed_at, "cameras", "camera-1", json.dumps(label | {"oblpn": seen}))

        first = ((day.toordinal() % 3 * ROUTES + route) * STACKS + stack) * HEIGHT + 1
        serials = list(range(first, first + HEIGHT))
        if stack == 0 and route % 3 == 0:
            # This basket goes missing, so it is not one of those that go round.
            serials[0] = day.toordinal() * ROUTES + route
        back = [serial for serial in serials if serial < 10_000 and rng.random() > 0.01]
        yield _reads("gantry-1", packed_at, serials)
        yield _reads("door-1", ship_at + timedelta(minutes=stack), serials)
        yield _reads("returns-1", ship_at + timedelta(minutes=rng.randint(8 * 60, 30 * 60)), back)
    issued_at = ship_at - timedelta(hours=6)
    yield Message(
        issued_at, "manifests", f"R{route + 1}-{issued_at:%Y%m%dT%H%M%S}Z.csv", "\n".join(rows)
    )


def _reads(device: str, moment: datetime, serials: list[int]) -> Message:
    events = [
        zebra_read(basket_epc(serial, ASSET_TYPE), moment - timedelta(milliseconds=200 * place))
        for place, serial in enumerate(serials)
    ]
    return Message(moment, "reads", device, json.dumps(events))


def due(since: datetime, until: datetime) -> list[Message]:
    """The messages after `since`, up to `until`. Files come a day early, returns two days late."""
    days = (since.date() + timedelta(days=n) for n in range(-2, (until - since).days + 3))
    return sorted(message for day in days for message in day_of(day) if since < message.at <= until)


def set_up(db: database.Connection) -> str:
    """Place the devices, and return the warehouse's token."""
    for device, (location, role) in PLACES.items():
        db.execute("select tracking.map_device('default', %s, %s)", [device, location])
        db.execute("select tracking.set_location_role('default', %s, %s)", [location, role])
    db.execute("select core.set_setting('default', 'tracking.lost_after', '2 days')")
    return str(database.value(db.execute("select core.issue_token('default', 'ingest', 'bakery')")))


def opening(now: datetime) -> list[Message]:
    """The last days up to now, each load whole."""
    days = (now.date() + timedelta(days=n) for n in range(-PAST_DAYS, 2))
    return sorted(message for day in days for message in day_of(day) if message.at <= now)


async def run(runtime: Runtime, ready: Ready) -> None:
    with database.connect(runtime.database_url, "demo") as db:
        headers = {"Authorization": f"Bearer {set_up(db)}"}
    ready({"Bakery": f"{runtime.http_url}/api/shipments/loads"})

    played = datetime.now(UTC)
    messages = opening(played)
    async with (
        Address.parse(runtime.mqtt_url).client() as mqtt,
        httpx.AsyncClient(
            base_url=runtime.http_url, headers=headers, trust_env=False, timeout=60
        ) as http,
    ):
        while True:
            for _, kind, name, body in messages:
                if kind == "manifests":
                    await http.post("/api/shipments/manifests", params={"name": name}, content=body)
                else:
                    await mqtt.publish(f"waypost/default/{kind}/{name}", body, 1)
            await asyncio.sleep(30)
            since, played = played, datetime.now(UTC)
            messages = await asyncio.to_thread(due, since, played)
