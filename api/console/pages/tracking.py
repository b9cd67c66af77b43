"""Stock, baskets and readers."""

import msgspec
from litestar import Router, get, post
from litestar.params import FromPath, FromQuery, URLEncodedBody

from waypost.api.console.listing import download
from waypost.api.console.visit import Answer, Visiting

MODES = ["site"]

_STOCK = """
    select s.location, r.role, s.assets
    from tracking.stock s left join tracking.location_roles r using (tenant, location)
    where s.tenant = %(tenant)s order by s.assets desc, s.location
"""
_LOCATIONS = "select location from tracking.stock where tenant = %(tenant)s order by location"


class Placement(msgspec.Struct):
    device: str
    location: str


@get("/")
async def stock(visit: Visiting) -> Answer:
    rows = await visit.rows(_STOCK)
    if visit.wants_csv:
        return download("stock", rows)
    moves = await visit.rows("select * from tracking.list_movements(%(tenant)s, page_size => 10)")
    return visit.page("tracking/stock", stock=rows, moves=moves)


@get("/baskets")
async def baskets(visit: Visiting, location: FromQuery[str] = "", q: FromQuery[str] = "") -> Answer:
    listing = visit.listing(
        "select * from tracking.list_assets(%(tenant)s, %(location)s, %(q)s, %(after)s, %(limit)s)",
        "epc",
        location=location or None,
        q=q.strip(),
    )
    return await visit.list_page(
        "tracking/baskets", listing, locations=await visit.rows(_LOCATIONS)
    )


@get("/baskets/{epc:str}")
async def basket(visit: Visiting, epc: FromPath[str]) -> Answer:
    listing = visit.listing(
        "select * from console._list_timeline(%(tenant)s, %(epc)s, %(after)s, %(limit)s)",
        "happened_at",
        epc=epc,
    )
    return await visit.list_page(
        "tracking/basket",
        listing,
        basket=await visit.row("select * from tracking.get_asset(%(tenant)s, %(epc)s)", epc=epc),
        trips=await visit.rows(
            "select * from tracking.list_trips(%(tenant)s, %(epc)s, page_size => 1)", epc=epc
        ),
    )


@get("/readers")
async def readers(visit: Visiting, q: FromQuery[str] = "") -> Answer:
    listing = visit.listing(
        "select * from console._list_readers(%(tenant)s, %(q)s, %(after)s, %(limit)s)",
        "device",
        q=q.strip(),
    )
    return await visit.list_page(
        "tracking/readers",
        listing,
        locations=await visit.rows(_LOCATIONS),
        unmapped=await visit.rows(
            "select * from tracking.unmapped_devices where tenant = %(tenant)s"
            " order by device limit 20"
        ),
    )


@post("/readers/map")
async def map_reader(visit: Visiting, data: URLEncodedBody[Placement]) -> Answer:
    location = data.location.strip()
    query = "select tracking.map_device(%(tenant)s, %(device)s, %(location)s)"
    await visit.rows(query, device=data.device, location=location)
    notice = f"{data.device} is at {location}. Its earlier reads count too."
    return visit.done(notice, visit.link("/tracking/readers"))


router = Router("/tracking", route_handlers=[stock, baskets, basket, readers, map_reader])
