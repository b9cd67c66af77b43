"""Stating tariffs and prices, and assigning them. A hub gets these from its sites instead."""

from datetime import date
from typing import Annotated, Any, Literal

import msgspec
from litestar import Request, Router, delete, post, put
from litestar.params import FromPath, FromQuery, JSONBody

from waypost.api.access import Tenant
from waypost.api.openapi import raw_body
from waypost.api.shapes import Moment
from waypost.api.store import Db

MODES = ["site"]


class NewAssignment(msgspec.Struct, forbid_unknown_fields=True):
    """Name a site or a device. `until` is the first day without the tariff."""

    tariff: str
    site: str | None = None
    device: str | None = None
    since: date | None = None
    until: date | None = None
    billing_day: Annotated[int, msgspec.Meta(ge=1, le=31)] | None = None


class Assigned(msgspec.Struct):
    since: date


class NewPrice(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    """A null price takes out the one that is there."""

    time: Moment
    price: float | str | None
    until: Moment | None = None


class NewPrices(msgspec.Struct, forbid_unknown_fields=True):
    """Each price holds up to its `until`, or else for `minutes`."""

    series: str
    currency: str
    per: Literal["kWh", "MWh"]
    prices: list[NewPrice]
    minutes: Annotated[int, msgspec.Meta(ge=15, le=46080)] | None = None


class PricesSet(msgspec.Struct):
    prices: int


@put(
    "/tariffs/{tariff:str}",
    status_code=204,
    operation_class=raw_body("The terms: {currency, charges, holidays?, description?}"),
)
async def set_tariff(
    request: Request[Any, Any, Any],
    store: Db,
    tenant: Tenant,
    tariff: FromPath[str],
    since: FromQuery[date],
) -> None:
    """State a tariff's terms from a day on. Terms of the same day are replaced."""
    query = "select metering.set_tariff(%s, %s, %s, metering._parse_terms(%s))"
    await store.rows(query, [tenant, tariff, since, (await request.body()).decode("utf-8-sig")])


@delete("/tariffs/{tariff:str}")
async def remove_tariff(
    store: Db, tenant: Tenant, tariff: FromPath[str], since: FromQuery[date | None] = None
) -> None:
    """Remove a tariff, or with `since` only its terms of that day."""
    await store.rows("select metering.remove_tariff(%s, %s, %s)", [tenant, tariff, since])


@post("/tariff-assignments", status_code=200)
async def assign_tariff(store: Db, tenant: Tenant, data: JSONBody[NewAssignment]) -> Assigned:
    """Bill a site or a meter by a tariff."""
    return Assigned(await store.call("metering.assign_tariff", data, tenant=tenant))


@delete("/tariff-assignments")
async def unassign_tariff(
    store: Db,
    tenant: Tenant,
    since: FromQuery[date],
    site: FromQuery[str | None] = None,
    device: FromQuery[str | None] = None,
) -> None:
    """Take back the assignment that starts on a day, and so its bills."""
    query = "select metering.unassign_tariff(%s, %s, %s, %s)"
    await store.rows(query, [tenant, since, site, device])


@post("/prices", status_code=200)
async def set_prices(store: Db, tenant: Tenant, data: JSONBody[NewPrices]) -> PricesSet:
    """Put prices in a series, all or none. They replace those of the same times."""
    query = "select metering.set_prices(%s, %s, %s, %s, %s, %s)"
    prices = msgspec.json.encode(data.prices).decode()
    given = [tenant, data.series, data.currency, data.per, prices, data.minutes]
    return PricesSet(await store.value(query, given))


router = Router(
    "/api/metering",
    route_handlers=[set_tariff, remove_tariff, assign_tariff, unassign_tariff, set_prices],
    opt={"scope": "admin"},
    tags=["Tariffs and bills"],
)
