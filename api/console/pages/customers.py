"""A hub's customers, and their tokens."""

from litestar import Router, get
from litestar.params import FromQuery

from waypost.api.console.access import ONE_TENANT
from waypost.api.console.fields import REASON, Field, confirmation
from waypost.api.console.forms import Form, query, revealing, routes
from waypost.api.console.pages.alerts import open_alerts
from waypost.api.console.pages.energy import METERS
from waypost.api.console.visit import Answer, Visit, Visiting

MODES = ["hub"]


@get("/")
async def customers(visit: Visiting, q: FromQuery[str] = "", status: FromQuery[str] = "") -> Answer:
    listing = visit.listing(
        "select * from fleet.list_customers(%(q)s, %(status)s, %(after)s, %(limit)s)",
        "code",
        q=q.strip() or None,
        status=status or None,
    )
    return await visit.list_page("hub/customers", listing)


async def customer_page(visit: Visit) -> Answer:
    return await visit.list_page(
        "hub/customer",
        visit.listing(METERS, "device", site=None, q=""),
        alerts=await open_alerts(visit, visit.tenant),
        customer=await visit.row("select * from fleet.get_customer(%(tenant)s)"),
        sites=await visit.rows(
            "select * from metering.site_overview where tenant = %(tenant)s order by site"
        ),
        batches=await visit.rows("select * from console._list_batches(%(tenant)s, page_size => 5)"),
    )


@get("/{tenant:str}", opt=ONE_TENANT)
async def customer(visit: Visiting) -> Answer:
    return await customer_page(visit)


_ADVICE = (
    "At the site, set WAYPOST_FLEET_TOKEN to it and WAYPOST_FLEET_URL to {url}/api/fleet/ingest, "
    "and restart Waypost."
)
_GRACE = {"0": "At once", "1 hour": "In an hour", "24 hours": "In a day", "7 days": "In a week"}
# No customer's code is "-", so these paths hide no customer's page.
_FORMS = routes(
    Form(
        "/",
        "Register a customer",
        revealing(
            query("select fleet.register_customer(%(code)s, %(name)s)"),
            "Push token for {code}",
            _ADVICE,
        ),
        [Field("code", help="Such as ABC0001. It never changes."), Field("name")],
        submit="Register",
        style="primary",
        to="/customers/{code}",
    ),
    Form(
        "/-/rotate",
        "Rotate",
        revealing(
            query("select fleet.rotate_token(%(tenant)s, %(grace)s)"),
            "Push token for {tenant}",
            _ADVICE,
        ),
        [Field("grace", "The present token stops working", "choice", choices=_GRACE)],
        title="Rotate the push token of {tenant}",
        submit="Rotate token",
        opt=ONE_TENANT,
    ),
    Form(
        "/-/rename",
        "Rename",
        query("select fleet.rename_customer(%(tenant)s, %(name)s)"),
        [Field("name")],
        title="Rename {tenant}",
    ),
    Form(
        "/-/disable",
        "Disable",
        query("select fleet.disable_customer(%(tenant)s)"),
        title="Disable {tenant}",
        text="Its pushes are refused, and wait at the site. Its data and its token stay.",
        style="danger",
        done="{tenant} is disabled.",
    ),
    Form(
        "/-/enable",
        "Enable",
        query("select fleet.enable_customer(%(tenant)s)"),
        title="Enable {tenant}",
        text="Its pushes are taken again.",
        done="{tenant} is enabled.",
    ),
    Form(
        "/-/decommission",
        "Decommission",
        query("select measurements from fleet.decommission_customer(%(tenant)s, %(reason)s)"),
        [REASON, confirmation("tenant")],
        title="Decommission {tenant}",
        text="This deletes the customer with all its sites, meters and readings. It cannot be "
        "undone.",
        submit="Delete for good",
        style="danger",
        done="{tenant} is deleted. Readings deleted: {result:,}.",
        to="/customers?tenant=default",
    ),
)
router = Router("/customers", route_handlers=[customers, customer, *_FORMS])
