"""A month's bills, and the lines of one. A hub shows these too."""

import json
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

from litestar import Router, get
from litestar.exceptions import NotFoundException
from litestar.params import FromQuery

from waypost.api.console.access import ONE_TENANT
from waypost.api.console.listing import download
from waypost.api.console.visit import Answer, Visit, Visiting


async def _bills(
    visit: Visit, month: date | None, site: str | None = None, device: str | None = None
) -> list[dict[str, Any]]:
    query = """
        select *, lines::text as lines from metering.list_bills(
            %(tenant)s, %(site)s, %(device)s, %(month)s, %(month)s::date + 1
        )
    """
    rows = await visit.rows(query, site=site, device=device, month=month)
    return [row | {"lines": json.loads(row["lines"], parse_float=Decimal)} for row in rows]


def months_around(month: date) -> dict[str, date]:
    if not 1970 <= month.year <= 2200:
        raise NotFoundException("there is no such month")
    first = month.replace(day=1)
    return {
        "month": first,
        "earlier": (first - timedelta(days=1)).replace(day=1),
        "later": (first + timedelta(days=31)).replace(day=1),
    }


@get("/")
async def bills(visit: Visiting, month: FromQuery[date | None] = None) -> Answer:
    """Without a month, the bills that are open."""
    found = await _bills(visit, month and month.replace(day=1))
    if visit.wants_csv:
        columns = [name for name in found[0] if name not in ("lines", "doubts")] if found else []
        return download("bills", [{name: row[name] for name in columns} for row in found])
    today = await visit.value("select current_date")
    shown = month or max((row["month"] for row in found), default=today)
    return visit.page("bills/list", bills=found, only_open=not month, **months_around(shown))


@get("/bill")
async def bill(
    visit: Visiting, site: FromQuery[str], month: FromQuery[date], device: FromQuery[str] = ""
) -> Answer:
    """A month has two bills if the billing day or the currency changed in it."""
    months = months_around(month)
    found = await _bills(visit, months["month"], site, device or None)
    found = [row for row in found if (row["device"] or "") == device]
    if visit.wants_csv:
        return download(
            "bill", [line | {"currency": b["currency"]} for b in found for line in b["lines"]]
        )

    def clock(moment: str) -> str:
        local = datetime.fromisoformat(moment).astimezone(ZoneInfo(found[0]["time_zone"]))
        return f"{local:%a %d %b, %H:%M}"

    return visit.page("bills/bill", bills=found, site=site, device=device, clock=clock, **months)


router = Router("/energy/bills", route_handlers=[bills, bill], opt=ONE_TENANT)
