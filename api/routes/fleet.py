"""What a site calls on its hub. The customer comes from the push token alone."""

import logging
from datetime import date
from typing import Annotated, Any
from uuid import UUID

import msgspec
from litestar import Response, Router, get, post
from litestar.params import FromQuery, HeaderParameter

from waypost.api.openapi import raw_body
from waypost.api.routes._fleet import AnyRequest, Call, Refused, answer_refusal, checked, read_body
from waypost.api.store import Db

MODES = ["hub"]

log = logging.getLogger(__name__)

Token = Annotated[str, HeaderParameter(name="X-Customer-Token", description="The push token.")]
BatchType = Annotated[
    str, HeaderParameter(name="X-Batch-Type", description="sites, devices or measurements.")
]
Cursor = Annotated[
    str | None, HeaderParameter(name="X-Push-Cursor", description="Logged, and not acted on.")
]


class RowError(msgspec.Struct):
    """Rows count from 0."""

    row: int
    reason: str


class Receipt(msgspec.Struct):
    """The hub holds every accepted row, whether or not it had it before."""

    accepted: int
    rejected: int
    errors: list[RowError]


class InventoryItem(msgspec.Struct):
    batch_type: str
    uuid: UUID
    label: str
    item: dict[str, Any]
    first_day: date | None
    last_day: date | None


class DayChecksum(msgspec.Struct):
    day: date
    readings: int
    checksum: str


@post(
    "/ingest",
    status_code=200,
    operation_class=raw_body("A JSON array of rows of the batch's type, plain or gzipped."),
)
async def ingest(
    request: AnyRequest,
    store: Db,
    token: Token = "",
    batch_type: BatchType = "",
    cursor: Cursor = None,
) -> Response[Receipt]:
    """Store a site's batch. The answer comes after the commit, and sending again does no harm."""
    snake_case = request.headers.get("x-field-names") == "snake_case"
    async with Call(request, store, token, batch_type, cursor).admitted() as turn:
        body = await read_body(request)
        async with turn:
            query = "select * from fleet.ingest(%s, %s, %b, %s, %s)"
            answer = await store.row(query, [token, batch_type, body, cursor, snake_case])
    rejected = msgspec.convert(checked(answer)["errors"], list[RowError])
    message = "accepted %d %s from %s, rejected %d"
    log.info(message, answer["accepted"], batch_type, answer["customer"], len(rejected))
    return Response(
        Receipt(answer["accepted"], len(rejected), rejected),
        headers={"X-Customer-Id": str(answer["customer_id"])},
    )


@get("/inventory")
async def get_inventory(request: AnyRequest, store: Db, token: Token = "") -> list[InventoryItem]:
    """The customer's sites and meters as the hub holds them."""
    async with Call(request, store, token, "verify").admitted() as turn, turn:
        rows = await store.rows("select * from fleet._get_inventory(%s)", [token])
    return msgspec.convert(rows, list[InventoryItem])


@get("/checksums")
async def get_checksums(
    request: AnyRequest,
    store: Db,
    device_id: FromQuery[UUID],
    since: FromQuery[date],
    until: FromQuery[date],
    token: Token = "",
) -> list[DayChecksum]:
    """A meter's count and checksum for each UTC day, up to and without `until`; 31 at most."""
    async with Call(request, store, token, "verify").admitted() as turn, turn:
        query = "select * from fleet._get_checksums(%s, %s, %s, %s)"
        rows = await store.rows(query, [token, device_id, since, until])
    return msgspec.convert(rows, list[DayChecksum])


router = Router(
    "/",
    route_handlers=[
        Router(path, route_handlers=[ingest, get_inventory, get_checksums])
        for path in ("/api/fleet", "/v1/fleet")
    ],
    exception_handlers={Refused: answer_refusal},
    opt={"scope": None, "security": "push"},
    tags=["Fleet"],
)
