"""The EPCIS 2.0 export."""

from typing import Any

from litestar import Router, get

from waypost.api.shapes import Moment
from waypost.api.store import Store

MODES = ["site"]


@get("/epcis", opt={"scope": "read"})
async def export_epcis(
    store: Store, tenant: str, since: Moment | None = None, until: Moment | None = None
) -> dict[str, Any]:
    """An EPCIS 2.0 document, from `since` to just before `until`: 50,000 basket steps at most."""
    query = "select tracking.export_epcis(%s, %s, %s)"
    return dict(await store.value(query, [tenant, since, until]))


router = Router("/api", route_handlers=[export_epcis], tags=["Shipments"])
