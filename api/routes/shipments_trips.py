"""Baskets' trips: which are out, for how long, and how soon they come back."""

from datetime import date, datetime

import msgspec
from litestar import Router, get
from litestar.params import FromPath, FromQuery

from waypost.api.access import Tenant
from waypost.api.routes.shipments import Id
from waypost.api.shapes import After, Limit, Page, page
from waypost.api.store import Db

MODES = ["site"]

_TRIPS = "select *, extract(epoch from cycle_time)::float8 as cycle_seconds from "


class Basket(msgspec.Struct):
    epc: str
    destination: str | None
    load_id: int | None
    load_number: str | None
    oblpn: str | None
    shipped_at: datetime | None


class Outstanding(Basket):
    age_seconds: float
    presumed_lost: bool


class Trip(Basket):
    state: str
    image: str | None
    started_at: datetime
    packed_at: datetime | None
    shipped_by: str | None
    ended_at: datetime | None
    ended_by: str | None
    cycle_seconds: float | None


class Destination(msgspec.Struct):
    """Each basket is in one of the four age groups."""

    destination: str | None
    baskets: int
    under_2_days: int
    under_7_days: int
    under_30_days: int
    older: int
    presumed_lost: int
    oldest_shipped_at: datetime


class CycleTime(msgspec.Struct):
    destination: str | None
    returned: int
    inferred: int
    mean_seconds: float | None


@get("/outstanding-baskets")
async def list_outstanding_baskets(
    store: Db,
    tenant: Tenant,
    destination: FromQuery[str | None] = None,
    presumed_lost: FromQuery[bool] = False,
    after: After = None,
    limit: Limit = 100,
) -> Page[Outstanding]:
    """Baskets that are out, longest first; optionally at one destination, or the lost alone."""
    query = """
        select *, extract(epoch from age)::float8 as age_seconds
        from tracking.list_outstanding_baskets(%s, %s, %s, %s, %s)
    """
    rows = await store.rows(query, [tenant, destination, presumed_lost, after, limit])
    return page(rows, Outstanding, limit)


@get("/outstanding-by-destination")
async def list_destinations(store: Db, tenant: Tenant) -> list[Destination]:
    """How many baskets are out, by destination and age."""
    query = "select * from tracking.outstanding_by_destination where tenant = %s order by 2"
    return msgspec.convert(await store.rows(query, [tenant]), list[Destination])


@get("/cycle-times")
async def list_cycle_times(
    store: Db,
    tenant: Tenant,
    since: FromQuery[date | None] = None,
    until: FromQuery[date | None] = None,
) -> list[CycleTime]:
    """The mean time from shipping to return, by destination; by default of the last 30 days."""
    query = """
        select *, extract(epoch from mean_cycle_time)::float8 as mean_seconds
        from tracking.summarize_cycle_times(%s, %s, %s)
    """
    return msgspec.convert(await store.rows(query, [tenant, since, until]), list[CycleTime])


@get("/assets/{epc:str}/trips")
async def list_trips(
    store: Db, tenant: Tenant, epc: FromPath[str], after: After = None, limit: Limit = 100
) -> Page[Trip]:
    """A basket's trips, newest first."""
    query = _TRIPS + "tracking.list_trips(%s, %s, %s, %s)"
    return page(await store.rows(query, [tenant, epc, after, limit]), Trip, limit)


@get("/loads/{load_id:int}/trips")
async def list_load_trips(
    store: Db, tenant: Tenant, load_id: Id, after: After = None, limit: Limit = 100
) -> Page[Trip]:
    """A load's baskets, in the order of packing."""
    query = _TRIPS + "tracking.list_load_trips(%s, %s, %s, %s)"
    return page(await store.rows(query, [tenant, load_id, after, limit]), Trip, limit)


router = Router(
    "/api/shipments",
    route_handlers=[
        list_outstanding_baskets,
        list_destinations,
        list_cycle_times,
        list_trips,
        list_load_trips,
    ],
    opt={"scope": "read"},
    tags=["Shipments"],
)
