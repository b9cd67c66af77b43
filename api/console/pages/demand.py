"""A month's demand of a site or a meter, and where the site's energy went. A hub shows it too."""

from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from litestar import Router, get
from litestar.exceptions import NotFoundException
from litestar.params import FromQuery

from waypost.api.console.access import ONE_TENANT
from waypost.api.console.listing import download
from waypost.api.console.pages.bills import months_around
from waypost.api.console.visit import Answer, Visiting

Row = dict[str, Any]

_DEMAND = """
    select * from metering.list_demand(%(tenant)s, %(since)s, %(until)s, %(site)s, %(device)s)
"""
_METERS = """
    select device, d.name, d.parent, d.role, e.kwh_imported, e.kwh_exported, u.kwh_unmetered
    from (select * from metering.devices where tenant = %(tenant)s) d
    left join (
        select device, sum(kwh_imported) as kwh_imported, sum(kwh_exported) as kwh_exported
        from metering.daily
        where tenant = %(tenant)s and site = %(site)s and day >= %(month)s and day < %(later)s
        group by device
    ) e using (device)
    left join (
        select device, sum(kwh_unmetered) as kwh_unmetered from metering.unmetered_daily
        where tenant = %(tenant)s and site = %(site)s and day >= %(month)s and day < %(later)s
        group by device
    ) u using (device)
    where d.site = %(site)s or e.device is not null
    order by e.kwh_imported desc nulls last, device
"""
_SUMS = """
    select sum(kwh_consumed) as kwh_consumed, sum(kwh_generated) as kwh_generated
    from metering.site_daily
    where tenant = %(tenant)s and site = %(site)s and day >= %(month)s and day < %(later)s
"""


def _tree(meters: list[Row], level: list[Row], depth: int = 0) -> Iterator[Row]:
    """Each meter, then its sub-meters, then what they leave of it."""
    for meter in level:
        yield meter | {"depth": depth}
        yield from _tree(meters, [m for m in meters if m["parent"] == meter["device"]], depth + 1)
        if meter["kwh_unmetered"] is not None:
            yield {"device": None, "depth": depth + 1, "kwh_imported": meter["kwh_unmetered"]}


def _daily_peaks(quarters: list[Row], month: date, later: date) -> list[Row]:
    days = (month + timedelta(days=n) for n in range((later - month).days))
    peaks = {
        q["local"].date(): q["demand_kw"] for q in sorted(quarters, key=lambda q: q["demand_kw"])
    }
    return [{"day": day, "demand_kw": peaks.get(day)} for day in days]


def _duration_curve(quarters: list[Row]) -> list[Row]:
    """The demand that is reached for each percent of the time."""
    falling = sorted((q["demand_kw"] for q in quarters), reverse=True)
    return [{"demand_kw": falling[n * (len(falling) - 1) // 100]} for n in range(101)]


def _charts(quarters: list[Row], month: date, later: date) -> Row:
    peak = max(quarters, key=lambda q: q["demand_kw"])
    days = _daily_peaks(quarters, month, later)
    peak_day = [q for q in quarters if q["local"].date() == peak["local"].date()]
    times = [f"{q['local']:%H:%M}" for q in peak_day]
    return {
        "peak": peak,
        "mean_kw": sum(q["demand_kw"] for q in quarters) / len(quarters),
        "days": days,
        "day_labels": [
            (f"{d['day']:%a %d %b}", None if n % 7 else f"{d['day']:%d %b}")
            for n, d in enumerate(days)
        ],
        "curve": _duration_curve(quarters),
        "curve_labels": [(f"{n}% of the time", None if n % 25 else f"{n}%") for n in range(101)],
        "peak_day": peak_day,
        "time_labels": [(text, None if n % 16 else text) for n, text in enumerate(times)],
    }


@get("/energy/demand")
async def demand(
    visit: Visiting,
    site: FromQuery[str] = "",
    device: FromQuery[str] = "",
    month: FromQuery[date | None] = None,
) -> Answer:
    query = "select site, time_zone from metering.sites where tenant = %(tenant)s order by site"
    zones = {row["site"]: ZoneInfo(row["time_zone"]) for row in await visit.rows(query)}
    if not zones and not site:
        return visit.page("bills/demand", sites=[], site="", device="")
    site = site or next(iter(zones))
    if site not in zones:
        raise NotFoundException(f'there is no site "{site}"')
    zone = zones[site]
    months = months_around(month or datetime.now(zone).date())
    quarters = await visit.rows(
        _DEMAND,
        since=datetime.combine(months["month"], time(), zone),
        until=datetime.combine(months["later"], time(), zone),
        site=site,
        device=device or None,
    )
    if visit.wants_csv:
        return download("demand", quarters)
    quarters = [q | {"local": q["quarter"].astimezone(zone)} for q in quarters]
    meters = await visit.rows(_METERS, site=site, **months)
    names = [m["device"] for m in meters]
    return visit.page(
        "bills/demand",
        sites=list(zones),
        site=site,
        device=device,
        zone=zone.key,
        charts=quarters and _charts(quarters, months["month"], months["later"]),
        sums=await visit.row(_SUMS, site=site, **months),
        tree=list(_tree(meters, [m for m in meters if m["parent"] not in names])),
        names=sorted(names),
        **months,
    )


router = Router("/", route_handlers=[demand], opt=ONE_TENANT)
