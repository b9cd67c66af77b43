"""Is data arriving, is anything stuck, and which devices have gone quiet."""

import itertools

from litestar import Router, get

from waypost.api.console.access import ONE_TENANT
from waypost.api.console.pages.alerts import open_alerts
from waypost.api.console.visit import Answer, Visiting

MODES = ["site"]

_MINUTES = [
    (f"{n} min ago" if n else "This minute", {0: "now"}.get(n, None if n % 15 else f"−{n} min"))
    for n in reversed(range(60))
]


@get("/")
async def overview(visit: Visiting) -> Answer:
    arrivals = await visit.rows("select * from console._list_arrivals(%(tenant)s)")
    return visit.page(
        "overview",
        arrivals=arrivals,
        by_kind={k: list(rows) for k, rows in itertools.groupby(arrivals, lambda r: r["kind"])},
        minutes=_MINUTES,
        alerts=await open_alerts(visit, visit.among("")),
        problems=[] if visit.is_limited else await visit.rows("select * from core.list_problems()"),
        queues=[] if visit.is_limited else await visit.rows("select * from core.list_queues()"),
        dead_letters=await visit.value(
            "select console._count_dead_letters(%(of)s)", of=visit.among("")
        ),
        troubled=await visit.rows(
            "select *, count(*) over () as total"
            " from console._list_troubled_devices(%(tenant)s) limit 12"
        ),
    )


router = Router("/", route_handlers=[overview], opt=ONE_TENANT)
