"""What a site calls on its hub. The customer comes from the push token alone."""

import logging
from datetime import date
from typing import Annotated, Any
from uuid import UUID

import msgspec
from litestar import Response, Router, delete, get, post
from litestar.params import FromQuery, HeaderParameter

from waypost.api.openapi import raw_body
from waypost.api.routes._fleet import AnyRequest, Call, checked
from waypost.api.store import Db

MODES = ["hub"]
PROTOCOL = 2

log = logging.getLogger(__name__)

Token = Annotated[str, HeaderParameter(name="X-Customer-Token", description="The push token.")]
BatchType = Annotated[
    str,
    HeaderParameter(
        name="X-Batch-Type",
        description="sites, devices, measurements, corrections, rewrites, device_removals,"
        " site_removals, prices, tariffs or tariff_assignments.",
    ),
]
Installation = Annotated[
    str | None,
    HeaderParameter(
        name="X-Installation",
        pattern=r"^[0-9a-f-]{36}(,[0-9a-f-]{36}){0,9}$",
        description="The UUIDs under which this installation pushes and has pushed, newest first.",
    ),
]
Lease = Annotated[
    int,
    HeaderParameter(
        name="X-Lease-Seconds", ge=0, lt=2**31, description="How soon it will be heard of again."
    ),
]
BatchNumber = Annotated[
    int | None,
    HeaderParameter(
        name="X-Batch-Number", ge=0, lt=2**53, description="Rises with each batch that it makes."
    ),
]
Cursor = Annotated[
    str | None, HeaderParameter(name="X-Push-Cursor", description="Logged, and not acted on.")
]


class RowError(msgspec.Struct):
    """Rows count from 0."""

    row: int
    reason: str


class Receipt(msgspec.Struct, omit_defaults=True):
    """The hub holds every accepted row, whether or not it had it before.

    A sender that names its installation is also told the hub's version of the protocol.
    """

    accepted: int
    rejected: int
    errors: list[RowError]
    protocol: int | None = None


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
    installation: Installation = None,
    lease: Lease = 0,
    number: BatchNumber = None,
) -> Response[Receipt]:
    """Store a site's batch. The answer comes after the commit, and sending again does no harm."""
    snake_case = request.headers.get("x-field-names") == "snake_case"
    ids = installation.split(",") if installation else None
    async with Call(request, store, token, batch_type, cursor).admitted() as admitted:
        body = await request.body()
        async with admitted.turn:
            answer = await admitted.nodes.row(
                admitted.node,
                "select * from fleet._push(%s, %s, %b, %s, %s, %s::uuid[], %s, %s)",
                [token, batch_type, body, cursor, snake_case, ids, lease, number],
            )
    rejected = msgspec.convert(checked(answer)["errors"], list[RowError])
    message = "accepted %d %s from %s, rejected %d"
    log.info(message, answer["accepted"], batch_type, answer["customer"], len(rejected))
    return Response(
        Receipt(answer["accepted"], len(rejected), rejected, PROTOCOL if ids else None),
        headers={"X-Customer-Id": str(answer["customer_id"])},
    )


@delete("/lease")
async def end_lease(store: Db, token: Token = "", installation: Installation = None) -> None:
    """Say that this installation stops pushing, so that one that replaces it need not wait."""
    await store.rows("select fleet._end_lease(%s, %s)", [token, (installation or "")[:36] or None])


@get("/inventory")
async def get_inventory(
    request: AnyRequest, store: Db, token: Token = "", protocol: FromQuery[int] = 1
) -> list[InventoryItem]:
    """The customer's sites and meters on the hub; with protocol 2, all else that it sent."""
    query = "select * from fleet._get_inventory(%s, %s)"
    rows = await Call(request, store, token, "verify").verify(
        query, max(1, min(protocol, PROTOCOL))
    )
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
    query = "select * from fleet._get_checksums(%s, %s, %s, %s)"
    rows = await Call(request, store, token, "verify").verify(query, device_id, since, until)
    return msgspec.convert(rows, list[DayChecksum])


router = Router(
    "/",
    route_handlers=[
        Router(path, route_handlers=[ingest, end_lease, get_inventory, get_checksums])
        for path in ("/api/fleet", "/v1/fleet")
    ],
    opt={"scope": None, "security": "push"},
    tags=["Fleet"],
)
