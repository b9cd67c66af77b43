"""Manifests in, and loads out."""

import asyncio
from datetime import datetime
from typing import Annotated, Any, Literal

import msgspec
from litestar import Request, Router, get, post, put
from litestar.params import FromQuery, JSONBody, PathParameter, QueryParameter

from waypost.api.access import Tenant
from waypost.api.openapi import raw_body
from waypost.api.shapes import After, IngestResult, Limit, Page, page
from waypost.api.store import Db
from waypost.files import ReadOptions
from waypost.files.manifests import INGEST, SETTINGS, Reading, read_manifest

MODES = ["site"]

Id = Annotated[int, PathParameter(ge=1, le=2**63 - 1)]
State = Literal["planned", "packed", "shipped", "partly_returned", "returned", "cancelled"]


class Counts(msgspec.Struct):
    destination: str | None
    shipped_at: datetime | None
    baskets_expected: int | None
    baskets_seen: int
    baskets_shipped: int
    baskets_returned: int
    baskets_written_off: int
    baskets_outstanding: int


class Stack(Counts):
    oblpn: str
    packed_at: datetime | None


class Load(Counts):
    load_id: int
    load_number: str
    ship_at: datetime
    state: State
    trailer: str | None
    stacks_expected: int
    stacks_seen: int
    file: str


class LoadWithStacks(Load):
    stacks: list[Stack]


class Summary(msgspec.Struct):
    """Loads by state, and open exceptions by kind."""

    loads: dict[str, int]
    exceptions: dict[str, int]


class LocationRole(msgspec.Struct):
    """A null role takes the location's role away."""

    location: str
    role: Literal["packing", "shipping", "returns", "outside"] | None


@post(
    "/manifests",
    status_code=200,
    opt={"scope": "ingest"},
    operation_class=raw_body(
        "The file: CSV, xlsx, JSON, or an Oracle WMS export.", "application/octet-stream"
    ),
)
async def ingest_manifest(
    request: Request[Any, Any, Any],
    store: Db,
    tenant: Tenant,
    name: Annotated[str, QueryParameter(max_length=200, description="The file's name.")] = "upload",
    issued_at: FromQuery[datetime | None] = None,
    time_zone: Annotated[str | None, QueryParameter(max_length=64)] = None,
    column: Annotated[
        list[str] | None, QueryParameter(description="FIELD=COLUMN; repeatable.")
    ] = None,
    date_order: FromQuery[Literal["dmy", "mdy", "ymd"] | None] = None,
    encoding: Annotated[str | None, QueryParameter(pattern=r"^[\w-]{1,40}$")] = None,
) -> IngestResult:
    """Store a warehouse file, once. Of two versions of a load, the one issued later holds."""
    columns = [(field, cell) for field, _, cell in (pair.partition("=") for pair in column or [])]
    options = ReadOptions(encoding=encoding, date_order=date_order, columns=columns)
    reading = Reading(options, time_zone).over(await store.row(SETTINGS, [tenant]))
    body = await request.body()
    manifest = await asyncio.to_thread(read_manifest, body, name, reading, issued_at)
    return IngestResult(**await store.row(INGEST, manifest.arguments(tenant)))


@get("/loads")
async def list_loads(
    store: Db,
    tenant: Tenant,
    load_state: Annotated[State | None, QueryParameter(name="state")] = None,
    load_number: FromQuery[str | None] = None,
    since: FromQuery[datetime | None] = None,
    until: FromQuery[datetime | None] = None,
    after: After = None,
    limit: Limit = 100,
) -> Page[Load]:
    """Loads, latest ship time first, with what was expected against what was seen."""
    query = "select * from tracking.list_loads(%s, %s, %s, %s, %s, %s, %s)"
    rows = await store.rows(query, [tenant, load_state, load_number, since, until, after, limit])
    return page(rows, Load, limit)


@get("/loads/{load_id:int}")
async def get_load(store: Db, tenant: Tenant, load_id: Id) -> LoadWithStacks:
    """One load, stack by stack."""
    query = """
        select l.*, to_jsonb(array(
            select s from tracking.stacks s
            where s.tenant = %(tenant)s and s.load_id = %(id)s order by s.oblpn
        )) as stacks
        from tracking.get_load(%(tenant)s, %(id)s) l
    """
    row = await store.row(query, {"tenant": tenant, "id": load_id})
    return msgspec.convert(row, LoadWithStacks)


@get("/summary")
async def get_summary(store: Db, tenant: Tenant) -> Summary:
    """How many loads are in each state, and how many exceptions are open."""
    query = """
        select
            (select coalesce(jsonb_object_agg(state, loads), '{}')
                from tracking.load_counts where tenant = %(tenant)s) as loads,
            (select coalesce(jsonb_object_agg(kind, exceptions), '{}')
                from tracking.exception_counts where tenant = %(tenant)s) as exceptions
    """
    return Summary(**await store.row(query, {"tenant": tenant}))


@get("/location-roles")
async def list_roles(store: Db, tenant: Tenant) -> list[LocationRole]:
    """The locations that have a role."""
    query = "select * from tracking.location_roles where tenant = %s order by location"
    return msgspec.convert(await store.rows(query, [tenant]), list[LocationRole])


@put("/location-roles", status_code=204, opt={"scope": "admin"})
async def set_role(store: Db, tenant: Tenant, data: JSONBody[LocationRole]) -> None:
    """Say what a location's reads, past ones too, mean for shipments."""
    query = "select tracking.set_location_role(%s, %s, %s)"
    await store.rows(query, [tenant, data.location, data.role])


router = Router(
    "/api/shipments",
    route_handlers=[ingest_manifest, list_loads, get_load, get_summary, list_roles, set_role],
    opt={"scope": "read"},
    tags=["Shipments"],
)
