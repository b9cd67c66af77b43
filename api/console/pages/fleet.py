"""A hub's headline figures, and the batches that came to it."""

from datetime import date

from litestar import Router, get
from litestar.params import FromQuery
from psycopg.rows import DictRow

from waypost.api.console.access import INSTALLATION, ONE_TENANT
from waypost.api.console.pages.alerts import open_alerts
from waypost.api.console.pages.bills import months_around
from waypost.api.console.pages.customers import customer_page
from waypost.api.console.visit import Answer, Visiting

MODES = ["hub"]

_UNITS = (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
_HOURS = [
    (f"{n} h ago" if n else "This hour", {0: "now"}.get(n, None if n % 6 else f"−{n} h"))
    for n in reversed(range(24))
]


def _in_fitting_unit(lag: list[DictRow]) -> tuple[str, list[DictRow]]:
    longest = max(row["max_lag_seconds"] or 0 for row in lag)
    unit, size = next((u for u in _UNITS if longest >= 3 * u[1]), _UNITS[-1])
    columns = ("avg_lag_seconds", "max_lag_seconds")
    return unit, [{c[:3]: row[c] and row[c] / size for c in columns} for row in lag]


@get("/")
async def headline(visit: Visiting) -> Answer:
    if visit.is_limited:
        return await customer_page(visit)
    lag = await visit.rows("select * from fleet.hourly_lag order by hour")
    unit, lag_in_unit = _in_fitting_unit(lag)
    return visit.page(
        "hub/fleet",
        fleet=await visit.row("select * from fleet.overview"),
        lag=lag,
        unit=unit,
        lag_in_unit=lag_in_unit,
        hours=_HOURS,
        alerts=await open_alerts(visit, None),
        problems=await visit.rows("select * from core.list_problems()"),
        troubled=await visit.rows("""
            select c.* from unnest(array['failing', 'silent', 'new']) s,
                fleet.list_customers(status => s, page_size => 8) c
        """),
    )


@get("/batches")
async def batches(
    visit: Visiting, customer: FromQuery[str] = "", troubled: FromQuery[str] = ""
) -> Answer:
    listing = visit.listing(
        "select * from console._list_batches(%(customer)s, %(troubled)s, %(after)s, %(limit)s)",
        "received_at",
        customer=visit.among(customer),
        troubled=bool(troubled),
    )
    return await visit.list_page("hub/batches", listing)


@get("/costs", opt=INSTALLATION)
async def costs(
    visit: Visiting, month: FromQuery[date | None] = None, q: FromQuery[str] = ""
) -> Answer:
    months = months_around(month or await visit.value("select current_date"))
    listing = visit.listing(
        "select * from fleet.list_costs(%(month)s, %(q)s, %(after)s, %(limit)s)",
        "page_key",
        month=months["month"],
        q=q.strip() or None,
    )
    return await visit.list_page("hub/costs", listing, **months)


router = Router("/", route_handlers=[headline, batches, costs], opt=ONE_TENANT)
