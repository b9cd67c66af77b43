"""Two sites with tariffs and history since last month, and meters that report over MQTT."""

import asyncio
import json
import math
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from waypost.demo._tariffs import set_tariffs
from waypost.mqtt.address import Address
from waypost.postgres import database
from waypost.runtime import Ready, Runtime

Row = dict[str, Any]

SITES = {"Bakery": "Europe/Brussels", "Depot": "Asia/Kolkata"}
HISTORY_STEP = timedelta(minutes=15)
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
    # Kilowatts at an hour of the site's day, beside what its sub-meters measure.
    load: Callable[[float], float]
    message: Callable[[Row, ZoneInfo], Row]
    role: str = "load"
    children: list["Meter"] = field(default_factory=list)
    time: datetime = field(default_factory=lambda: datetime.now(UTC))
    imported: float = 12_000
    exported: float = 0
    # A meter that fell silent this long before the start, and so raises an alert.
    silent_for: timedelta = timedelta()

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(SITES[self.site])

    def power(self, moment: datetime) -> float:
        """The same whenever it is asked, so that a parent agrees with its sub-meters."""
        local = moment.astimezone(self.zone)
        busy = random.Random(f"{self.device}{local.date()}").uniform(0.8, 1.1)
        busy *= random.Random(f"{self.device}{moment.timestamp()}").uniform(0.94, 1.06)
        busy *= 0.6 if local.weekday() == 6 and self.role == "load" else 1
        own = busy * self.load(local.hour + local.minute / 60)
        return own + sum(child.power(moment) for child in self.children)

    def advance(self, step: timedelta, until: datetime) -> Iterator[Row]:
        """The readings that are due by then."""
        while self.time + step <= until - self.silent_for:
            self.time += step
            kw = self.power(self.time)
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


def _mains() -> list[Meter]:
    bakery = [
        Meter("ovens", "Bakery", "Ovens", lambda h: 4 + 58 * _hump(h, 2, 12), _own),
        Meter("washer", "Bakery", "Basket washer", lambda h: 0.4 + 14 * _hump(h, 9, 19), _shelly),
        Meter("cold-room", "Bakery", "Cold room", lambda h: 2.2 + _hump(h, 8, 22), _tasmota),
    ]
    depot = [
        Meter("chargers", "Depot", "Van chargers", lambda h: 0.2 + 22 * _hump(h, 18, 24), _own),
        Meter("solar", "Depot", "Solar roof", lambda h: -21 * _hump(h, 6, 18), _own, "generation"),
        Meter("yard", "Depot", "Yard lights", lambda _: 0.3, _own, silent_for=timedelta(hours=3)),
    ]
    return [
        Meter(
            "bakery-main",
            "Bakery",
            "Mains",
            lambda h: 2 + 5 * _hump(h, 4, 20),
            _own,
            "grid",
            bakery,
        ),
        Meter("depot-main", "Depot", "Mains, with solar", lambda _: 9, _shelly, "grid", depot),
    ]


def _ingest(db: database.Connection, rows: list[Row]) -> None:
    db.execute("select metering.ingest('default', %s)", [json.dumps(rows)])


def _swap(db: database.Connection, meter: Meter, rows: list[Row]) -> None:
    """These rows come from a new meter, whose register starts at zero."""
    start = rows[0]["energy_imported_kwh"]
    meter.imported -= start
    for row in rows:
        row["energy_imported_kwh"] = round(row["energy_imported_kwh"] - start, 3)
    db.execute(
        "select metering.correct('default', 'replace_meter', %s, %s, %s, author => 'demo')",
        ["The meter was swapped for a calibrated one.", meter.device, rows[0]["time"]],
    )


def _catch_up(db: database.Connection, meter: Meter, parent: str | None, first_day: date) -> None:
    """Go on from the last start, or from the first day."""
    db.execute("select metering.add_site('default', %s, %s)", [meter.site, SITES[meter.site]])
    db.execute(
        "select metering.add_device('default', %s, %s, %s, parent => %s, role => %s)",
        [meter.site, meter.device, meter.name, parent, meter.role],
    )
    query = "select * from metering.latest where tenant = 'default' and device = %s"
    meter.time = datetime.combine(first_day, time(), meter.zone).astimezone(UTC) - HISTORY_STEP
    if last := db.execute(query, [meter.device]).fetchone():
        meter.time = max(meter.time, last["time"])
        meter.imported = last["energy_imported_kwh"] or 0
        meter.exported = last["energy_exported_kwh"] or 0
    rows = list(meter.advance(HISTORY_STEP, datetime.now(UTC)))
    if not last and meter.device == "washer":
        # An outage, a glitch and a conflict, so that there is one of each to look at.
        del rows[-240:-220]
        rows[-100]["energy_imported_kwh"] = 0
        rows.append(rows[-33] | {"active_power_kw": 99.9, "source": "resent"})
    elif not last and meter.device == "depot-main":
        del rows[600:612]  # So that last month's bill has something to own up to.
    elif not last and meter.device == "ovens":
        _swap(db, meter, rows[-300:])
    _ingest(db, rows)


def _set_up(url: str) -> list[Meter]:
    first_day = (datetime.now(UTC).date().replace(day=1) - timedelta(days=1)).replace(day=1)
    meters = []
    with database.connect(url, "demo") as db:
        for main in _mains():
            for meter in (main, *main.children):
                _catch_up(db, meter, None if meter is main else main.device, first_day)
                meters.append(meter)
        set_tariffs(db, first_day)
        db.execute("select alert.evaluate('default')")
    return meters


async def run(runtime: Runtime, ready: Ready) -> None:
    meters = await asyncio.to_thread(_set_up, runtime.database_url)
    ready({"Meters": f"waypost/default/meters/<device>: {', '.join(m.device for m in meters)}"})
    async with Address.parse(runtime.mqtt_url).client() as client:
        while True:
            for meter in (each for each in meters if not each.silent_for):
                for row in meter.advance(LIVE_STEP, datetime.now(UTC)):
                    payload = json.dumps(meter.message(row, meter.zone))
                    await client.publish(f"waypost/default/meters/{meter.device}", payload, 1)
            await asyncio.sleep(1)
