"""Tag reads in, and the health of their readers."""

from datetime import datetime
from typing import Any

import msgspec
from litestar import Request, Router, get, post
from litestar.params import FromPath

from waypost.api.access import Tenant
from waypost.api.openapi import raw_body
from waypost.api.routes._messages import MappingName, ingest
from waypost.api.shapes import IngestResult
from waypost.api.store import Db

MODES = ["site"]


class Reader(msgspec.Struct):
    device: str
    status: str
    last_heard_at: datetime
    last_read_at: datetime | None
    last_heartbeat_at: datetime | None
    last_error_at: datetime | None
    last_error: str | None
    dropped_messages: int | None
    disconnected_antennas: list[str]


@post(
    "/reads/{device:str}",
    status_code=200,
    opt={"scope": "ingest"},
    operation_class=raw_body("A reader's JSON as it sent it, or [{epc, time, antenna, rssi}]."),
)
async def ingest_reads(
    request: Request[Any, Any, Any],
    store: Db,
    tenant: Tenant,
    device: FromPath[str],
    mapping: MappingName = None,
) -> IngestResult:
    """Store tag reads. The answer comes after the commit, and sending again does no harm."""
    return await ingest(request, store, tenant, "reads", device, mapping)


@get("/reader-health", opt={"scope": "read"})
async def list_readers(store: Db, tenant: Tenant) -> list[Reader]:
    """Each device that has sent anything, and how it is doing."""
    query = "select * from iot.reader_health where tenant = %s order by device"
    return msgspec.convert(await store.rows(query, [tenant]), list[Reader])


router = Router("/api/iot", route_handlers=[ingest_reads, list_readers], tags=["Tag reads"])
