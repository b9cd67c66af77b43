"""Readers, where they are, and their raw reads."""

from litestar import Router, get
from litestar.exceptions import NotFoundException
from litestar.params import FromQuery

from waypost.api.console.access import ONE_TENANT
from waypost.api.console.fields import Field, hidden
from waypost.api.console.forms import Form, call, routes
from waypost.api.console.pages.tracking import LOCATIONS
from waypost.api.console.visit import Answer, Visiting

MODES = ["site"]

_READS = """
    select * from iot.list_tag_reads(
        %(tenant)s, %(device)s, %(epc)s, after => %(after)s, page_size => %(limit)s
    )
"""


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
        locations=await visit.column(LOCATIONS),
        unmapped=await visit.rows(
            "select * from tracking.unmapped_devices where tenant = %(tenant)s"
            " order by device limit 20"
        ),
    )


@get("/readers/reader")
async def reader(visit: Visiting, device: FromQuery[str]) -> Answer:
    health = await visit.rows(
        "select * from iot.reader_health where tenant = %(tenant)s and device = %(device)s",
        device=device,
    )
    places = await visit.rows(
        "select * from tracking.device_locations where tenant = %(tenant)s and device = %(device)s"
        " order by antenna nulls first, since nulls first",
        device=device,
    )
    if not health and not places:
        raise NotFoundException(f'there is no reader "{device}" in service')
    return await visit.list_page(
        "tracking/reader",
        visit.listing(_READS, "page_key", device=device, epc=None),
        device=device,
        health=health[0] if health else None,
        places=places,
        locations=await visit.column(LOCATIONS),
    )


@get("/reads")
async def reads(visit: Visiting, device: FromQuery[str] = "", q: FromQuery[str] = "") -> Answer:
    listing = visit.listing(_READS, "page_key", device=device or None, epc=q.strip() or None)
    devices = await visit.column(
        "select device from iot.reader_health where tenant = %(tenant)s order by device"
    )
    return await visit.list_page("tracking/reads", listing, devices=devices)


_PLACE = [
    Field("location", help="A new name creates the location."),
    Field("antenna", kind="integer", optional=True, help="If empty, the whole reader."),
    Field(
        "since",
        "Moved there at",
        "time",
        optional=True,
        help="If empty, it has always been there, and its past reads count there too.",
    ),
]
_FORMS = routes(
    Form(
        "/readers/map",
        "Map a reader",
        call("tracking.map_device"),
        [Field("device"), *_PLACE],
        submit="Map",
        style="primary",
        done="{device} is at {location}.",
    ),
    Form(
        "/readers/move",
        "Set its location",
        call("tracking.map_device"),
        [hidden("device"), *_PLACE],
        title="The location of {device}",
        submit="Save",
        style="primary",
        done="{device} is at {location}.",
    ),
    Form(
        "/readers/unmap",
        "Unmap",
        call("tracking.unmap_device"),
        [hidden("device"), hidden("antenna", "integer", optional=True)],
        title="Unmap {what}",
        text="It loses every location that it has had. Its reads, past ones too, are kept and "
        "wait for a location again.",
        style="danger",
        done="Unmapped. Those reads of {device} wait for a location.",
        to="/tracking/readers",
    ),
    Form(
        "/readers/signal",
        "Weakest signal",
        call("tracking.set_min_rssi"),
        [hidden("device"), Field("min_rssi", "Minimum RSSI, dBm", "number", optional=True)],
        title="The weakest signal that counts at {device}",
        text="Weaker reads, past ones too, do not move a basket. Leave it empty to count all.",
        submit="Save",
    ),
)
router = Router("/tracking", route_handlers=[readers, reader, reads, *_FORMS], opt=ONE_TENANT)
