"""Businesses, their tables, the hardware on them, and the shard pool."""

from litestar import Router, get
from litestar.params import FromPath, FromQuery

from waypost.api.console.access import ONE_TENANT
from waypost.api.console.fields import Field, hidden
from waypost.api.console.forms import Form, call, query, routes
from waypost.api.console.visit import Answer, Visiting

MODES = ["site"]


@get("/")
async def businesses(visit: Visiting, q: FromQuery[str] = "") -> Answer:
    listing = visit.listing(
        "select * from beacon.list_businesses(%(tenant)s, %(q)s, %(after)s, %(limit)s)",
        "business_id",
        q=q,
    )
    return await visit.list_page("beacons/businesses", listing)


@get("/businesses/{business_id:int}")
async def business(visit: Visiting, business_id: FromPath[int], q: FromQuery[str] = "") -> Answer:
    listing = visit.listing(
        "select * from console._list_tables("
        "%(tenant)s, %(id)s::bigint, %(q)s, %(after)s, %(limit)s)",
        "service_point_id",
        id=business_id,
        q=q,
    )
    found = await visit.row(
        "select * from beacon.get_business(%(tenant)s, %(id)s::bigint)", id=business_id
    )
    return await visit.list_page("beacons/business", listing, business=found)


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


@get("/shards")
async def shards(visit: Visiting) -> Answer:
    rows = await visit.rows("select * from beacon.list_shards(%(tenant)s)")
    return visit.table_page("beacons/shards", rows)


_FORMS = routes(
    Form(
        "/businesses",
        "Add a business",
        call("console._add_business"),
        [
            Field("name"),
            Field("business_id", "Id", "integer", help="The number that your own system uses."),
        ],
        submit="Add",
        style="primary",
        done="Added {name}.",
        to="/beacons/businesses/{business_id}",
    ),
    Form(
        "/tables",
        "Add a table",
        query("""select beacon.allocate_service_point_minor(
            %(tenant)s, %(id)s, beacon.add_service_point(%(tenant)s, %(id)s, null, %(name)s)
        )"""),
        [hidden("id", "integer"), Field("name", help="It gets the next free minor.")],
        submit="Add",
        style="primary",
        done="Added {name}.",
    ),
    Form(
        "/hardware/retire",
        "Retire",
        call("beacon.retire_hardware"),
        [hidden("hardware_id")],
        title="Retire this beacon",
        text="It leaves its table. It goes on advertising until it is switched off.",
        style="danger",
        done="Retired {hardware_id}.",
    ),
)
router = Router(
    "/beacons",
    route_handlers=[businesses, business, hardware, unit, shards, *_FORMS],
    opt=ONE_TENANT,
)
