"""Analysts' plain queries, on ten times the history against the same queries on its last tenth.

The figure is the buffers that a query touches, as an analyst's login, the second time that it runs.
Meters, readers and baskets stay the same. Old readings are compressed, as the worker leaves them.
"""

import json
from datetime import UTC, datetime, timedelta
from typing import LiteralString

from bench._harness import Bench
from waypost.demo.readers import basket_epc
from waypost.postgres.database import Connection, connect, value

_READERS = ("packing", "dock", "wash")
_TERMS = {
    "currency": "EUR",
    "charges": [
        {"name": "Energy", "kind": "energy", "price": 0.2},
        {"name": "Demand", "kind": "demand", "price": 5},
    ],
}

QUERIES: dict[str, LiteralString] = {
    "the last hour of all meters": """
        select * from metering.measurements_between('default', now() - interval '1 hour')""",
    "each meter's newest time": "select max(time) from metering.latest",
    "the last day's hours": """
        select * from metering.hourly where hour > now() - interval '1 day'""",
    "each site's last week": "select * from metering.site_daily where day >= current_date - 7",
    "a day's demand": """
        select * from metering.site_demand where hour > now() - interval '1 day'""",
    "a week's unmetered energy": """
        select * from metering.unmetered_daily where day >= current_date - 7""",
    "last month's bill": """
        select * from metering.bill_lines
        where month = date_trunc('month', now() - interval '1 month')::date""",
    "the latest 100 tag reads": "select * from iot.list_tag_reads('default')",
    "a day of tag reads": """
        select * from iot.tag_reads
        where read_at >= now() - interval '2 days' and read_at < now() - interval '1 day'""",
    "a day of movements": """
        select * from tracking.movements where moved_at >= now() - interval '1 day'""",
    "the latest 100 movements": "select * from tracking.list_movements('default')",
    "stock ten days ago": "select * from tracking.stock_at('default', now() - interval '10 days')",
    "a week's dwell times": """
        select * from tracking.dwell_times('default', now() - interval '7 days', now())""",
}


def run(bench: Bench) -> None:
    days, meters, baskets = 62, bench.size(20, quick=2), bench.size(100, quick=10)
    counts = []
    for history in (days, 10 * days):
        with bench.database() as url, connect(url, "bench") as db:
            _fill_meters(db, history, meters)
            _fill_reads(db, history, baskets)
            while value(db.execute("select core.work()")):
                pass
            db.execute("select metering.compress('7 days')")
            db.execute("vacuum analyze")
            db.execute("select core.grant_tenant('waypost_analyst', 'default')")
            with connect(url.replace("//waypost@", "//postgres@"), "bench") as analyst:
                analyst.execute("set role waypost_analyst")
                counts.append({name: _buffers(analyst, query) for name, query in QUERIES.items()})
    bench.note(f"{meters} meters and {baskets} baskets, over {10 * days} days")
    for name in QUERIES:
        bench.ratio(name, counts[1][name], counts[0][name], "buffers", f"{days} days", "<= 2")


def _buffers(db: Connection, query: LiteralString) -> int:
    """Those of planning count too."""
    assert db.execute(query).fetchall(), f"no rows from {query}"
    (explained,) = value(db.execute("explain (analyze, buffers, format json) " + query))
    return sum(
        part[f"Shared {way} Blocks"]
        for part in (explained["Plan"], explained["Planning"])
        for way in ("Hit", "Read")
    )


def _fill_meters(db: Connection, days: int, meters: int) -> None:
    """A main meter and its sub-meters, with a reading each quarter-hour."""
    db.execute("select metering.add_site('default', 'Plant', 'Europe/Berlin')")
    for n in range(meters):
        query = "select metering.add_device('default', 'Plant', %s, parent => %s)"
        db.execute(query, [f"m{n}", "m0" if n else None])
    db.execute("select metering.set_tariff('default', 'T', '2001-01-01', %s)", [json.dumps(_TERMS)])
    db.execute("select metering.assign_tariff('default', 'T', site => 'Plant')")
    now = datetime.now(UTC).timestamp() // 900 * 900
    for day in range(days, 0, -1):
        times = [now - 86400 * day + 900 * n for n in range(1, 97)]
        rows = [
            {
                "device": f"m{n}",
                "time": time,
                "energy_imported_kwh": time / 900 * (1 if n else meters),
            }
            for n in range(meters)
            for time in times
        ]
        db.execute("select metering.ingest('default', %s)", [json.dumps(rows)])


def _fill_reads(db: Connection, days: int, baskets: int) -> None:
    """Each basket passes each reader once a day."""
    now = datetime.now(UTC)
    for reader in _READERS:
        db.execute("select tracking.map_device('default', %(r)s, %(r)s)", {"r": reader})
    for day in range(days, 0, -1):
        for step, reader in enumerate(_READERS):
            start = now - timedelta(days=day, hours=-1 - 7 * step)
            reads = [
                {"epc": basket_epc(n), "time": (start + timedelta(seconds=n)).isoformat()}
                for n in range(baskets)
            ]
            db.execute(
                "select iot.ingest_tag_reads('default', %s, %s)", [reader, json.dumps(reads)]
            )
        if day % 10 == 0:
            db.execute("select core.work('queues')")
