"""Businesses, service points, and the allocation of their addresses."""

from typing import Annotated
from uuid import UUID

from litestar import delete, get, post
from litestar.params import FromPath, JSONBody, QueryParameter
from psycopg.rows import DictRow

from waypost.api.access import Tenant
from waypost.api.routes._beacon import Answer, Fields, Id, beacon_router, paths
from waypost.api.shapes import After, Limit, Page
from waypost.api.store import Db, Store

Search = Annotated[str | None, QueryParameter(description="An id, or a name or part of one.")]

_READ = {"scope": "read"}
_POINTS = "/businesses/{business_id:int}/service_points"


class BusinessKey(Fields):
    business_id: Id


class ServicePointKey(BusinessKey):
    service_point_id: Id


class NewBusiness(BusinessKey):
    name: str


class NewBusinesses(Fields):
    businesses: list[NewBusiness]


class NewServicePoint(Fields):
    name: str
    service_point_id: Id | None = None


class Calibration(Fields):
    calibration_db: float | None


class Business(Fields):
    business_id: int
    name: str
    beacon_shard_uuid: UUID | None
    beacon_major: int | None


class ServicePoint(Business):
    service_point_id: int
    beacon_minor: int | None
    calibration_db: float


class Namespace(Answer):
    business_id: int
    beacon_shard_uuid: UUID
    beacon_major: int


class Namespaces(Answer):
    businesses: list[Namespace]


class AllocatedMinor(Answer):
    business_id: int
    service_point_id: int
    beacon_minor: int


@post(paths("allocate_business_namespace"), status_code=200)
async def allocate_business_namespace(
    store: Db, tenant: Tenant, data: JSONBody[BusinessKey]
) -> Namespace:
    """A business's UUID and major, allocated on the first call. 409 when the pool is full."""
    query = "select * from beacon.allocate_business_namespace(%s, %s::bigint)"
    row = await store.row(query, [tenant, data.business_id])
    return Namespace(data.business_id, row["shard_uuid"], row["major"])


@post(paths("allocate_servicepoint_minor"), status_code=200)
async def allocate_minor(
    store: Db, tenant: Tenant, data: JSONBody[ServicePointKey]
) -> AllocatedMinor:
    """A service point's minor, allocated on the first call."""
    query = "select beacon.allocate_service_point_minor(%s, %s::bigint, %s::bigint)"
    minor = await store.value(query, [tenant, data.business_id, data.service_point_id])
    return AllocatedMinor(data.business_id, data.service_point_id, minor)


@post("/onboard_businesses", status_code=200)
async def onboard_businesses(
    store: Db, tenant: Tenant, data: JSONBody[NewBusinesses]
) -> Namespaces:
    """Add many businesses and allocate their addresses, all or none."""
    rows = await store.rows(
        "select * from beacon.onboard_businesses(%s, %s::bigint[], %s::text[]) order by 1",
        [tenant, [b.business_id for b in data.businesses], [b.name for b in data.businesses]],
    )
    return Namespaces([Namespace(*row.values()) for row in rows])


@get("/businesses", opt=_READ)
async def list_businesses(
    store: Db, tenant: Tenant, search: Search = None, after: After = None, limit: Limit = 100
) -> Page[Business]:
    """Businesses in id order, or in name order for a search."""
    query = "select * from beacon.list_businesses(%s, %s, %s::bigint, %s)"
    items = [_business(row) for row in await store.rows(query, [tenant, search, after, limit])]
    return Page(items, str(items[-1].business_id) if len(items) == limit else None)


@get("/businesses/{business_id:int}", opt=_READ)
async def get_business(store: Db, tenant: Tenant, business_id: FromPath[int]) -> Business:
    """One business."""
    return await _read_business(store, tenant, business_id)


@post("/businesses", status_code=200)
async def add_business(store: Db, tenant: Tenant, data: JSONBody[NewBusiness]) -> Business:
    """Add or rename a business, under your own id."""
    query = "select beacon.add_business(%s, %s::bigint, %s)"
    await store.rows(query, [tenant, data.business_id, data.name])
    return await _read_business(store, tenant, data.business_id)


@delete("/businesses/{business_id:int}")
async def remove_business(store: Db, tenant: Tenant, business_id: FromPath[int]) -> None:
    """Remove a business with its service points. Its address stays out of use."""
    await store.rows("select beacon.remove_business(%s, %s::bigint)", [tenant, business_id])


@get(_POINTS, opt=_READ)
async def list_service_points(
    store: Db,
    tenant: Tenant,
    business_id: FromPath[int],
    search: Search = None,
    after: After = None,
    limit: Limit = 100,
) -> Page[ServicePoint]:
    """A business's service points in id order."""
    query = "select * from beacon.list_service_points(%s, %s::bigint, %s, %s::bigint, %s)"
    rows = await store.rows(query, [tenant, business_id, search, after, limit])
    items = [_service_point(row) for row in rows]
    return Page(items, str(items[-1].service_point_id) if len(items) == limit else None)


@get(_POINTS + "/{point_id:int}", opt=_READ)
async def get_service_point(
    store: Db, tenant: Tenant, business_id: FromPath[int], point_id: FromPath[int]
) -> ServicePoint:
    """One service point."""
    return await _read_service_point(store, tenant, business_id, point_id)


@post(_POINTS, status_code=200)
async def add_service_point(
    store: Db, tenant: Tenant, business_id: FromPath[int], data: JSONBody[NewServicePoint]
) -> ServicePoint:
    """Add or rename a service point. Without an id: the one of this name, or else a new one."""
    query = "select beacon.add_service_point(%s, %s::bigint, %s::bigint, %s)"
    point_id = await store.value(query, [tenant, business_id, data.service_point_id, data.name])
    return await _read_service_point(store, tenant, business_id, point_id)


@post(_POINTS + "/{point_id:int}/calibration", status_code=200)
async def calibrate(
    store: Db,
    tenant: Tenant,
    business_id: FromPath[int],
    point_id: FromPath[int],
    data: JSONBody[Calibration],
) -> ServicePoint:
    """Set the dB that the lock adds to this beacon's RSSI. Null derives it from `TxPower`."""
    query = "select beacon.calibrate(%s, %s::bigint, %s::bigint, %s)"
    await store.rows(query, [tenant, business_id, point_id, data.calibration_db])
    return await _read_service_point(store, tenant, business_id, point_id)


@delete(_POINTS + "/{point_id:int}")
async def remove_service_point(
    store: Db, tenant: Tenant, business_id: FromPath[int], point_id: FromPath[int]
) -> None:
    """Remove a service point and unassign its beacons. Its minor stays out of use."""
    query = "select beacon.remove_service_point(%s, %s::bigint, %s::bigint)"
    await store.rows(query, [tenant, business_id, point_id])


async def _read_business(store: Store, tenant: str, business_id: int) -> Business:
    query = "select * from beacon.get_business(%s, %s::bigint)"
    return _business(await store.row(query, [tenant, business_id]))


async def _read_service_point(
    store: Store, tenant: str, business_id: int, point_id: int
) -> ServicePoint:
    query = "select * from beacon.get_service_point(%s, %s::bigint, %s::bigint)"
    return _service_point(await store.row(query, [tenant, business_id, point_id]))


def _business(row: DictRow) -> Business:
    return Business(row["business_id"], row["name"], row["shard_uuid"], row["major"])


def _service_point(row: DictRow) -> ServicePoint:
    columns = ("business_id", "name", "shard_uuid", "major", "service_point_id", "minor")
    return ServicePoint(*[row[name] for name in (*columns, "calibration_db")])


router = beacon_router(
    [
        allocate_business_namespace,
        allocate_minor,
        onboard_businesses,
        list_businesses,
        get_business,
        add_business,
        remove_business,
        list_service_points,
        get_service_point,
        add_service_point,
        calibrate,
        remove_service_point,
    ],
    "admin",
)
