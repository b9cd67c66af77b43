"""Adding, changing and removing a site's own sites and meters; and its link to the hub."""

from litestar import Router, get

from waypost.api.console.access import ONE_TENANT
from waypost.api.console.fields import REASON, Field, confirmation, hidden
from waypost.api.console.forms import Form, call, routes
from waypost.api.console.visit import Answer, Visiting

MODES = ["site"]


@get("/link")
async def hub_link(visit: Visiting) -> Answer:
    links = await visit.rows("select * from fleet.links where tenant = %(tenant)s")
    return visit.page("energy/link", links=links)


_SITE = [
    Field("name"),
    Field("time_zone", help="Such as Europe/Berlin. It sets the site's hours and days."),
    Field("address", optional=True, blank=""),
]
_IN_SERVICE = Field("is_active", "In service", "tick", help="Otherwise its silence is no fault.")
_FAMILY = [
    Field("parent", kind="choice", optional=True, blank="", help="The meter that includes it."),
    Field(
        "role",
        kind="choice",
        optional=True,
        blank="",
        choices=["grid", "load", "generation", "storage"],
        help="What it measures.",
    ),
]
_METER = [
    Field("name"),
    Field("new_device", "Device", help="The id that its readings carry."),
    *_FAMILY,
    Field("max_power_kw", "Power limit, kW", "number", optional=True, blank="0"),
    Field("max_gap", "Longest normal silence", "duration"),
    Field("register", kind="choice", choices=["cumulative", "net", "daily"]),
    Field("multiplier", kind="number"),
    Field("wraps_at_kwh", "Wraps at, kWh", "number", optional=True, blank="0"),
    Field("description", optional=True, blank=""),
    _IN_SERVICE,
]
_FORMS = routes(
    Form(
        "/sites",
        "Add a site",
        call("metering.add_site"),
        _SITE,
        submit="Add",
        style="primary",
        done="Added {name}.",
    ),
    Form(
        "/sites/edit",
        "Edit",
        call("metering.update_site"),
        [hidden("site"), *_SITE, _IN_SERVICE],
        title="Edit the site {site}",
        text="With a new time zone, the history of its meters is totalled again.",
        submit="Save",
        to="/energy/site?name={name}",
    ),
    Form(
        "/sites/remove",
        "Remove",
        call("metering.remove_site"),
        [
            hidden("site"),
            Field("with_devices", "Delete its meters and their readings too", "tick"),
            REASON,
            confirmation("site"),
        ],
        title="Remove the site {site}",
        text="This cannot be undone. To keep its history, take it out of service instead.",
        submit="Delete for good",
        style="danger",
        done="Removed {site}. Readings deleted: {result:,}.",
        to="/energy",
    ),
    Form(
        "/meters",
        "Add a meter",
        call("metering.add_device"),
        [Field("device", help="The id that its readings carry."), Field("site", kind="choice")],
        submit="Add",
        style="primary",
        done="Added {device} to {site}.",
    ),
    Form(
        "/meters/edit",
        "Edit",
        call("metering.update_device"),
        [hidden("device"), *_METER],
        title="Edit the meter {device}",
        text="These settings hold for its whole history, which is totalled again.",
        submit="Save",
        to="/energy/meters/meter?device={new_device}",
    ),
    Form(
        "/meters/place",
        "Place a meter",
        call("metering.update_device"),
        [Field("device", "Meter", "choice"), *_FAMILY],
        title="Give a meter a parent and a role",
        text="A sub-meter's energy is part of its parent's, so the site's totals and bills leave "
        "it out. This holds for its whole history.",
        submit="Save",
        done="Placed {device}.",
    ),
    Form(
        "/meters/move",
        "Move",
        call("metering.update_device"),
        [
            hidden("device"),
            Field("site", "To the site", "choice"),
            Field(
                "since",
                "First day there",
                "date",
                optional=True,
                help="On that site's calendar. If empty, its whole history goes along.",
            ),
            REASON,
        ],
        title="Move {device} to another site",
        done="Moved {device} to {site}.",
    ),
    Form(
        "/meters/remove",
        "Remove",
        call("metering.remove_device"),
        [hidden("device"), REASON, confirmation("device")],
        title="Remove the meter {device}",
        text="This deletes its readings and totals, and cannot be undone. To keep its history, "
        "take it out of service instead.",
        submit="Delete for good",
        style="danger",
        done="Removed {device}. Readings deleted: {result:,}.",
        to="/energy/meters",
    ),
)
router = Router("/energy", route_handlers=[hub_link, *_FORMS], opt=ONE_TENANT)
