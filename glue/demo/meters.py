"""Two sites with three weeks of history, and meters that go on reporting over MQTT."""

import asyncio
import json
import math
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from waypost import database
from waypost.mqtt.address import Address
from waypost.runtime import Ready, Runtime

Row = dict[str, Any]

SITES = {"Bakery": "Europe/Brussels", "Depot": "Asia/Kolkata"}
HISTORY = timedelta(weeks=3)
HISTORY_STEP = timedelta(minutes=5)
LIVE_STEP = timedelta(seconds=10)


def _hump(hour: float, start: float, end: float) -> float:
    return math.sin(math.pi * (hour - start) / (end - start)) if start < hour < end else 0


def _own(row: Row, _zone: ZoneInfo) -> Row:
    return row


def _tasmota(row: Row, zone: ZoneInfo) -> Row:
    local = datetime.fromisoformat(row["time"]).astimezone(zone).replace(tzinfo=None)
    energy = {"Total": row["energy_imported_kwh"], "Power": round(row["active_power_kw"] * 1000)}
    return {"Time": local.isoformat(), "ENERGY": energy | {"Voltage": round(row["voltage_v"])}}


def _shelly(row: Row, _zone: ZoneInfo) -> Row:
    params = {
        "ts": datetime.fromisoformat(row["time"]).timestamp(),
        "em:0": {
            "total_act_power": round(row["active_power_kw"] * 1000),
            "a_voltage": row["voltage_v"],
        },
        "emdata:0": {
            "total_act": round(row["energy_imported_kwh"] * 1000),
            "total_act_ret": round(row["energy_exported_kwh"] * 1000),
        },
    }
    return {"method": "NotifyStatus", "params": params}


@dataclass
class Meter:
    device: str
    site: str
    name: str
    # Kilowatts at an hour of the site's day.
    load: Callable[[float], float]
    message: Callable[[Row, ZoneInfo], Row]
    time: datetime = field(default_factory=lambda: datetime.now(UTC))
    imported: float = 12_000
    exported: float = 0

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(SITES[self.site])

    def advance(self, step: timedelta, until: datetime) -> Iterator[Row]:
        """The readings that are due by then."""
        while self.time + step <= until:
            self.time += step
            local = self.time.astimezone(self.zone)
            busy = random.Random(f"{self.device}{local.date()}").uniform(0.8, 1.1)
            busy *= (0.6 if local.weekday() == 6 else 1) * random.uniform(0.94, 1.06)
            kw = busy * self.load(local.hour + local.minute / 60)
            self.imported += max(kw, 0) * step.total_seconds() / 3600
            self.exported += max(-kw, 0) * step.total_seconds() / 3600
            yield {
                "device": self.device,
                "time": self.time.isoformat(),
                "active_power_kw": round(kw, 3),
                "voltage_v": round(random.gauss(231, 0.8), 1),
                "energy_imported_kwh": round(self.imported, 3),
                "energy_exported_kwh": round(self.exported, 3),
            }


def _meters() -> list[Meter]:
    return [
        Meter("ovens", "Bakery", "Ovens", lambda h: 4 + 58 * _hump(h, 2, 12), _own),
        Meter("washer", "Bakery", "Basket washer", lambda h: 0.4 + 14 * _hump(h, 9, 19), _shelly),
        Meter("cold-room", "Bakery", "Cold room", lambda h: 2.2 + _hump(h, 8, 22), _tasmota),
        Meter(
            "depot-main", "Depot", "Mains, with solar", lambda h: 9 - 21 * _hump(h, 6, 18), _shelly
        ),
        Meter("chargers", "Depot", "Van chargers", lambda h: 0.2 + 22 * _hump(h, 18, 24), _own),
    ]


def _ingest(db: database.Connection, rows: list[Row]) -> None:
    db.execute("select metering.ingest('default', %s)", [json.dumps(rows)])


def _catch_up(db: database.Connection, meter: Meter) -> None:
    """Go on from the last start, or from three weeks ago."""
    db.execute(
        "select metering.add_site('default', %s, %s), metering.add_device('default', %s, %s, %s)",
        [meter.site, SITES[meter.site], meter.site, meter.device, meter.name],
    )
    query = "select * from metering.latest where tenant = 'default' and device = %s"
    meter.time = (datetime.now(UTC) - HISTORY).replace(minute=0, second=0, microsecond=0)
    if last := db.execute(query, [meter.device]).fetchone():
        meter.time = max(meter.time, last["time"])
        meter.imported = last["energy_imported_kwh"] or 0
        meter.exported = last["energy_exported_kwh"] or 0
    rows = list(meter.advance(HISTORY_STEP, datetime.now(UTC)))
    if not last and meter.device == "washer":
        # An outage, a glitch and a conflict, so that there is one of each to look at.
        del rows[-700:-640]
        rows[-300]["energy_imported_kwh"] = 0
        rows.append(rows[-100] | {"active_power_kw": 99.9, "source": "resent"})
    _ingest(db, rows)


def _set_up(url: str) -> list[Meter]:
    meters = _meters()
    with database.connect(url, "demo") as db:
        for meter in meters:
            _catch_up(db, meter)
    return meters


async def run(runtime: Runtime, ready: Ready) -> None:
    meters = await asyncio.to_thread(_set_up, runtime.database_url)
    ready({"Meters": f"waypost/default/meters/<device>: {', '.join(m.device for m in meters)}"})
    async with Address.parse(runtime.mqtt_url).client() as client:
        while True:
            for meter in meters:
                for row in meter.advance(LIVE_STEP, datetime.now(UTC)):
                    payload = json.dumps(meter.message(row, meter.zone))
                    await client.publish(f"waypost/default/meters/{meter.device}", payload, 1)
            await asyncio.sleep(1)
