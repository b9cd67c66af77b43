"""Bills, and the tariffs and prices behind them. Money is a decimal in a string."""

from datetime import date, datetime
from typing import Annotated, Any, Literal

import msgspec
from litestar import Response, Router, get
from litestar.params import FromQuery, QueryParameter

from waypost.api.access import Tenant
from waypost.api.csv_export import AlsoCsv, Format, paged, whole
from waypost.api.shapes import After, Limit, Moment, Page, page
from waypost.api.store import Db

Money = Annotated[str, msgspec.Meta(description="A decimal number, such as 12.30.")]
Month = Annotated[
    date | None,
    QueryParameter(description="The first day of a month. `since` is in the range, `until` not."),
]

_BILLS = """
    select *, amount::text as amount, array(
        select l || jsonb_build_object('price', l ->> 'price', 'amount', l ->> 'amount')
        from jsonb_array_elements(lines) l
    ) as lines
    from metering.list_bills(%s, %s, %s, %s, %s)
"""


class Tariff(msgspec.Struct):
    tariff: str
    since: date
    until: date | None
    currency: str
    terms: dict[str, Any]


class TariffAssignment(msgspec.Struct):
    """`device` is null in a site's own."""

    site: str
    device: str | None
    tariff: str
    since: date
    until: date | None
    billing_day: int


class PriceRange(msgspec.Struct):
    series: str
    currency: str
    first_utc_day: date
    last_utc_day: date
    quarters: int


class Price(msgspec.Struct):
    quarter: datetime
    price: Money
    currency: str


class BillLine(msgspec.Struct):
    """The amount is quantity times price times share. It is null where a series has no price."""

    line: int
    tariff: str
    first_day: date
    last_day: date
    kind: Literal["energy", "export_credit", "demand", "fixed", "tax"]
    charge: str
    rate: str | None
    block: int | None
    item: str
    quantity: float
    unit: str
    price: Money | None
    share: float
    amount: Money | None
    peak_at: datetime | None
    interpolated: bool
    has_anomaly: bool


class NamedBillLine(BillLine):
    site: str
    device: str | None
    month: date
    currency: str


class BillDoubt(msgspec.Struct):
    kind: Literal[
        "interpolated", "anomaly", "missing", "unpriced", "coarse_peak", "holidays_lapsed"
    ]
    device: str | None
    since: datetime
    until: datetime
    kwh: float | None
    meaning: str


class Bill(msgspec.Struct):
    """`device` is null in a site's bill. It is not complete if readings or prices are missing."""

    site: str
    device: str | None
    month: date
    first_day: date
    last_day: date
    currency: str
    amount: Money
    kwh_imported: float
    kwh_exported: float
    is_open: bool
    is_complete: bool
    interpolated: bool
    has_anomaly: bool
    is_sub_meter: bool
    lines: list[BillLine]
    doubts: list[BillDoubt]


class MonthCost(msgspec.Struct):
    month: date
    currency: str
    amount: Money
    bills: int
    is_open: bool
    is_complete: bool
    interpolated: bool
    has_anomaly: bool


@get("/tariffs")
async def list_tariffs(store: Db, tenant: Tenant) -> list[Tariff]:
    """The terms of each tariff, for the days that they hold."""
    query = "select * from metering.tariffs where tenant = %s order by tariff, since"
    return msgspec.convert(await store.rows(query, [tenant]), list[Tariff])


@get("/tariff-assignments")
async def list_tariff_assignments(store: Db, tenant: Tenant) -> list[TariffAssignment]:
    """Which tariff bills a site or a meter, on which days."""
    query = """select * from metering.tariff_assignments where tenant = %s
        order by site, device nulls first, since"""
    return msgspec.convert(await store.rows(query, [tenant]), list[TariffAssignment])


@get("/price-series")
async def list_price_series(store: Db, tenant: Tenant) -> list[PriceRange]:
    """Each series of prices, and how far it reaches."""
    query = "select * from metering.price_series where tenant = %s order by series"
    return msgspec.convert(await store.rows(query, [tenant]), list[PriceRange])


@get("/prices", operation_class=AlsoCsv)
async def list_prices(
    store: Db,
    tenant: Tenant,
    series: FromQuery[str],
    since: FromQuery[Moment | None] = None,
    until: FromQuery[Moment | None] = None,
    format: Format = "json",
    after: After = None,
    limit: Limit = 100,
) -> Response[Page[Price]]:
    """The price of a kWh in each quarter-hour of a series, oldest first."""
    query = """select *, price::text as price, to_json(quarter) #>> '{}' as page_key
        from metering.list_prices(%s, %s, %s, %s, %s, %s)"""

    async def fetch(after: str | None, limit: int) -> Page[Price]:
        rows = await store.rows(query, [tenant, series, since, until, after, limit])
        return page(rows, Price, limit)

    return await paged("prices", Price, fetch, format, after, limit)


@get("/bills")
async def list_bills(
    store: Db,
    tenant: Tenant,
    site: FromQuery[str | None] = None,
    device: FromQuery[str | None] = None,
    since: Month = None,
    until: Month = None,
) -> list[Bill]:
    """Bills with their lines and doubts, oldest first. Without a range, those that are open."""
    rows = await store.rows(_BILLS, [tenant, site, device, since, until])
    return msgspec.convert(rows, list[Bill])


@get("/bill-lines", operation_class=AlsoCsv)
async def list_bill_lines(
    store: Db,
    tenant: Tenant,
    site: FromQuery[str | None] = None,
    device: FromQuery[str | None] = None,
    since: Month = None,
    until: Month = None,
    format: Format = "json",
) -> Response[list[NamedBillLine]]:
    """The lines of the same bills, as one table."""
    bills = await store.rows(_BILLS, [tenant, site, device, since, until])
    rows = (bill | line for bill in bills for line in bill["lines"])
    return whole("bill-lines", NamedBillLine, rows, format)


@get("/tenant-costs", operation_class=AlsoCsv)
async def list_tenant_costs(
    store: Db, tenant: Tenant, since: Month = None, until: Month = None, format: Format = "json"
) -> Response[list[MonthCost]]:
    """The sum of each month's bills in each currency, without those of sub-meters."""
    query = """
        select *, amount::text as amount from metering.tenant_costs
        where tenant = %s and month >= coalesce(%s, date '-infinity')
            and month < coalesce(%s, date 'infinity')
        order by month, currency
    """
    return whole("costs", MonthCost, await store.rows(query, [tenant, since, until]), format)


router = Router(
    "/api/metering",
    route_handlers=[
        list_tariffs,
        list_tariff_assignments,
        list_price_series,
        list_prices,
        list_bills,
        list_bill_lines,
        list_tenant_costs,
    ],
    opt={"scope": "read"},
    tags=["Tariffs and bills"],
)
