"""Assets, their movements, stock, and the device map."""

from datetime import datetime
from typing import Annotated

import msgspec
from litestar import Router, delete, get, post, put
from litestar.params import FromPath, FromQuery, JSONBody, QueryParameter

from waypost.api.access import Tenant
from waypost.api.shapes import After, Limit, Moment, Page, page
from waypost.api.store import Db

MODES = ["site"]

Antenna = Annotated[int, msgspec.Meta(ge=0, le=32767)]


class Asset(msgspec.Struct, omit_defaults=True):
    epc: str
    epc_uri: str | None
    location: str
    first_seen_at: datetime
    last_seen_at: datetime
    name: str | None = None
    type: str | None = None


class Description(msgspec.Struct, forbid_unknown_fields=True):
    """A field that is left out stays as it is, and an empty one is taken away."""

    name: str | None = None
    type: str | None = None


class Movement(msgspec.Struct):
    epc: str
    from_location: str
    to_location: str
    moved_at: datetime
    device: str | None
    antenna: int | None
    reads: int | None
    rssi: float | None
    lead_db: float | None


class Stock(msgspec.Struct):
    location: str
    assets: int


class Dwell(Stock):
    stays: int
    open_stays: int
    mean_seconds: float
    median_seconds: float
    longest_seconds: float


class TagRead(msgspec.Struct):
    device: str
    epc: str
    read_at: datetime
    antenna: int | None
    rssi: float | None
    direction: str | None
    received_at: datetime
    corrected_at: datetime


class Renaming(msgspec.Struct, forbid_unknown_fields=True):
    location: str
    name: str


class Placement(msgspec.Struct):
    """Without `since`, it holds for the device's past reads too."""

    location: str
    antenna: Antenna | None = None
    min_rssi: float | None = None
    since: Moment | None = None


class DeviceLocation(Placement, kw_only=True):
    device: str


@get("/assets")
async def list_assets(
    store: Db,
    tenant: Tenant,
    location: FromQuery[str | None] = None,
    prefix: FromQuery[str | None] = None,
    after: After = None,
    limit: Limit = 100,
) -> Page[Asset]:
    """Assets in EPC order; optionally at one location, or with a prefix of the hex EPC."""
    query = "select * from tracking.list_assets(%s, %s, %s, %s, %s)"
    rows = await store.rows(query, [tenant, location, prefix, after, limit])
    return page(rows, Asset, limit, key="epc")


@get("/assets/{epc:str}")
async def get_asset(store: Db, tenant: Tenant, epc: FromPath[str]) -> Asset:
    """One asset, by its EPC in hex."""
    row = await store.row("select * from tracking.get_asset(%s, %s)", [tenant, epc])
    return msgspec.convert(row, Asset)


@put("/assets/{epc:str}", status_code=204, opt={"scope": "admin"})
async def describe_asset(
    store: Db, tenant: Tenant, epc: FromPath[str], data: JSONBody[Description]
) -> None:
    """Give an asset a name and a type, even before it is first read."""
    await store.call("tracking.describe_asset", data, tenant=tenant, epc=epc)


@get("/assets/{epc:str}/movements")
async def list_asset_movements(
    store: Db, tenant: Tenant, epc: FromPath[str], after: After = None, limit: Limit = 100
) -> Page[Movement]:
    """An asset's movements, newest first."""
    query = "select * from tracking.list_movements(%s, %s, after => %s, page_size => %s)"
    return page(await store.rows(query, [tenant, epc, after, limit]), Movement, limit)


@get("/movements")
async def list_movements(
    store: Db,
    tenant: Tenant,
    location: FromQuery[str | None] = None,
    since: FromQuery[datetime | None] = None,
    until: FromQuery[datetime | None] = None,
    after: After = None,
    limit: Limit = 100,
) -> Page[Movement]:
    """Movements, newest first; optionally to or from one location, or in a range of time."""
    query = "select * from tracking.list_movements(%s, null, %s, %s, %s, %s, %s)"
    rows = await store.rows(query, [tenant, location, since, until, after, limit])
    return page(rows, Movement, limit)


@get("/stock")
async def get_stock(
    store: Db, tenant: Tenant, at: FromQuery[datetime | None] = None
) -> list[Stock]:
    """How many assets are at each location, or were at a time."""
    if at:
        rows = await store.rows("select * from tracking.stock_at(%s, %s)", [tenant, at])
    else:
        query = "select * from tracking.stock where tenant = %s order by location"
        rows = await store.rows(query, [tenant])
    return msgspec.convert(rows, list[Stock])


@get("/dwell-times")
async def get_dwell_times(
    store: Db,
    tenant: Tenant,
    since: FromQuery[datetime | None] = None,
    until: FromQuery[datetime | None] = None,
) -> list[Dwell]:
    """How long assets stay at each location; by default, over the last 30 days."""
    query = """
        select *, date_part('epoch', mean_dwell) as mean_seconds,
            date_part('epoch', median_dwell) as median_seconds,
            date_part('epoch', longest_dwell) as longest_seconds
        from tracking.dwell_times(%s, %s, %s)
    """
    return msgspec.convert(await store.rows(query, [tenant, since, until]), list[Dwell])


@get("/tag-reads")
async def list_tag_reads(
    store: Db,
    tenant: Tenant,
    device: FromQuery[str | None] = None,
    epc: FromQuery[str | None] = None,
    since: FromQuery[datetime | None] = None,
    until: FromQuery[datetime | None] = None,
    after: After = None,
    limit: Limit = 100,
) -> Page[TagRead]:
    """Raw reads, latest first; optionally of one device or tag, or in a range of time."""
    query = "select * from iot.list_tag_reads(%s, %s, %s, %s, %s, %s, %s)"
    rows = await store.rows(query, [tenant, device, epc, since, until, after, limit])
    return page(rows, TagRead, limit)


@post("/locations/rename", status_code=204, opt={"scope": "admin"})
async def rename_location(store: Db, tenant: Tenant, data: JSONBody[Renaming]) -> None:
    """Give a location another name, in its history too."""
    await store.call("tracking.rename_location", data, tenant=tenant)


@get("/device-locations")
async def list_device_locations(store: Db, tenant: Tenant) -> list[DeviceLocation]:
    """The device map."""
    query = "select * from tracking.device_locations where tenant = %s order by device, antenna"
    return msgspec.convert(await store.rows(query, [tenant]), list[DeviceLocation])


@put("/device-locations/{device:str}", status_code=204, opt={"scope": "admin"})
async def map_device(
    store: Db, tenant: Tenant, device: FromPath[str], data: JSONBody[Placement]
) -> None:
    """Place a device, or one antenna of it, at a location."""
    await store.call("tracking.map_device", data, tenant=tenant, device=device)


@delete("/device-locations/{device:str}", opt={"scope": "admin"})
async def unmap_device(
    store: Db,
    tenant: Tenant,
    device: FromPath[str],
    antenna: Annotated[int | None, QueryParameter(ge=0, le=32767)] = None,
) -> None:
    """Take a device, or one antenna of it, off the map: its reads, past ones too, wait again."""
    await store.rows("select tracking.unmap_device(%s, %s, %s)", [tenant, device, antenna])


router = Router(
    "/api/tracking",
    route_handlers=[
        list_assets,
        get_asset,
        describe_asset,
        list_asset_movements,
        list_movements,
        get_stock,
        get_dwell_times,
        list_tag_reads,
        rename_location,
        list_device_locations,
        map_device,
        unmap_device,
    ],
    opt={"scope": "read"},
    tags=["Tracking"],
)
