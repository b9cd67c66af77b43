"""Businesses, their tables, the hardware on them, and the shard pool."""

import msgspec
from litestar import Router, get, post
from litestar.params import FromPath, FromQuery, URLEncodedBody

from waypost.api.console.listing import download
from waypost.api.console.visit import Answer, Visiting

MODES = ["site"]


class Business(msgspec.Struct):
    business_id: int
    name: str


class Table(msgspec.Struct):
    name: str


class Unit(msgspec.Struct):
    hardware_id: str


@get("/")
async def businesses(visit: Visiting, q: FromQuery[str] = "") -> Answer:
    listing = visit.listing(
        "select * from beacon.list_businesses(%(tenant)s, %(q)s, %(after)s, %(limit)s)",
        "business_id",
        q=q,
    )
    return await visit.list_page("beacons/businesses", listing)


@post("/businesses")
async def add_business(visit: Visiting, data: URLEncodedBody[Business]) -> Answer:
    query = "select console._add_business(%(tenant)s, %(business_id)s::bigint, %(name)s)"
    await visit.rows(query, **msgspec.structs.asdict(data))
    return visit.done(f"Added {data.name}.", visit.link(f"/beacons/businesses/{data.business_id}"))


@get("/businesses/{business_id:int}")
async def business(visit: Visiting, business_id: FromPath[int], q: FromQuery[str] = "") -> Answer:
    listing = visit.listing(
        "select * from console._list_tables("
        "%(tenant)s, %(id)s::bigint, %(q)s, %(after)s, %(limit)s)",
        "service_point_id",
        id=business_id,
        q=q,
    )
    query = "select * from beacon.get_business(%(tenant)s, %(id)s::bigint)"
    found = await visit.row(query, id=business_id)
    return await visit.list_page("beacons/business", listing, business=found)


@post("/businesses/{business_id:int}/tables")
async def add_table(
    visit: Visiting, business_id: FromPath[int], data: URLEncodedBody[Table]
) -> Answer:
    await visit.rows(
        "select beacon.allocate_service_point_minor(%(tenant)s, %(id)s::bigint,"
        " beacon.add_service_point(%(tenant)s, %(id)s::bigint, null, %(name)s))",
        id=business_id,
        name=data.name,
    )
    return visit.done(f"Added {data.name}.", visit.link(f"/beacons/businesses/{business_id}"))


@get("/hardware")
async def hardware(visit: Visiting, q: FromQuery[str] = "", status: FromQuery[str] = "") -> Answer:
    listing = visit.listing(
        "select * from beacon.list_hardware("
        "%(tenant)s, %(q)s, %(status)s, null, %(after)s, %(limit)s)",
        "hardware_id",
        q=q,
        status=status or None,
    )
    return await visit.list_page("beacons/hardware", listing)


@get("/hardware/unit")
async def unit(visit: Visiting, id: FromQuery[str]) -> Answer:
    listing = visit.listing(
        "select * from beacon.list_hardware_history(%(tenant)s, %(id)s, %(after)s, %(limit)s)",
        "event_id",
        id=id,
    )
    found = await visit.row("select * from console._get_hardware(%(tenant)s, %(id)s)", id=id)
    return await visit.list_page("beacons/unit", listing, unit=found)


@post("/hardware/retire")
async def retire(visit: Visiting, data: URLEncodedBody[Unit]) -> Answer:
    await visit.rows("select beacon.retire_hardware(%(tenant)s, %(id)s)", id=data.hardware_id)
    address = visit.link("/beacons/hardware/unit", id=data.hardware_id)
    return visit.done(f"Retired {data.hardware_id}.", address)


@get("/shards")
async def shards(visit: Visiting) -> Answer:
    rows = await visit.rows("select * from beacon.list_shards(%(tenant)s)")
    return (
        download("shards", rows) if visit.wants_csv else visit.page("beacons/shards", shards=rows)
    )


router = Router(
    "/beacons",
    route_handlers=[businesses, add_business, business, add_table, hardware, unit, retire, shards],
)
