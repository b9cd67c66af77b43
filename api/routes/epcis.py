"""The EPCIS 2.0 export."""

from datetime import datetime
from typing import Any

from litestar import Router, get
from litestar.params import FromQuery

from waypost.api.access import Tenant
from waypost.api.store import Db

MODES = ["site"]


@get("/epcis", opt={"scope": "read"})
async def export_epcis(
    store: Db,
    tenant: Tenant,
    since: FromQuery[datetime | None] = None,
    until: FromQuery[datetime | None] = None,
) -> dict[str, Any]:
    """An EPCIS 2.0 document, from `since` to just before `until`: 50,000 basket steps at most."""
    query = "select tracking.export_epcis(%s, %s, %s)"
    return dict(await store.value(query, [tenant, since, until]))


router = Router("/api", route_handlers=[export_epcis], tags=["Shipments"])
