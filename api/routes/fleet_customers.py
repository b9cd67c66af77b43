"""A hub's customers, for its operator."""

from datetime import date, datetime, timedelta
from typing import Annotated, Literal
from uuid import UUID

import msgspec
from litestar import Response, Router, delete, get, post, put
from litestar.handlers import BaseRouteHandler
from litestar.params import FromPath, FromQuery, JSONBody, QueryParameter

from waypost.api.access import Connection, bearer_token
from waypost.api.csv_export import AlsoCsv, Format, paged
from waypost.api.shapes import After, Author, Limit, Page, page
from waypost.api.store import Db, Store

MODES = ["hub"]

Status = Literal["new", "pushing", "silent", "failing", "disabled"]
_READ = {"checks_scope": "read"}
_CUSTOMER = "select *, date_part('epoch', last_batch_spread) as last_batch_spread_seconds from "
_SECRET = {"Cache-Control": "no-store"}


class Customer(msgspec.Struct):
    id: UUID
    code: str
    name: str
    status: Status
    is_active: bool
    sites: int
    devices: int
    kwh_imported_today: float
    live_power_kw: float | None
    first_seen_at: datetime | None
    last_seen_at: datetime | None
    consecutive_failures: int
    last_error: str | None
    last_batch_rows: int | None
    last_batch_spread_seconds: float | None
    token_issued_at: datetime
    token_rotated_at: datetime | None
    grace_ends_at: datetime | None
    created_at: datetime


class NewCustomer(msgspec.Struct):
    code: str
    name: str


class NewName(msgspec.Struct):
    name: str


class IssuedToken(msgspec.Struct):
    """It cannot be shown again."""

    code: str
    token: str


class Deleted(msgspec.Struct):
    sites: int
    devices: int
    measurements: int


class Double(msgspec.Struct):
    device: str
    twin: str


class Merger(Double):
    reason: str
    author: Author = None


class Merged(msgspec.Struct):
    merged_as: str
    measurements: int


class IngestEvent(msgspec.Struct):
    id: UUID
    received_at: datetime
    status: int
    batch_type: str | None
    rows_accepted: int
    rows_duplicate: int
    rows_rejected: int
    batch_bytes: int | None
    client_hwm: str | None
    time_spread_seconds: float | None
    lag_seconds: float | None
    error: str | None
    requests: int


class Overview(msgspec.Struct):
    customers: int
    active_customers: int
    failing_customers: int
    devices: int
    live_power_kw: float | None
    kwh_imported_today: float
    counted_at: datetime


class CustomerCost(msgspec.Struct):
    """The amount is a decimal in a string. It is null if the customer has no bill."""

    code: str
    name: str
    currency: str | None
    amount: str | None
    bills: int
    is_open: bool | None
    is_complete: bool | None
    interpolated: bool | None
    has_anomaly: bool | None


async def check_operator(connection: Connection, handler: BaseRouteHandler) -> None:
    store: Store = connection.app.state.store
    query = "select fleet._authenticate_operator(%s, %s)"
    await store.rows(query, [bearer_token(connection), handler.opt["checks_scope"]])


@get("/overview", opt=_READ)
async def get_overview(store: Db) -> Overview:
    """The whole fleet now. A customer is active if a push landed in the last hour."""
    return Overview(**await store.row("select * from fleet.overview"))


@get("/customers", opt=_READ)
async def list_customers(
    store: Db,
    search: FromQuery[str | None] = None,
    status: FromQuery[Status | None] = None,
    after: After = None,
    limit: Limit = 100,
) -> Page[Customer]:
    """Customers in order of code; optionally with some text in their code or name."""
    query = _CUSTOMER + "fleet.list_customers(%s, %s, %s, %s)"
    rows = await store.rows(query, [search, status, after, limit])
    return page(rows, Customer, limit, key="code")


@get("/costs", opt=_READ, operation_class=AlsoCsv)
async def list_costs(
    store: Db,
    month: Annotated[date | None, QueryParameter(description="Any day of it.")] = None,
    search: FromQuery[str | None] = None,
    format: Format = "json",
    after: After = None,
    limit: Limit = 50,
) -> Response[Page[CustomerCost]]:
    """The sum of each customer's bills in each currency, by default for this month."""
    query = "select *, amount::text as amount from fleet.list_costs(%s, %s, %s, %s)"

    async def fetch(after: str | None, limit: int) -> Page[CustomerCost]:
        return page(await store.rows(query, [month, search, after, limit]), CustomerCost, limit)

    return await paged("costs", CustomerCost, fetch, format, after, limit)


@post("/customers", response_headers=_SECRET)
async def register_customer(store: Db, data: JSONBody[NewCustomer]) -> IssuedToken:
    """Register a customer."""
    query = "select fleet.register_customer(%s, %s)"
    return IssuedToken(data.code, await store.value(query, [data.code, data.name]))


@get("/customers/{code:str}", opt=_READ)
async def get_customer(store: Db, code: FromPath[str]) -> Customer:
    """One customer."""
    row = await store.row(_CUSTOMER + "fleet.get_customer(%s)", [code])
    return msgspec.convert(row, Customer)


@put("/customers/{code:str}", status_code=204)
async def rename_customer(store: Db, code: FromPath[str], data: JSONBody[NewName]) -> None:
    """Change a customer's name."""
    await store.rows("select fleet.rename_customer(%s, %s)", [code, data.name])


@get("/customers/{code:str}/events", opt=_READ)
async def list_ingest_events(
    store: Db, code: FromPath[str], after: After = None, limit: Limit = 50
) -> Page[IngestEvent]:
    """A customer's batches, newest first."""
    query = """
        select *, date_part('epoch', time_spread) as time_spread_seconds,
            date_part('epoch', lag) as lag_seconds, to_json(received_at) as page_key
        from fleet.list_ingest_events(%s, %s, %s)
    """
    return page(await store.rows(query, [code, after, limit]), IngestEvent, limit)


@post("/customers/{code:str}/rotate", status_code=200, response_headers=_SECRET)
async def rotate_token(
    store: Db,
    code: FromPath[str],
    grace_hours: Annotated[int, QueryParameter(ge=0, le=90 * 24)] = 0,
) -> IssuedToken:
    """Replace the push token. The old one works for `grace_hours` more."""
    query = "select fleet.rotate_token(%s, %s)"
    return IssuedToken(code, await store.value(query, [code, timedelta(hours=grace_hours)]))


@post("/customers/{code:str}/disable", status_code=204)
async def disable_customer(store: Db, code: FromPath[str]) -> None:
    """Refuse a customer's pushes, and keep its data."""
    await store.rows("select fleet.disable_customer(%s)", [code])


@post("/customers/{code:str}/enable", status_code=204)
async def enable_customer(store: Db, code: FromPath[str]) -> None:
    """Accept a suspended customer's pushes again."""
    await store.rows("select fleet.enable_customer(%s)", [code])


@get("/customers/{code:str}/doubled-devices", opt=_READ)
async def list_doubled_devices(store: Db, code: FromPath[str]) -> list[Double]:
    """A customer's meters that the hub may hold twice."""
    await store.rows("select from fleet.get_customer(%s)", [code])
    query = "select device, twin from fleet.doubled_devices where tenant = %s order by 1, 2"
    return msgspec.convert(await store.rows(query, [code]), list[Double])


@post("/customers/{code:str}/merge-devices", status_code=200)
async def merge_devices(store: Db, code: FromPath[str], data: JSONBody[Merger]) -> Merged:
    """Make one meter of two, for good. The later one gains the other's readings."""
    query = "select * from fleet.merge_devices(%s, %s, %s, %s, %s)"
    arguments = [code, data.device, data.twin, data.reason, data.author]
    return Merged(**await store.row(query, arguments))


@delete("/customers/{code:str}", status_code=200)
async def decommission_customer(
    store: Db, code: FromPath[str], reason: FromQuery[str | None] = None
) -> Deleted:
    """Delete a customer and all its data, for good."""
    query = "select * from fleet.decommission_customer(%s, %s)"
    return Deleted(**await store.row(query, [code, reason]))


router = Router(
    "/api/admin",
    route_handlers=[
        get_overview,
        list_customers,
        list_costs,
        register_customer,
        get_customer,
        rename_customer,
        list_ingest_events,
        rotate_token,
        disable_customer,
        enable_customer,
        list_doubled_devices,
        merge_devices,
        decommission_customer,
    ],
    guards=[check_operator],
    opt={"scope": None, "checks_scope": "admin"},
    tags=["Customers"],
)
