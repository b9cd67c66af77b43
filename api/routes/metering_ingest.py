"""Sites, meters and measurements in. A hub gets these from its sites instead."""

from datetime import date, timedelta
from typing import Annotated, Any, Literal
from uuid import UUID

import msgspec
from litestar import Request, Router, patch, post
from litestar.params import FromPath, JSONBody

from waypost.api.access import Tenant
from waypost.api.openapi import raw_body
from waypost.api.routes._messages import MappingName, ingest
from waypost.api.shapes import Author, IngestResult
from waypost.api.store import Db

MODES = ["site"]

MunicipalityId = Annotated[int, msgspec.Meta(ge=-(2**31), le=2**31 - 1)]
Parent = Annotated[
    str, msgspec.Meta(description="The meter whose energy includes this one's. Empty for none.")
]
Seconds = Annotated[int, msgspec.Meta(ge=1, le=400 * 86400)]


class NewSite(msgspec.Struct, forbid_unknown_fields=True):
    site: str
    time_zone: str
    address: str | None = None
    municipality_id: MunicipalityId | None = None


class SiteChange(msgspec.Struct, forbid_unknown_fields=True):
    """What is left out stays. `site` renames it."""

    site: str | None = None
    time_zone: str | None = None
    address: str | None = None
    municipality_id: MunicipalityId | None = None
    is_active: bool | None = None


class MeterDetails(msgspec.Struct, forbid_unknown_fields=True, kw_only=True):
    name: str | None = None
    description: str | None = None
    wraps_at_kwh: float | None = None
    max_gap_seconds: Seconds | None = None
    max_power_kw: float | None = None
    multiplier: float | None = None
    register: Literal["cumulative", "net", "daily"] | None = None
    parent: Parent | None = None
    role: Literal["grid", "load", "generation", "storage", ""] | None = None

    def arguments(self) -> dict[str, Any]:
        fields = msgspec.structs.asdict(self)
        seconds = fields.pop("max_gap_seconds")
        return fields | {"max_gap": seconds and timedelta(seconds=seconds)}


class NewMeter(MeterDetails):
    site: str
    device: str


class MeterChange(MeterDetails):
    """What is left out stays. `device` gives it a new id.

    A new `site` takes all its history along, or with `since` the days from that date.
    """

    site: str | None = None
    device: str | None = None
    is_active: bool | None = None
    since: date | None = None
    reason: str | None = None
    author: Author = None


class Added(msgspec.Struct):
    uuid: UUID


@post(
    "/measurements",
    status_code=200,
    opt={"scope": "ingest"},
    operation_class=raw_body("[{device, time, active_power_kw, energy_imported_kwh, ...}]"),
)
async def ingest_measurements(
    request: Request[Any, Any, Any], store: Db, tenant: Tenant
) -> IngestResult:
    """Store rows. The answer comes after the commit, and sending again does no harm."""
    query = "select * from metering.ingest(%s, %b)"
    return IngestResult(**await store.row(query, [tenant, await request.body()]))


@post(
    "/messages/{device:str}",
    status_code=200,
    opt={"scope": "ingest"},
    operation_class=raw_body(
        "A Tasmota, Shelly or AcuLink message, our own rows, or a mapped body."
    ),
)
async def ingest_meter_message(
    request: Request[Any, Any, Any],
    store: Db,
    tenant: Tenant,
    device: FromPath[str],
    mapping: MappingName = None,
) -> IngestResult:
    """Store one device's message, as if it had come over MQTT."""
    return await ingest(request, store, tenant, "meters", device, mapping)


@post("/sites", status_code=200)
async def add_site(store: Db, tenant: Tenant, data: JSONBody[NewSite]) -> Added:
    """Add a site, unless it exists."""
    query = "select metering.add_site(%s, %s, %s, %s, %s)"
    return Added(await store.value(query, [tenant, *msgspec.structs.astuple(data)]))


@patch("/sites/{site:str}", status_code=204)
async def update_site(
    store: Db, tenant: Tenant, site: FromPath[str], data: JSONBody[SiteChange]
) -> None:
    """Change a site. A new time zone totals its history again."""
    query = "select metering.update_site(%s, %s, %s, %s, %s, %s, %s)"
    await store.rows(query, [tenant, site, *msgspec.structs.astuple(data)])


@post("/devices", status_code=200)
async def add_meter(store: Db, tenant: Tenant, data: JSONBody[NewMeter]) -> Added:
    """Add a meter, unless it exists, and take in the rows that waited for it."""
    return Added(await store.call("metering.add_device", tenant=tenant, **data.arguments()))


@patch("/devices/{device:str}", status_code=204)
async def update_meter(
    store: Db,
    tenant: Tenant,
    device: FromPath[str],
    data: JSONBody[MeterChange],
) -> None:
    """Change a meter."""
    arguments = data.arguments() | {"device": device, "new_device": data.device}
    await store.call("metering.update_device", tenant=tenant, **arguments)


router = Router(
    "/api/metering",
    route_handlers=[
        ingest_measurements,
        ingest_meter_message,
        add_site,
        update_site,
        add_meter,
        update_meter,
    ],
    opt={"scope": "admin"},
    tags=["Metering"],
)
