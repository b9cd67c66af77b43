"""Tariffs, whom they bill, and series of prices."""

import json
from datetime import date

import msgspec
from litestar import Router, get, post
from litestar.params import URLEncodedBody

from waypost.api.console.visit import Answer, Visit, Visiting
from waypost.errors import WaypostError

MODES = ["site"]

_SET = """select metering.set_tariff(
    %(tenant)s, %(tariff)s, %(since)s, metering._parse_terms(%(terms)s)
)"""


class NewTariff(msgspec.Struct):
    """The usual charges. What is empty is left out."""

    tariff: str
    since: date
    currency: str
    price: str
    peak_price: str = ""
    peak_days: str = ""
    peak_hours: str = ""
    export_credit: str = ""
    demand: str = ""
    fixed: str = ""

    def terms(self) -> dict[str, object]:
        when = {"days": self.peak_days, "hours": self.peak_hours}
        when = {key: value for key, value in when.items() if value}
        if bool(when) != bool(self.peak_price):
            raise WaypostError("a peak needs a price, and days or hours", "Give both, or neither.")
        rates = [
            {"name": "peak", "price": self.peak_price, **when},
            {"name": "off-peak", "price": self.price},
        ]
        energy = {"rates": rates} if when else {"price": self.price}
        others = [
            {"name": "Export", "kind": "export_credit", "price": self.export_credit},
            {"name": "Demand", "kind": "demand", "price": self.demand},
            {"name": "Fixed charge", "kind": "fixed", "price": self.fixed, "per": "month"},
        ]
        charges = [
            {"name": "Energy", "kind": "energy", **energy},
            *(c for c in others if c["price"]),
        ]
        return {"currency": self.currency.strip().upper(), "charges": charges}


class Terms(msgspec.Struct):
    tariff: str
    since: date
    terms: str = ""


class Assignment(msgspec.Struct):
    """`subject` is "site:NAME" or "device:ID"."""

    subject: str
    since: date
    tariff: str = ""
    until: str = ""
    billing_day: str = ""

    def parameters(self) -> dict[str, object]:
        kind, _, name = self.subject.partition(":")
        given = {key: value or None for key, value in msgspec.structs.asdict(self).items()}
        return given | {key: name if kind == key else None for key in ("site", "device")}


def _done(visit: Visit, notice: str) -> Answer:
    return visit.done(notice, visit.link("/energy/rates"))


@get("/")
async def rates(visit: Visiting) -> Answer:
    tariffs = await visit.rows("""
        select tariff, since, until, currency, jsonb_pretty(terms) as written from metering.tariffs
        where tenant = %(tenant)s order by tariff, since desc
    """)
    return visit.page(
        "bills/rates",
        tariffs=[t | {"terms": json.loads(t["written"], parse_float=str)} for t in tariffs],
        assignments=await visit.rows("""
            select * from metering.tariff_assignments where tenant = %(tenant)s
            order by site, device nulls first, since desc
        """),
        series=await visit.rows(
            "select * from metering.price_series where tenant = %(tenant)s order by series"
        ),
        subjects=await visit.rows("""
            select 'site:' || site as subject, site, null as device from metering.sites
            where tenant = %(tenant)s
            union all
            select 'device:' || device, site, device from metering.devices where tenant = %(tenant)s
            order by site, device nulls first
        """),
    )


@post("/new")
async def add_tariff(visit: Visiting, data: URLEncodedBody[NewTariff]) -> Answer:
    query = "select 1 from metering.tariffs where tenant = %(tenant)s and tariff = %(tariff)s"
    if await visit.rows(query, tariff=data.tariff):
        raise WaypostError("a tariff has that name", "Choose another, or change that one's terms.")
    await visit.rows(_SET, tariff=data.tariff, since=data.since, terms=json.dumps(data.terms()))
    return _done(visit, f"Added {data.tariff}. Assign it to a site or a meter to get bills.")


@post("/terms")
async def set_terms(visit: Visiting, data: URLEncodedBody[Terms]) -> Answer:
    await visit.rows(_SET, **msgspec.structs.asdict(data))
    return _done(visit, f"Set the terms of {data.tariff} from {data.since}.")


@post("/remove")
async def remove_terms(visit: Visiting, data: URLEncodedBody[Terms]) -> Answer:
    query = "select metering.remove_tariff(%(tenant)s, %(tariff)s, %(since)s)"
    await visit.rows(query, tariff=data.tariff, since=data.since)
    return _done(visit, f"Removed the terms of {data.tariff} from {data.since}.")


@post("/assign")
async def assign(visit: Visiting, data: URLEncodedBody[Assignment]) -> Answer:
    query = """select metering.assign_tariff(
        %(tenant)s, %(tariff)s, %(site)s, %(device)s, %(since)s, %(until)s, %(billing_day)s
    )"""
    await visit.rows(query, **data.parameters())
    return _done(visit, f"Assigned {data.tariff} from {data.since}.")


@post("/unassign")
async def unassign(visit: Visiting, data: URLEncodedBody[Assignment]) -> Answer:
    query = "select metering.unassign_tariff(%(tenant)s, %(since)s, %(site)s, %(device)s)"
    await visit.rows(query, **data.parameters())
    return _done(visit, "Took the assignment back.")


router = Router(
    "/energy/rates", route_handlers=[rates, add_tariff, set_terms, remove_terms, assign, unassign]
)
