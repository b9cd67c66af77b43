"""The audit trail."""

from datetime import datetime
from typing import Annotated, Any

import msgspec
from litestar import Router, get
from litestar.params import FromQuery, QueryParameter

from waypost.api.access import Tenant
from waypost.api.routes.fleet_customers import check_operator
from waypost.api.shapes import Limit, Page, page
from waypost.api.store import Db, Store

AfterEntry = Annotated[int | None, QueryParameter(ge=1, le=2**63 - 1)]


class AuditEntry(msgspec.Struct):
    """`action` is the SQL function that made the change, and `actor` is who asked for it."""

    entry_id: int
    changed_at: datetime
    tenant: str | None
    action: str
    arguments: dict[str, Any]
    actor: str
    login: str


async def _entries(
    store: Store, tenant: str | None, search: str | None, after: int | None, limit: int
) -> Page[AuditEntry]:
    query = "select * from core.list_audit(%s, %s, %s, %s)"
    rows = await store.rows(query, [tenant, search, after, limit])
    return page(rows, AuditEntry, limit, key="entry_id")


@get("/audit", opt={"scope": "admin"})
async def list_audit(
    store: Db,
    tenant: Tenant,
    search: FromQuery[str | None] = None,
    after: AfterEntry = None,
    limit: Limit = 100,
) -> Page[AuditEntry]:
    """The administrative changes of your tenant, newest first."""
    return await _entries(store, tenant, search, after, limit)


@get("/admin/audit", guards=[check_operator], opt={"scope": None, "checks_scope": "admin"})
async def list_installation_audit(
    store: Db, search: FromQuery[str | None] = None, after: AfterEntry = None, limit: Limit = 100
) -> Page[AuditEntry]:
    """The administrative changes of the whole installation, newest first."""
    return await _entries(store, None, search, after, limit)


router = Router("/api", route_handlers=[list_audit, list_installation_audit], tags=["Audit"])
