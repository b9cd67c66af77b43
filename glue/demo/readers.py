"""Zebra readers, and baskets that go round a bakery's wash line."""

import asyncio
import itertools
import json
import random
from datetime import UTC, datetime, timedelta
from typing import Any

from waypost.mqtt.address import Address
from waypost.postgres import database
from waypost.runtime import Ready, Runtime

ROUND = {"wash-1": "Washer", "store-1": "Clean store", "line-1": "Bread line", "dock-1": "Dock"}
BASKETS = 120
# Each basket moves this often, which is slower than a bounce.
STEP = timedelta(minutes=2)


def basket_epc(serial: int, asset_type: int = 20) -> str:
    """A GRAI-96 under GS1's prefix for examples, 952."""
    return f"{0x3316451F8C << 56 | asset_type << 38 | serial:024x}"


def zebra_event(kind: str, moment: datetime, data: dict[str, Any]) -> dict[str, Any]:
    stamp = moment.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "+0000")
    return {"type": kind, "timestamp": stamp, "data": data}


def zebra_read(epc: str, moment: datetime, number: int = 1) -> dict[str, Any]:
    """A read's antenna and RSSI follow from the rest, so that a restart repeats it exactly."""
    rng = random.Random(f"{epc}{moment}")
    data = {"eventNum": number, "format": "epc", "idHex": epc, "antenna": rng.randint(1, 2)}
    return zebra_event("INVENTORY", moment, data | {"peakRssi": rng.randint(-66, -42), "reads": 4})


def _passage(tick: int) -> tuple[str, dict[str, Any]]:
    """At each tick one basket passes its next reader. They are spread unevenly over the round."""
    lap, serial = divmod(tick, BASKETS)
    device = list(ROUND)[(lap + serial * serial // 7) % len(ROUND)]
    moment = datetime.fromtimestamp(0, UTC) + STEP * tick / BASKETS
    return device, zebra_read(basket_epc(serial + 1), moment, tick)


def stray(db: database.Connection) -> None:
    """Once, the dock's reader hears a basket through a wall, and a correction ignores that read."""
    if db.execute("select from tracking.corrections where action = 'ignore_reads'").rowcount:
        return
    epc, moment = basket_epc(1), datetime.now(UTC) - timedelta(minutes=5)
    read = {"epc": epc, "time": moment.isoformat(), "antenna": 2, "rssi": -81}
    with db.transaction():
        db.execute("select iot.ingest_tag_reads('default', 'dock-1', %s)", [json.dumps([read])])
        db.execute(
            "select tracking.correct('default', 'ignore_reads', 'It was read through the wall.',"
            " 'demo', epc => %s, device => 'dock-1', since => %s, until => %s)",
            [epc, moment, moment + timedelta(microseconds=1)],
        )


def _tick_now() -> int:
    return int(datetime.now(UTC).timestamp() / STEP.total_seconds() * BASKETS)


async def run(runtime: Runtime, ready: Ready) -> None:
    with database.connect(runtime.database_url, "demo") as db:
        for device, location in ROUND.items():
            db.execute("select tracking.map_device('default', %s, %s)", [device, location])
        stray(db)
    ready({"Readers": ", ".join(f"waypost/default/reads/{device}" for device in ROUND)})

    antennas = {"radio_control": {"antennas": {"1": "connected", "2": "connected"}}}
    tick = _tick_now() - 15 * BASKETS
    async with Address.parse(runtime.mqtt_url).client() as client:
        for second in itertools.count():
            events: dict[str, list[dict[str, Any]]] = {device: [] for device in ROUND}
            while tick < _tick_now():
                tick += 1
                device, event = _passage(tick)
                events[device].append(event)
            for device, batch in events.items():
                if second % 60 == 0:
                    batch.append(zebra_event("heartbeat", datetime.now(UTC), antennas))
                if batch:
                    await client.publish(f"waypost/default/reads/{device}", json.dumps(batch), 1)
            await asyncio.sleep(1)
