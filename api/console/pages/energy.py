"""Sites and meters, their energy over a range, and what is amiss with it. A hub shows these too."""

import math
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any, LiteralString

from litestar import Router, get
from litestar.exceptions import NotFoundException
from litestar.handlers import HTTPRouteHandler
from litestar.params import FromQuery

from waypost.api.console.access import ONE_TENANT
from waypost.api.console.listing import download
from waypost.api.console.visit import Answer, Visit, Visiting

METERS = """
    select o.tenant, o.site, o.device, d.name, d.is_active, o.is_silent, o.last_measured_at,
        o.live_power_kw, o.kwh_imported_today, o.kwh_exported_today
    from metering.device_overview o join metering.devices d using (tenant, device)
    where o.tenant = %(tenant)s and (%(site)s::text is null or o.site = %(site)s)
        and o.device > coalesce(%(after)s, '')
        and strpos(lower(concat_ws(' ', o.device, d.name, o.site)), lower(%(q)s)) > 0
    order by o.device limit %(limit)s
"""
_SITES = "select site from metering.sites where tenant = %(tenant)s order by site"
_CHARTED_SITES = 4
# For each grain: a bucket's name, and its tick.
_LABELS = {"hour": ("%a %d %b, %H:%M", "%a %d"), "day": ("%a %d %b %Y", "%d %b")}
_MONTH = ("%B %Y", "%b %Y")


@dataclass(frozen=True)
class Wanted:
    """The range that the address asks for."""

    days: int
    since: date | None
    until: date | None


def _labels(times: list[datetime], grain: str) -> list[tuple[str, str | None]]:
    name, tick = _LABELS.get(grain, _MONTH)
    if grain == "hour" and len(times) > 25:
        return [(f"{t:{name}}", f"{t:{tick}}" if t.hour == 12 else None) for t in times]
    tick, every = ("%H:%M", 4) if grain == "hour" else (tick, math.ceil(len(times) / 6))
    return [(f"{t:{name}}", None if n % every else f"{t:{tick}}") for n, t in enumerate(times)]


async def chart_energy(
    visit: Visit, site: str, device: str | None, wanted: Wanted
) -> dict[str, Any]:
    chosen = await visit.row(
        "select * from console._choose_range("
        "%(tenant)s, %(site)s, %(days)s::integer, %(since)s, %(until)s)",
        site=site,
        **vars(wanted),
    )
    series = await visit.rows(
        "select * from console._list_energy("
        "%(tenant)s, %(site)s, %(device)s, %(first_day)s, %(last_day)s)",
        site=site,
        device=device,
        **chosen,
    )
    labels = _labels([row["local_time"] for row in series], chosen["grain"])
    return {"chosen": chosen, "series": series, "labels": labels, "wanted": wanted}


def _energy_page(visit: Visit, template: str, charted: dict[str, Any], **more: object) -> Answer:
    if visit.wants_csv:
        return download("energy", charted["series"])
    return visit.page(template, **charted, **more)


@get("/")
async def sites(visit: Visiting) -> Answer:
    query = "select * from metering.site_overview where tenant = %(tenant)s order by site"
    rows = await visit.rows(query)
    week = Wanted(7, None, None)
    names = [row["site"] for row in rows if row["last_measured_at"]][:_CHARTED_SITES]
    weeks = {name: await chart_energy(visit, name, None, week) for name in names}
    return visit.table_page("energy/sites", rows, weeks=weeks)


@get("/meters")
async def meters(visit: Visiting, q: FromQuery[str] = "") -> Answer:
    return await visit.list_page(
        "energy/meters",
        visit.listing(METERS, "device", site=None, q=q.strip()),
        sites=await visit.column(_SITES),
        unknown=await visit.column("select console._list_unknown_meters(%(tenant)s)"),
    )


@get("/site")
async def site(
    visit: Visiting,
    name: FromQuery[str],
    days: FromQuery[int] = 7,
    since: FromQuery[date | None] = None,
    until: FromQuery[date | None] = None,
) -> Answer:
    charted = await chart_energy(visit, name, None, Wanted(days, since, until))
    query = "select * from metering.site_overview where tenant = %(tenant)s and site = %(name)s"
    return _energy_page(
        visit,
        "energy/site",
        charted,
        site=await visit.row(query, name=name),
        details=await visit.row(
            "select * from metering.sites where tenant = %(tenant)s and site = %(name)s", name=name
        ),
        page=await visit.listing(METERS, "device", site=name, q="").page(),
    )


@get("/meters/meter")
async def meter(
    visit: Visiting,
    device: FromQuery[str],
    days: FromQuery[int] = 7,
    since: FromQuery[date | None] = None,
    until: FromQuery[date | None] = None,
) -> Answer:
    found = await visit.rows(
        """
        select * from metering.devices
        join metering.device_overview using (tenant, site, device)
        left join metering.latest using (tenant, site, device)
        where tenant = %(tenant)s and device = %(device)s
        """,
        device=device,
    )
    if not found:
        raise NotFoundException(f'there is no meter "{device}"')
    charted = await chart_energy(visit, found[0]["site"], device, Wanted(days, since, until))
    neighbours = await visit.column(
        "select device from metering.devices"
        " where tenant = %(tenant)s and site = %(site)s and device <> %(device)s order by device",
        site=found[0]["site"],
        device=device,
    )
    choices = {"site": await visit.column(_SITES), "parent": neighbours}
    return _energy_page(visit, "energy/meter", charted, meter=found[0], choices=choices)


def listing_page(
    path: str, template: str, function: LiteralString, key: str = "page_key"
) -> HTTPRouteHandler:
    """A page that lists something of all meters, or of one."""

    @get(path)
    async def listed(visit: Visiting, device: FromQuery[str] = "") -> Answer:
        listing = visit.listing(
            "select * from " + function + "(%(tenant)s, %(device)s, %(after)s, %(limit)s)",
            key,
            device=device or None,
        )
        return await visit.list_page(f"energy/{template}", listing)

    return listed


router = Router(
    "/energy",
    route_handlers=[
        sites,
        site,
        meters,
        meter,
        listing_page("/gaps", "gaps", "metering.list_gaps"),
        listing_page("/conflicts", "conflicts", "metering.list_conflicts"),
        listing_page("/anomalies", "anomalies", "metering.list_anomalies"),
        listing_page("/corrections", "corrections", "metering.list_corrections", "correction_id"),
        listing_page("/corrections/revised", "revised", "metering.list_revised_totals"),
    ],
    opt=ONE_TENANT,
)
