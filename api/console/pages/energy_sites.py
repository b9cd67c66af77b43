"""The installation's own sites and meters, and its link to the hub."""

import msgspec
from litestar import Router, get, post
from litestar.params import FromQuery, URLEncodedBody

from waypost.api.console.listing import download
from waypost.api.console.pages.energy import METERS, Wanted, chart_energy
from waypost.api.console.visit import Answer, Visiting

MODES = ["site"]

_CHARTED_SITES = 4


class Site(msgspec.Struct):
    name: str
    time_zone: str


class Meter(msgspec.Struct):
    site: str
    device: str


class Place(Meter):
    parent: str = ""
    role: str = ""


@get("/")
async def sites(visit: Visiting) -> Answer:
    query = "select * from metering.site_overview where tenant = %(tenant)s order by site"
    rows = await visit.rows(query)
    if visit.wants_csv:
        return download("sites", rows)
    week = Wanted(7, None, None)
    names = [row["site"] for row in rows if row["last_measured_at"]][:_CHARTED_SITES]
    weeks = {name: await chart_energy(visit, name, None, week) for name in names}
    return visit.page("energy/sites", sites=rows, weeks=weeks)


@post("/sites")
async def add_site(visit: Visiting, data: URLEncodedBody[Site]) -> Answer:
    query = "select metering.add_site(%(tenant)s, %(name)s, %(time_zone)s)"
    await visit.rows(query, **msgspec.structs.asdict(data))
    return visit.done(f"Added {data.name}.", visit.link("/energy"))


@get("/meters")
async def meters(visit: Visiting, q: FromQuery[str] = "") -> Answer:
    return await visit.list_page(
        "energy/meters",
        visit.listing(METERS, "device", site=None, q=q.strip()),
        sites=await visit.rows(
            "select site from metering.sites where tenant = %(tenant)s order by 1"
        ),
        unknown=await visit.rows("select console._list_unknown_meters(%(tenant)s) as device"),
    )


@post("/meters")
async def add_meter(visit: Visiting, data: URLEncodedBody[Meter]) -> Answer:
    query = "select metering.add_device(%(tenant)s, %(site)s, %(device)s)"
    await visit.rows(query, **msgspec.structs.asdict(data))
    return visit.done(f"Added {data.device} to {data.site}.", visit.link("/energy/meters"))


@post("/meters/place")
async def place_meter(visit: Visiting, data: URLEncodedBody[Place]) -> Answer:
    query = """select metering.update_device(
        %(tenant)s, %(device)s, parent => %(parent)s, role => %(role)s
    )"""
    await visit.rows(query, **msgspec.structs.asdict(data))
    return visit.done(f"Placed {data.device}.", visit.link("/energy/demand", site=data.site))


@get("/link")
async def hub_link(visit: Visiting) -> Answer:
    links = await visit.rows("select * from fleet.links where tenant = %(tenant)s")
    return visit.page("energy/link", links=links)


router = Router(
    "/energy", route_handlers=[sites, add_site, meters, add_meter, place_meter, hub_link]
)
