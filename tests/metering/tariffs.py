"""Terse ways to state tariffs and read bills."""

from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

from tests.metering.support import ingest

QUARTER = timedelta(minutes=15)


def terms(*charges, currency="EUR", **more):
    return {"currency": currency, "charges": list(charges), **more}


def energy(*rates, name="Energy", kind="energy", **more):
    return {"name": name, "kind": kind, **({"rates": list(rates)} if rates else {}), **more}


def demand(*rates, name="Demand", **more):
    return energy(*rates, name=name, kind="demand", **more)


def fixed(price, per="month", name="Service"):
    return {"name": name, "kind": "fixed", "price": price, "per": per}


def rate(name, price=None, **more):
    return {"name": name, **({} if price is None else {"price": price}), **more}


def set_tariff(db, stated, name="t", since="2018-01-01", tenant="default"):
    db.execute("select metering.set_tariff(%s, %s, %s, %s)", tenant, name, since, stated)


def assign(db, name="t", tenant="default", **options):
    named = "".join(f", {option} => %s" for option in options)
    return db.value(
        f"select metering.assign_tariff(%s, %s{named})", tenant, name, *options.values()
    )


def set_prices(db, prices, series="spot", currency="EUR", per="kWh", minutes=60):
    query = "select metering.set_prices('default', %s, %s, %s, %s, %s)"
    return db.value(query, series, currency, per, prices, minutes)


def midnight(day, zone="UTC"):
    return datetime.fromisoformat(day).replace(tzinfo=ZoneInfo(zone)).astimezone(UTC)


def draw(db, since, until, kw=4, device="m", zone="UTC"):
    """Quarter-hours of a load: a number of kW, or a function of the local time. Below 0 exports."""
    start, end = midnight(since, zone), midnight(until, zone)
    times = [start + n * QUARTER for n in range((end - start) // QUARTER)]
    loads = [kw(t.astimezone(ZoneInfo(zone))) if callable(kw) else kw for t in times]
    rows = [
        {
            "device": device,
            "time": time,
            "interval_seconds": 900,
            "interval_imported_kwh": max(load, 0) / 4,
            "interval_exported_kwh": max(-load, 0) / 4,
        }
        for time, load in zip(times, loads, strict=True)
    ]
    for first in range(0, len(rows), 5000):
        assert ingest(db, rows[first : first + 5000])[2] == 0


def _of(db, view, columns, month, device):
    query = f"""
        select {columns} from metering.{view} where month = %s and device is not distinct from %s
    """
    return db.dicts(query, date.fromisoformat(f"{month}-01"), device)


def bill(db, month, device="m"):
    (found,) = _of(db, "bills", "*", month, device)
    return found


def lines(db, month, device="m", columns="concat_ws('/', charge, rate, block), quantity, amount"):
    """Each line of a month's bill, as one text."""
    found = _of(db, "bill_lines", f"concat_ws(' ', {columns}) as line", month, device)
    return [row["line"] for row in found]


def doubts(db, month, device="m"):
    found = _of(db, "bill_doubts", "kind, meter, since, until, kwh", month, device)
    return [tuple(row.values()) for row in found]
