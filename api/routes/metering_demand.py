"""Demand by quarter-hour, and what sub-meters leave unaccounted for."""

from datetime import date, datetime
from typing import Literal

import msgspec
from litestar import Response, Router, get
from litestar.params import FromQuery
from psycopg.sql import SQL, Identifier

from waypost.api.access import Tenant
from waypost.api.csv_export import AlsoCsv, Format, whole
from waypost.api.shapes import Moment
from waypost.api.store import Db

_UNMETERED = SQL("""
    select *, {period} as first_day from metering.{view}
    where tenant = %(tenant)s and {period} >= %(since)s and {period} < %(until)s
        and (%(site)s::text is null or site = %(site)s)
    order by first_day, device
""")


class Demand(msgspec.Struct):
    """It is estimated where readings are too few to tell one quarter-hour from the next."""

    quarter: datetime
    demand_kw: float
    kwh_imported: float
    kwh_exported: float
    is_estimated: bool
    has_anomaly: bool


class Unmetered(msgspec.Struct):
    """`device` is the parent. Each figure is import less export."""

    site: str
    device: str
    first_day: date
    kwh_net: float
    kwh_submetered: float
    kwh_unmetered: float
    sub_meters: int


@get("/demand", operation_class=AlsoCsv)
async def list_demand(
    store: Db,
    tenant: Tenant,
    since: FromQuery[Moment],
    until: FromQuery[Moment],
    site: FromQuery[str | None] = None,
    device: FromQuery[str | None] = None,
    format: Format = "json",
) -> Response[list[Demand]]:
    """The mean imported power of a meter, a site or the tenant, for up to 400 days' quarters."""
    query = "select * from metering.list_demand(%s, %s, %s, %s, %s)"
    rows = await store.rows(query, [tenant, since, until, site, device])
    return whole("demand", Demand, rows, format)


@get("/unmetered", operation_class=AlsoCsv)
async def list_unmetered(
    store: Db,
    tenant: Tenant,
    since: FromQuery[date],
    until: FromQuery[date],
    period: FromQuery[Literal["day", "month"]] = "day",
    site: FromQuery[str | None] = None,
    format: Format = "json",
) -> Response[list[Unmetered]]:
    """For each parent meter, the remainder that none of its sub-meters accounts for."""
    view = "unmetered_daily" if period == "day" else "unmetered_monthly"
    query = _UNMETERED.format(period=Identifier(period), view=Identifier(view))
    given = {"tenant": tenant, "since": since, "until": until, "site": site}
    return whole("unmetered", Unmetered, await store.rows(query, given), format)


router = Router(
    "/api/metering",
    route_handlers=[list_demand, list_unmetered],
    opt={"scope": "read"},
    tags=["Metering"],
)
