"""What the routes that take one device's message share."""

from typing import Annotated, Any

from litestar import Request
from litestar.params import QueryParameter

from waypost.api.shapes import IngestResult
from waypost.api.store import Store

MappingName = Annotated[
    str | None, QueryParameter(description="The mapping that reads a body in another shape.")
]


async def ingest(
    request: Request[Any, Any, Any],
    store: Store,
    tenant: str,
    kind: str,
    device: str,
    mapping: str | None,
) -> IngestResult:
    query = "select * from core.ingest_payload(%s, %s, %s, %b, %s)"
    body = await request.body()
    return IngestResult(**await store.row(query, [tenant, kind, device, body, mapping]))
