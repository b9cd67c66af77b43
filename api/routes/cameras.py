"""Camera reads in."""

from typing import Any

from litestar import Request, Router, post
from litestar.params import FromPath

from waypost.api.access import Tenant
from waypost.api.openapi import raw_body
from waypost.api.routes._messages import MappingName, ingest
from waypost.api.shapes import IngestResult
from waypost.api.store import Db

MODES = ["site"]


@post(
    "/cameras/{device:str}",
    status_code=200,
    opt={"scope": "ingest"},
    operation_class=raw_body("{image, time, oblpn}, or an array of them."),
)
async def ingest_camera_reads(
    request: Request[Any, Any, Any],
    store: Db,
    tenant: Tenant,
    device: FromPath[str],
    mapping: MappingName = None,
) -> IngestResult:
    """Store reads of outbound labels. Sending them again does no harm."""
    return await ingest(request, store, tenant, "cameras", device, mapping)


router = Router("/api/iot", route_handlers=[ingest_camera_reads], tags=["Camera reads"])
