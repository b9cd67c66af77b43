"""Measurements, their totals, and what was doubted or done to them, in pages or as CSV."""

from datetime import date, datetime
from typing import Annotated, Literal, LiteralString, TypeVar

import msgspec
from litestar import Response, Router, get
from litestar.handlers import HTTPRouteHandler
from litestar.params import FromQuery, QueryParameter

from waypost.api.access import Tenant
from waypost.api.csv_export import AlsoCsv, Fetch, Format, paged
from waypost.api.shapes import After, Limit, Moment, Page, page
from waypost.api.store import Db, Query, Store

T = TypeVar("T", bound=msgspec.Struct)

Per = Annotated[Literal["device", "site", "tenant"], QueryParameter(description="What a row sums.")]
Bound = Annotated[
    str | None,
    QueryParameter(
        description="A time for hours, else a date. `since` is in the range, `until` not."
    ),
]


class Measurement(msgspec.Struct):
    time: datetime
    active_power_kw: float | None
    reactive_power_kvar: float | None
    apparent_power_kva: float | None
    power_factor: float | None
    voltage_v: float | None
    frequency_hz: float | None
    energy_imported_kwh: float | None
    energy_exported_kwh: float | None
    interval_imported_kwh: float | None
    interval_exported_kwh: float | None
    interval_seconds: int | None
    source: str | None


class Total(msgspec.Struct, kw_only=True):
    """`device` and `basis` are null in a sum of several meters, and `site` in a tenant's.

    A sum leaves out sub-meters, and it alone has consumption and generation.
    """

    site: str | None
    device: str | None
    kwh_imported: float
    kwh_exported: float
    samples: int
    avg_power_kw: float | None
    min_power_kw: float | None
    peak_power_kw: float | None
    interpolated: bool
    has_reset: bool
    basis: Literal["register", "interval", "power"] | None
    has_anomaly: bool
    kwh_consumed: float | None
    kwh_generated: float | None
    peak_demand_kw: float | None
    peak_demand_at: datetime | None


class HourTotal(Total):
    hour: datetime


class DayTotal(Total):
    day: date


class MonthTotal(Total):
    month: date


class Gap(msgspec.Struct):
    device: str
    site: str
    started_at: datetime
    ended_at: datetime


class Conflict(msgspec.Struct):
    device: str
    site: str
    time: datetime
    field: str
    kept_value: float
    other_value: float
    source: str | None
    received_at: datetime
    is_taken: bool


class Anomaly(msgspec.Struct):
    device: str
    site: str
    time: datetime
    last_at: datetime
    field: str
    kind: str
    value: float
    impossible: bool
    found_at: datetime


class MeterCorrection(msgspec.Struct):
    correction_id: int
    device: str
    action: str
    since: datetime | None
    until: datetime | None
    factor: float | None
    field: str | None
    value: float | None
    from_site: str | None
    author: str
    reason: str
    made_at: datetime
    undone_at: datetime | None
    undone_by: str | None
    undo_reason: str | None


class MeterImport(msgspec.Struct):
    import_id: int
    name: str
    replaces: bool
    devices: list[str]
    first_at: datetime | None
    last_at: datetime | None
    row_count: int
    author: str
    started_at: datetime
    finished_at: datetime | None
    undone_at: datetime | None
    undone_by: str | None
    undo_reason: str | None


class RevisedTotal(msgspec.Struct):
    device: str
    site: str
    day: date
    old_kwh_imported: float
    kwh_imported: float
    old_kwh_exported: float
    kwh_exported: float
    revised_at: datetime


def _pages(
    store: Store, shape: type[T], query: Query, *given: object, key: str = "page_key"
) -> Fetch[T]:
    """The query's last two parameters are the key and the size of the page."""

    async def fetch(after: str | None, limit: int) -> Page[T]:
        return page(await store.rows(query, [*given, after, limit]), shape, limit, key)

    return fetch


def _totals(name: str, period: str, shape: type[Total]) -> HTTPRouteHandler:
    @get(
        f"/{name}",
        summary=f"List{name.title()}",
        description=f"Energy, power and peak demand for each {period}, oldest first.",
        operation_class=AlsoCsv,
    )
    async def list_totals(
        store: Db,
        tenant: Tenant,
        per: Per = "device",
        site: FromQuery[str | None] = None,
        device: FromQuery[str | None] = None,
        since: Bound = None,
        until: Bound = None,
        format: Format = "json",
        after: After = None,
        limit: Limit = 100,
    ) -> Response[Page[shape]]:  # type: ignore[valid-type]
        query = "select * from metering.list_totals(%s, %s, %s, %s, %s, %s, %s, %s, %s, true)"
        fetch = _pages(store, shape, query, tenant, period, per, site, device, since, until)
        return await paged(name, shape, fetch, format, after, limit)

    return list_totals


@get("/measurements", operation_class=AlsoCsv)
async def list_measurements(
    store: Db,
    tenant: Tenant,
    device: FromQuery[str],
    since: FromQuery[Moment | None] = None,
    until: FromQuery[Moment | None] = None,
    format: Format = "json",
    after: After = None,
    limit: Limit = 100,
) -> Response[Page[Measurement]]:
    """One meter's readings as they were sent, oldest first."""
    query = """select *, to_json(time) #>> '{}' as page_key
        from metering.list_measurements(%s, %s, %s, %s, %s, %s)"""
    fetch = _pages(store, Measurement, query, tenant, device, since, until)
    return await paged("measurements", Measurement, fetch, format, after, limit)


def _listing(
    name: LiteralString, shape: type[T], about: str, key: str = "page_key"
) -> HTTPRouteHandler:
    """A route for the function metering.list_NAME."""
    query = f"select * from metering.list_{name}(%s, %s, %s, %s)"
    title = name.title().replace("_", "")

    @get(
        f"/{name.replace('_', '-')}",
        summary=f"List{title}",
        operation_id=f"ApiMetering{title}List{title}",
        description=f"{about}, newest first.",
        operation_class=AlsoCsv,
    )
    async def list_rows(
        store: Db,
        tenant: Tenant,
        device: FromQuery[str | None] = None,
        format: Format = "json",
        after: After = None,
        limit: Limit = 100,
    ) -> Response[Page[shape]]:  # type: ignore[valid-type]
        fetch = _pages(store, shape, query, tenant, device, key=key)
        return await paged(name, shape, fetch, format, after, limit)

    return list_rows


router = Router(
    "/api/metering",
    route_handlers=[
        _totals("hourly", "hour", HourTotal),
        _totals("daily", "day", DayTotal),
        _totals("monthly", "month", MonthTotal),
        list_measurements,
        _listing("gaps", Gap, "Times for which a meter has no readings"),
        _listing("conflicts", Conflict, "Values that differ from the one stored first"),
        _listing("anomalies", Anomaly, "Readings that were doubted"),
        _listing("corrections", MeterCorrection, "Corrections, undone ones too", "correction_id"),
        _listing("imports", MeterImport, "Imports of files", "import_id"),
        _listing("revised_totals", RevisedTotal, "Days whose energy an upgrade corrected"),
    ],
    opt={"scope": "read"},
    tags=["Metering"],
)
