"""Something for every page to show, with markup and a formula in every name that allows it."""

import json
import math
import uuid
from datetime import UTC, datetime, timedelta

from tests.metering.tariffs import assign, demand, energy, rate, set_tariff, terms
from tests.shipments.site import Site, lines

MARKUP = "=1+1 <i id=injected>\"'&/?#%"
BASKET = f"{1:024X}"
MAC = "AA:BB:CC:00:00:01"


def named(what):
    return f"{MARKUP} {what}"


def readings(device, hours, step=timedelta(minutes=15)):
    """A meter's last hours, ending a minute ago."""
    count = timedelta(hours=hours) // step
    start = datetime.now(UTC) - timedelta(minutes=1) - count * step
    rows, kwh = [], 1000.0
    for n in range(count + 1):
        kw = round(20 + 12 * math.sin(n * step / timedelta(days=1) * math.tau) + n % 5, 1)
        kwh += kw * (step / timedelta(hours=1))
        time = (start + n * step).isoformat()
        rows.append(
            {"device": device, "time": time, "active_power_kw": kw, "energy_imported_kwh": kwh}
        )
    return rows


def fill_site(db):
    db.execute("select console.set_brand(%s, '#0f766e')", named("brand"))
    db.execute("select core.issue_token('default', 'read', %s)", named("token"))
    db.execute("select console.add_operator(%s, 'viewer')", named("operator"))
    _tracking(db)
    _beacons(db)
    _energy(db)
    db.drain()


def _tracking(db):
    site, then = Site(db), datetime.now(UTC) - timedelta(days=3)
    site.call("tracking.map_device", named("reader"), named("place"))
    site.read(named("reader"), then - timedelta(hours=1), BASKET)
    site.manifest(lines(named("load"), then, "A1", "A2", destination=named("shop")), name=MARKUP)
    epcs = [f"{n:024X}" for n in (1, 2, 3)]
    site.pack("A1", then - timedelta(minutes=30), *epcs)
    site.read("out", then, *epcs)
    site.read("in", then + timedelta(days=1), epcs[2])
    site.read(named("stray"), then, f"{9:024X}")
    site.call("iot.ingest_tag_reads", "wash", [{"epc": MARKUP, "time": then}])


def _beacons(db):
    db.execute("select console._add_business('default', 7, %s)", named("cafe"))
    db.execute("select beacon.add_service_point('default', 7, 1, %s)", named("table"))
    db.execute("select beacon.add_hardware('default', %s, %s)", MAC, MARKUP)
    db.execute("select beacon.move_hardware('default', %s, 7, 1)", MAC)


def _energy(db):
    db.execute("select metering.add_site('default', %s, 'Europe/Berlin')", named("site"))
    for device in (named("meter"), named("mute")):
        db.execute("select metering.add_device('default', %s, %s)", named("site"), device)
    rows = readings(named("meter"), 72)
    del rows[100:120]
    db.execute("select metering.ingest('default', %s)", rows)
    other = rows[5] | {"active_power_kw": 99, "source": MARKUP}
    db.execute("select metering.ingest('default', %s)", [other, rows[0] | {"device": named("new")}])
    late = {"device": named("meter"), "time": datetime.now(UTC) - timedelta(hours=2)}
    db.execute("select metering.ingest('default', %s)", [late | {"active_power_kw": 4e9}])
    scale = "select metering.correct('default', 'scale', %s, %s, factor => 2, author => %s)"
    for _ in range(2):
        db.execute(scale, named("reason"), named("meter"), named("author"))
    db.execute("select metering.undo_correction('default', 1, %s)", named("second thought"))
    db.execute("select metering._open_import('default', %s)", named("file"))
    parent = "select metering.update_device('default', %s, parent => %s)"
    db.execute(parent, named("mute"), named("meter"))
    _tariff(db, "default")


def _tariff(db, tenant):
    prices = [{"time": "2026-01-01T00:00Z", "price": 1}]
    query = "select metering.set_prices(%s, %s, 'EUR', 'kWh', %s, 60)"
    db.execute(query, tenant, named("series"), prices)
    rates = rate(named("rate"), series=named("series"), hours="08:00-09:00"), rate("rest", 0.2)
    stated = terms(energy(*rates, name=named("charge")), demand(price=3), description=MARKUP)
    set_tariff(db, stated, named("tariff"), tenant=tenant)
    assign(db, named("tariff"), tenant, site=named("site"))


def push(db, token, kind, rows):
    query = "select status from fleet.ingest(%s, %s, %s)"
    return db.value(query, token, kind, json.dumps(rows).encode())


def fill_hub(db):
    """Returns the token of the customer ACME."""
    token = db.value("select fleet.register_customer('ACME', %s)", named("customer"))
    db.value("select fleet.register_customer('NEW', 'Not yet pushing')")
    site, meter = str(uuid.uuid4()), str(uuid.uuid4())
    assert push(db, token, "sites", [{"Id": site, "Name": named("site")}]) == 200
    device = {"Id": meter, "SiteId": site, "Name": named("meter"), "ExternalId": named("meter")}
    assert push(db, token, "devices", [device]) == 200
    rows = [row | {"DeviceId": row.pop("device")} for row in readings(meter, 48)]
    assert push(db, token, "measurements", [*rows, rows[0] | {"DeviceId": site}]) == 200
    _tariff(db, "ACME")
    assert push(db, token, MARKUP, []) == 400
    assert push(db, "0" * 64, "sites", []) == 401
    return token
