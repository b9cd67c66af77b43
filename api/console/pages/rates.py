"""Tariffs, whom they bill, and series of prices."""

import json

from litestar import Router, get

from waypost.api.console.access import ONE_TENANT
from waypost.api.console.fields import Field, hidden
from waypost.api.console.forms import Form, Values, call, query, routes
from waypost.api.console.visit import Answer, Visit, Visiting
from waypost.errors import WaypostError

MODES = ["site"]

_SET = """select metering.set_tariff(
    %(tenant)s, %(tariff)s, %(since)s, metering._parse_terms(%(terms)s)
)"""
_SUBJECTS = """
    select 'site:' || site as subject, site as words from metering.sites where tenant = %(tenant)s
    union all
    select 'device:' || device, site || ': meter ' || device from metering.devices
    where tenant = %(tenant)s
    order by words
"""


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
        subjects={row["subject"]: row["words"] for row in await visit.rows(_SUBJECTS)},
    )


def _usual_terms(given: Values) -> dict[str, object]:
    """What is empty is left out."""
    when = {key: given[f"peak_{key}"] for key in ("days", "hours") if given[f"peak_{key}"]}
    if bool(when) != bool(given["peak_price"]):
        raise WaypostError("a peak needs a price, and days or hours", "Give both, or neither.")
    rates = [
        {"name": "peak", "price": given["peak_price"], **when},
        {"name": "off-peak", "price": given["price"]},
    ]
    energy = {"rates": rates} if when else {"price": given["price"]}
    others = [
        {"name": "Export", "kind": "export_credit", "price": given["export_credit"]},
        {"name": "Demand", "kind": "demand", "price": given["demand"]},
        {"name": "Fixed charge", "kind": "fixed", "price": given["fixed"], "per": "month"},
    ]
    charges = [{"name": "Energy", "kind": "energy", **energy}, *(c for c in others if c["price"])]
    return {"currency": given["currency"].upper(), "charges": charges}


async def _add_tariff(visit: Visit, values: Values) -> None:
    taken = "select 1 from metering.tariffs where tenant = %(tenant)s and tariff = %(tariff)s"
    if await visit.rows(taken, **values):
        raise WaypostError("a tariff has that name", "Choose another, or change that one's terms.")
    await visit.rows(_SET, **values, terms=json.dumps(_usual_terms(values)))


async def _assign(visit: Visit, values: Values) -> None:
    kind, _, name = values.pop("subject").partition(":")
    subject = {"site" if kind == "site" else "device": name}
    await call("metering.assign_tariff")(visit, values | subject)


_FIRST_DAY = Field("since", "First day", "date")
_FORMS = routes(
    Form(
        "/new",
        "Add a tariff",
        _add_tariff,
        [
            Field("tariff", "Name"),
            _FIRST_DAY,
            Field("currency", attributes={"placeholder": "EUR", "maxlength": 3}),
            Field("price", "Price per kWh", "number"),
            Field("peak_price", "Peak price per kWh", "number", optional=True),
            Field("export_credit", "Credit per kWh exported", "number", optional=True),
            Field("peak_days", optional=True, attributes={"placeholder": "mon-fri"}),
            Field("peak_hours", optional=True, attributes={"placeholder": "07:00-22:00"}),
            Field("demand", "Per kW of demand", "number", optional=True),
            Field("fixed", "Fixed, per month", "number", optional=True),
        ],
        text="Days and hours are on the clock of each site. For seasons, holidays, blocks, taxes "
        "or dynamic prices, change its terms afterwards.",
        submit="Add",
        style="primary",
        done="Added {tariff}. Assign it to a site or a meter to get bills.",
    ),
    Form(
        "/terms",
        "Change the terms",
        query(_SET),
        [hidden("tariff"), _FIRST_DAY, Field("terms", "Terms, as JSON", "lines")],
        title="Terms of {tariff}",
        text="For new prices, give the day on which they start. To mend these terms and their past "
        "bills, give their own first day, {first_day}.",
        submit="Save",
        done="Set the terms of {tariff} from {since}.",
    ),
    Form(
        "/remove",
        "Remove",
        call("metering.remove_tariff"),
        [hidden("tariff"), hidden("since", "date")],
        title="Remove these terms",
        text="Their days are then billed by the terms before them.",
        style="danger",
        done="Removed the terms of {tariff} from {since}.",
    ),
    Form(
        "/assign",
        "Assign a tariff",
        _assign,
        [
            Field("tariff", kind="choice"),
            Field("subject", "To", "choice"),
            _FIRST_DAY,
            Field("until", "First day without it", "date", optional=True),
            Field("billing_day", kind="integer", optional=True, help="If empty, as before, or 1."),
        ],
        text="Days are those of the site's calendar. Each bill starts on the billing day.",
        submit="Assign",
        done="Assigned {tariff} from {since}.",
    ),
    Form(
        "/unassign",
        "Unassign",
        call("metering.unassign_tariff"),
        [hidden("site", optional=True), hidden("device", optional=True), hidden("since", "date")],
        title="Take this assignment back",
        text="Its bills go with it. To end it and keep them, assign it again from the same day, "
        "with a first day without it.",
        style="danger",
        done="Took the assignment back.",
    ),
)
router = Router("/energy/rates", route_handlers=[rates, *_FORMS], opt=ONE_TENANT)
