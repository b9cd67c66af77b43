"""A hub's customers, and their tokens."""

import msgspec
from litestar import Router, get, post
from litestar.params import FromPath, FromQuery, URLEncodedBody

from waypost.api.console.formats import plural
from waypost.api.console.pages.energy import METERS
from waypost.api.console.visit import Answer, Visit, Visiting

MODES = ["hub"]


class Customer(msgspec.Struct):
    code: str
    name: str


class Rotation(msgspec.Struct):
    grace: str


class Farewell(msgspec.Struct):
    typed: str
    reason: str


@get("/")
async def customers(visit: Visiting, q: FromQuery[str] = "", status: FromQuery[str] = "") -> Answer:
    listing = visit.listing(
        "select * from fleet.list_customers(%(q)s, %(status)s, %(after)s, %(limit)s)",
        "code",
        q=q.strip() or None,
        status=status or None,
    )
    return await visit.list_page("hub/customers", listing)


@get("/{code:str}")
async def customer(visit: Visiting, code: FromPath[str]) -> Answer:
    return await visit.list_page(
        "hub/customer",
        visit.listing(METERS, "device", tenant=code, site=None, q=""),
        customer=await visit.row("select * from fleet.get_customer(%(code)s)", code=code),
        sites=await visit.rows(
            "select * from metering.site_overview where tenant = %(code)s order by site", code=code
        ),
        batches=await visit.rows(
            "select * from console._list_batches(%(code)s, page_size => 5)", code=code
        ),
    )


def _show_token(visit: Visit, code: str, token: str) -> Answer:
    address = f"{str(visit.request.base_url).rstrip('/')}/api/fleet/ingest"
    return visit.page(
        "secret",
        title=f"Push token for {code}",
        secret=token,
        advice=f"At the site, set WAYPOST_FLEET_TOKEN to it and WAYPOST_FLEET_URL to {address}, "
        "and restart Waypost.",
        back=visit.link(f"/customers/{code}"),
    )


@post("/")
async def register(visit: Visiting, data: URLEncodedBody[Customer]) -> Answer:
    query = "select fleet.register_customer(%(code)s, %(name)s)"
    return _show_token(visit, data.code, await visit.value(query, code=data.code, name=data.name))


@post("/{code:str}/rotate")
async def rotate(visit: Visiting, code: FromPath[str], data: URLEncodedBody[Rotation]) -> Answer:
    query = "select fleet.rotate_token(%(code)s, %(grace)s)"
    return _show_token(visit, code, await visit.value(query, code=code, grace=data.grace))


@post("/{code:str}/disable")
async def disable(visit: Visiting, code: FromPath[str]) -> Answer:
    await visit.rows("select fleet.disable_customer(%(code)s)", code=code)
    return visit.done(f"{code} is disabled.", visit.link(f"/customers/{code}"))


@post("/{code:str}/enable")
async def enable(visit: Visiting, code: FromPath[str]) -> Answer:
    await visit.rows("select fleet.enable_customer(%(code)s)", code=code)
    return visit.done(f"{code} is enabled.", visit.link(f"/customers/{code}"))


@post("/{code:str}/decommission")
async def decommission(
    visit: Visiting, code: FromPath[str], data: URLEncodedBody[Farewell]
) -> Answer:
    gone = await visit.value(
        "select console._decommission_customer(%(code)s, %(typed)s, %(reason)s)",
        code=code,
        typed=data.typed,
        reason=f"{visit.frame['name']}: {data.reason}",
    )
    notice = f"{code} is deleted, with {plural(gone, 'reading')}."
    return visit.done(notice, visit.link("/customers", tenant="default"))


router = Router(
    "/customers",
    route_handlers=[customers, customer, register, rotate, disable, enable, decommission],
)
