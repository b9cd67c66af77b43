"""Locations with their stock, and baskets."""

from litestar import Router, get
from litestar.params import FromPath, FromQuery

from waypost.api.console.access import ONE_TENANT
from waypost.api.console.fields import Field, hidden
from waypost.api.console.forms import Form, call, routes
from waypost.api.console.visit import Answer, Visiting

MODES = ["site"]

_STOCK = """
    select s.location, r.role, s.assets
    from tracking.stock s left join tracking.location_roles r using (tenant, location)
    where s.tenant = %(tenant)s order by s.assets desc, s.location
"""
LOCATIONS = "select location from tracking.stock where tenant = %(tenant)s order by location"
_ROLE = Field(
    "role",
    kind="choice",
    optional=True,
    choices={
        "packing": "Packing: baskets join a stack here",
        "shipping": "Shipping door: baskets leave",
        "returns": "Returns door: baskets come back",
        "outside": "Outside: baskets here are away",
    },
    help="It holds for past reads too, so loads and trips are worked out again.",
)


@get("/")
async def stock(visit: Visiting) -> Answer:
    moves = await visit.rows("select * from tracking.list_movements(%(tenant)s, page_size => 10)")
    return visit.table_page("tracking/stock", await visit.rows(_STOCK), moves=moves)


@get("/baskets")
async def baskets(visit: Visiting, location: FromQuery[str] = "", q: FromQuery[str] = "") -> Answer:
    listing = visit.listing(
        "select * from tracking.list_assets(%(tenant)s, %(location)s, %(q)s, %(after)s, %(limit)s)",
        "epc",
        location=location or None,
        q=q.strip(),
    )
    return await visit.list_page(
        "tracking/baskets", listing, locations=await visit.column(LOCATIONS)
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


_FORMS = routes(
    Form(
        "/locations/add",
        "Add a location",
        call("tracking.set_location_role"),
        [Field("location", "Name"), _ROLE],
        submit="Add",
        style="primary",
        done="Added {location}. Map a reader to it.",
    ),
    Form(
        "/locations/role",
        "Role",
        call("tracking.set_location_role"),
        [hidden("location"), _ROLE],
        title="The role of {location}",
        submit="Save",
        done="Set the role of {location}.",
    ),
    Form(
        "/locations/rename",
        "Rename",
        call("tracking.rename_location"),
        [hidden("location"), Field("name", "New name", help="Its history takes the name too.")],
        title="Rename {location}",
        done="{location} is now called {name}.",
    ),
    Form(
        "/assets/describe",
        "Edit",
        call("tracking.describe_asset"),
        [hidden("epc"), *(Field(name, optional=True, blank="") for name in ("name", "type"))],
        title="Name this basket",
        submit="Save",
    ),
)
router = Router("/tracking", route_handlers=[stock, baskets, basket, *_FORMS], opt=ONE_TENANT)
