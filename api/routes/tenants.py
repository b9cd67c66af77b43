"""Removing a tenant, for the installation's operator."""

from datetime import datetime

import msgspec
from litestar import Router, delete, get
from litestar.params import FromPath, FromQuery

from waypost.api.routes.fleet_customers import Deleted, check_operator
from waypost.api.store import Db


class RemovedTenant(msgspec.Struct):
    code: str
    removed_at: datetime
    removed_by: str
    reason: str | None
    sites: int
    devices: int
    measurements: int


@delete("/tenants/{code:str}", status_code=200)
async def remove_tenant(
    store: Db,
    code: FromPath[str],
    reason: FromQuery[str],
    author: FromQuery[str | None] = None,
) -> Deleted:
    """Delete a tenant and all its data, for good."""
    query = "select * from fleet.remove_tenant(%s, %s, %s)"
    return Deleted(**await store.row(query, [code, reason, author]))


@get("/removed-tenants", opt={"checks_scope": "read"})
async def list_removed_tenants(store: Db) -> list[RemovedTenant]:
    """The last thousand tenants that were removed, newest first."""
    query = "select * from fleet.removed_tenants order by removed_at desc limit 1000"
    return msgspec.convert(await store.rows(query), list[RemovedTenant])


router = Router(
    "/api/admin",
    route_handlers=[remove_tenant, list_removed_tenants],
    guards=[check_operator],
    opt={"scope": None, "checks_scope": "admin"},
    tags=["Tenants"],
)
