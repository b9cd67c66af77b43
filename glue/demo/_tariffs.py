"""Made-up tariffs for the demo's sites, in two currencies."""

import json
import math
import random
from datetime import UTC, date, datetime, time, timedelta

from waypost.postgres import database

_BUSINESS = {
    "currency": "EUR",
    "holidays": ["jan 1", "may 1", "jul 21", "nov 11", "dec 25"],
    "charges": [
        {
            "name": "Energy",
            "kind": "energy",
            "rates": [
                {
                    "name": "winter peak",
                    "season": "nov-mar",
                    "days": "mon-fri",
                    "hours": "07:00-22:00",
                    "price": 0.212,
                },
                {
                    "name": "summer peak",
                    "season": "apr-oct",
                    "days": "mon-fri",
                    "hours": "07:00-22:00",
                    "price": 0.168,
                },
                {"name": "off-peak", "price": 0.121},
            ],
        },
        {
            "name": "Network",
            "kind": "energy",
            "blocks": [{"up_to": 10_000, "price": 0.048}, {"price": 0.031}],
        },
        {"name": "Capacity", "kind": "demand", "price": 4.35},
        {"name": "Standing charge", "kind": "fixed", "price": 38.5, "per": "month"},
        {"name": "VAT", "kind": "tax", "percent": 21},
    ],
}
_MARKET = {
    "currency": "INR",
    "charges": [
        {"name": "Energy", "kind": "energy", "series": "day-ahead", "plus": 1.9},
        {"name": "Solar export", "kind": "export_credit", "price": 2.6},
        {"name": "Evening demand", "kind": "demand", "hours": "18:00-22:00", "price": 320},
        {"name": "Connection", "kind": "fixed", "price": 45, "per": "day"},
    ],
}


def _market_price(hour: datetime) -> float:
    """Rupees for a MWh, dearest in the Indian evening."""
    swing = 1800 * math.cos(math.tau * (hour.hour - 14) / 24)
    return round(4600 + swing + random.Random(hour.timestamp()).uniform(-500, 500), 2)


def set_tariffs(db: database.Connection, first_day: date) -> None:
    """Prices reach a week ahead. Tariffs that are there stay as the user has left them."""
    start = datetime.combine(first_day - timedelta(days=1), time(), UTC)
    count = (datetime.now(UTC) + timedelta(weeks=1) - start) // timedelta(hours=1)
    hours = (start + timedelta(hours=n) for n in range(count))
    prices = [{"time": hour.isoformat(), "price": _market_price(hour)} for hour in hours]
    db.execute(
        "select metering.set_prices('default', 'day-ahead', 'INR', 'MWh', %s, 60)",
        [json.dumps(prices)],
    )
    if db.execute("select 1 from metering.tariffs where tenant = 'default'").fetchone():
        return
    for site, name, terms in (("Bakery", "Business", _BUSINESS), ("Depot", "Market", _MARKET)):
        given = [name, first_day, json.dumps(terms)]
        db.execute("select metering.set_tariff('default', %s, %s, %s)", given)
        db.execute("select metering.assign_tariff('default', %s, %s)", [name, site])
