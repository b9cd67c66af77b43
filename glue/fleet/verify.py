"""Fetches the hub's inventory and checksums, for the site's database to compare."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import Any

from psycopg.rows import DictRow

from waypost.errors import WaypostError
from waypost.fleet.client import Hub
from waypost.fleet.push import Pusher

_THROTTLED_TRIES = 10


@dataclass
class Report:
    days: int = 0
    readings: int = 0
    days_under_way: int = 0
    differences: list[dict[str, Any]] = field(default_factory=list)

    def add_difference(self, kind: str, name: str, row: DictRow) -> None:
        columns = ("day", "site_rows", "hub_rows", "problem")
        self.differences.append({"kind": kind, "name": name} | {c: row.get(c) for c in columns})

    def add_day(self, device: str, day: DictRow) -> None:
        self.days += 1
        self.readings += day["site_rows"]
        if day["problem"] == "under way":
            self.days_under_way += 1
        elif day["problem"]:
            self.add_difference("measurements", device, day)


async def compare(pusher: Pusher, since: date | None, repair: bool) -> Report:
    """With `repair`, what differs is also queued to be sent again."""
    report = Report()
    inventory = await _fetch(pusher.hub, "inventory", {"protocol": "2"})
    query = "select * from fleet._compare_inventory(%s, %s::jsonb, %s)"
    for item in await pusher.rows(query, inventory, repair):
        report.add_difference(item["batch_type"], item["label"], item)
    query = "select * from fleet._plan_verification(%s, %s::jsonb, %s)"
    for stretch in await pusher.rows(query, inventory, since):
        days = await _compare_days(pusher, stretch, repair=False)
        # A batch that landed between the two looks makes a difference that a second look lacks.
        if any(day["problem"] not in (None, "under way") for day in days):
            days = await _compare_days(pusher, stretch, repair)
        for day in days:
            report.add_day(stretch["device"], day)
    return report


async def _compare_days(pusher: Pusher, stretch: DictRow, repair: bool) -> list[DictRow]:
    keys = {name: stretch[name] for name in ("device_id", "since", "until")}
    checksums = await _fetch(pusher.hub, "checksums", {k: str(v) for k, v in keys.items()})
    query = "select * from fleet._compare_days(%s, %s, %s, %s, %s::jsonb, %s)"
    return await pusher.rows(query, *keys.values(), checksums, repair)


async def _fetch(hub: Hub, name: str, query: Mapping[str, str] | None = None) -> str:
    for _ in range(_THROTTLED_TRIES):
        reply = await hub.get(name, query)
        if reply.status != 429 or (wait := reply.retry_after or 60) > 60:
            break
        await asyncio.sleep(wait)
    if reply.status == 200 and reply.text.startswith("["):
        return reply.text
    cause = reply.text if reply.status is None else f"HTTP {reply.status}: {reply.text[:300]}"
    raise WaypostError(
        f"the hub gave no {name}: {cause}", "Check WAYPOST_FLEET_URL and WAYPOST_FLEET_TOKEN."
    )
