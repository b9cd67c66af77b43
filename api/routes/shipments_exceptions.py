"""What a person has to settle, and the corrections that settle it."""

from datetime import datetime
from typing import Annotated, Literal

import msgspec
from litestar import Router, get, post
from litestar.params import FromQuery, JSONBody, QueryParameter

from waypost.api.access import Tenant
from waypost.api.routes.shipments import Id
from waypost.api.shapes import After, Limit, Moment, Page, page
from waypost.api.store import Db

MODES = ["site"]

RowId = Annotated[int, msgspec.Meta(ge=1, le=2**63 - 1)]
Action = Literal[
    "return_basket",
    "write_off",
    "add_basket",
    "remove_basket",
    "relabel",
    "ignore_label",
    "ship_load",
    "cancel_load",
    "dismiss",
    "ignore_reads",
    "retag",
    "clock_offset",
    "remove_device",
    "remove_location",
]


class OpenException(msgspec.Struct):
    exception_id: int
    kind: str
    occurred_at: datetime
    detail: str
    load_id: int | None
    load_number: str | None
    image: str | None
    oblpn: str | None
    epc: str | None


class Word(msgspec.Struct, forbid_unknown_fields=True):
    """Who says so, and why."""

    author: str
    reason: str


class NewCorrection(Word):
    """Each action takes its own few of the optional fields."""

    action: Action
    epc: str | None = None
    image: str | None = None
    oblpn: str | None = None
    load_id: RowId | None = None
    exception_id: RowId | None = None
    effective_at: Moment | None = None
    device: str | None = None
    since: Moment | None = None
    until: Moment | None = None
    new_epc: str | None = None
    clock_offset_seconds: Annotated[float, msgspec.Meta(ge=-1e11, le=1e11)] | None = None
    location: str | None = None


class Recorded(msgspec.Struct):
    correction_id: int


class Correction(Recorded):
    action: Action
    epc: str | None
    image: str | None
    oblpn: str | None
    load_number: str | None
    exception: str | None
    effective_at: datetime | None
    reason: str
    author: str
    login: str
    made_at: datetime
    undone_at: datetime | None
    undone_by: str | None
    undo_reason: str | None
    device: str | None
    since: datetime | None
    until: datetime | None
    new_epc: str | None
    clock_offset_seconds: float | None
    location: str | None


@get("/exceptions")
async def list_exceptions(
    store: Db,
    tenant: Tenant,
    kind: FromQuery[str | None] = None,
    after: After = None,
    limit: Limit = 100,
) -> Page[OpenException]:
    """Open exceptions, newest first."""
    query = "select * from tracking.list_exceptions(%s, %s, %s, %s)"
    return page(await store.rows(query, [tenant, kind, after, limit]), OpenException, limit)


@get("/corrections")
async def list_corrections(
    store: Db,
    tenant: Tenant,
    after: Annotated[int | None, QueryParameter(ge=1, le=2**63 - 1)] = None,
    limit: Limit = 100,
) -> Page[Correction]:
    """The corrections, newest first."""
    query = """
        select *, date_part('epoch', clock_offset) as clock_offset_seconds
        from tracking.list_corrections(%s, %s, %s)
    """
    rows = await store.rows(query, [tenant, after, limit])
    return page(rows, Correction, limit, key="correction_id")


@post("/corrections", opt={"scope": "admin"})
async def correct(store: Db, tenant: Tenant, data: JSONBody[NewCorrection]) -> Recorded:
    """Record a person's word. It has taken effect when the answer comes, unless it is vast."""
    query = """
        select tracking.correct(
            %(tenant)s, %(action)s, %(reason)s, %(author)s, %(epc)s, %(image)s, %(oblpn)s,
            %(load_id)s, %(exception_id)s, %(effective_at)s, %(device)s, %(since)s, %(until)s,
            %(new_epc)s, make_interval(secs => %(clock_offset_seconds)s), %(location)s
        )
    """
    return Recorded(await store.value(query, msgspec.structs.asdict(data) | {"tenant": tenant}))


@post("/corrections/{correction_id:int}/undo", status_code=204, opt={"scope": "admin"})
async def undo_correction(
    store: Db, tenant: Tenant, correction_id: Id, data: JSONBody[Word]
) -> None:
    """Take a correction back. Its record stays."""
    await store.call("tracking.undo_correction", data, tenant=tenant, correction_id=correction_id)


router = Router(
    "/api/shipments",
    route_handlers=[list_exceptions, list_corrections, correct, undo_correction],
    opt={"scope": "read"},
    tags=["Shipments"],
)
