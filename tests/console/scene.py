"""Something for every page to show, with markup and a formula in every name that allows it."""

import json
import math
import re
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


def fill_site(db, tenant="default", named=named):
    if tenant == "default":
        db.execute("select console.set_brand(%s, '#0f766e')", f"{MARKUP} brand")
        db.execute("select console.add_operator(%s, 'viewer')", named("operator"))
    db.execute("select core.create_tenant(%s)", tenant)
    site = Site(db, tenant)
    for part in (_tracking, _beacons, _energy, _messages):
        part(site, named)
    _tariff(db, tenant, named)
    _common(db, tenant, named)


def _tracking(site, named):
    then = datetime.now(UTC) - timedelta(days=3)
    site.call("tracking.map_device", named("reader"), named("place"))
    site.call("tracking.set_location_role", named("void"), None)
    site.read(named("reader"), then - timedelta(hours=1), BASKET)
    loads = lines(named("load"), then, "A1", "A2", destination=named("shop"))
    site.manifest(loads + lines("NEXT", then + timedelta(days=4), "B1"), name=named("manifest"))
    epcs = [f"{n:024X}" for n in (1, 2, 3)]
    site.pack("A1", then - timedelta(minutes=30), *epcs)
    site.label(named("label"), then - timedelta(minutes=20), named("image"))
    site.read("out", then, *epcs)
    site.read("in", then + timedelta(days=1), epcs[2])
    site.read(named("stray"), then, f"{9:024X}")
    site.call("iot.ingest_tag_reads", "wash", [{"epc": named("tag"), "time": then}])
    site.call("tracking.set_clock_offset", named("stray"), "1 second", None, None, named("drift"))


def _beacons(site, named):
    site.call("console._add_business", 7, named("cafe"))
    site.call("beacon.add_service_point", 7, 1, named("table"))
    site.call("beacon.add_hardware", MAC, named("model"))
    site.call("beacon.move_hardware", MAC, 7, 1)


def _energy(site, named):
    db, tenant, meter = site.db, site.tenant, named("meter")
    for name in (named("site"), named("wing")):
        site.call("metering.add_site", name, "Europe/Berlin")
    for device in (meter, named("mute")):
        site.call("metering.add_device", named("site"), device)
    rows = readings(meter, 72)
    del rows[100:120]
    for row in rows[50:]:
        row["energy_imported_kwh"] -= 900
    other = rows[5] | {"active_power_kw": 99, "source": named("source")}
    late = {"device": meter, "time": datetime.now(UTC) - timedelta(hours=2), "active_power_kw": 4e9}
    for batch in (rows, [other, late, rows[0] | {"device": named("new")}]):
        db.execute("select metering.ingest(%s, %s)", tenant, batch)
    scale = "select metering.correct(%s, 'scale', %s, %s, factor => %s, author => %s)"
    for factor in (2, 3):
        db.execute(scale, tenant, named("reason"), meter, factor, named("author"))
    site.call("metering.undo_correction", 1, named("second thought"))
    site.call("metering._open_import", named("file"))
    site.call("metering.save_import_profile", named("profile"), "{--unit=Wh}")
    db.execute("select metering.update_device(%s, %s, parent => %s)", tenant, named("mute"), meter)


def _messages(site, named):
    rules = [{"field": "active_power_kw", "path": "$.w", "unit": "W"}]
    mapping = {"kind": "meters", "description": named("mapping"), "rules": rules}
    site.call("core.set_mapping", "own", mapping)
    site.call("core.add_route", f"{site.tenant}/+", "meters", named("{1}"), "own")
    payload = json.dumps({"unknown": named("payload")}).encode()
    site.call("core.ingest_payload", "meters", named("meter"), payload)


def _tariff(db, tenant, named):
    prices = [{"time": "2026-01-01T00:00Z", "price": 1}]
    query = "select metering.set_prices(%s, %s, 'EUR', 'kWh', %s, 60)"
    db.execute(query, tenant, named("series"), prices)
    rates = rate(named("rate"), series=named("series"), hours="08:00-09:00"), rate("rest", 0.2)
    stated = terms(energy(*rates, name=named("charge")), demand(price=3), description=named("note"))
    set_tariff(db, stated, named("tariff"), tenant=tenant)
    assign(db, named("tariff"), tenant, site=named("site"))


def _common(db, tenant, named):
    db.execute("select core.issue_token(%s, 'read', %s)", tenant, named("token"))
    db.drain()
    rule = "select alert.set_rule(%s, %s, 'dead_letters', threshold => 0)"
    db.execute(rule, tenant, named("rule"))
    db.execute("select alert.silence(%s, '1 day', %s, rule => 'anomaly')", tenant, named("hush"))
    db.execute("select alert.evaluate(%s)", tenant)
    db.execute("select alert.set_channel(%s, %s, 'json://127.0.0.1:9')", tenant, named("channel"))
    origin = re.sub(r"[^A-Za-z-]", "", named("hook"))
    db.execute("select feed.add_webhook(%s, 'hook', %s)", tenant, f"https://{origin}.invalid/in")


def push(db, token, kind, rows):
    query = "select status from fleet.ingest(%s, %s, %s)"
    return db.value(query, token, kind, json.dumps(rows).encode())


def fill_hub(db, code="ACME", named=named):
    """Returns the customer's token."""
    token = db.value("select fleet.register_customer(%s, %s)", code, named("customer"))
    if code == "ACME":
        db.value("select fleet.register_customer('NEW', %s)", named("newcomer"))
        db.execute("select fleet.disable_customer('NEW')")
    site, meter = str(uuid.uuid4()), str(uuid.uuid4())
    assert push(db, token, "sites", [{"Id": site, "Name": named("site")}]) == 200
    device = {"Id": meter, "SiteId": site, "Name": named("meter"), "ExternalId": named("meter")}
    assert push(db, token, "devices", [device]) == 200
    rows = [row | {"DeviceId": row.pop("device")} for row in readings(meter, 48)]
    assert push(db, token, "measurements", [*rows, rows[0] | {"DeviceId": site}]) == 200
    _tariff(db, code, named)
    assert push(db, token, named("type"), []) == 400
    assert push(db, "0" * 64, "sites", []) == 401
    letter = (
        "select core._reject('metering.rows', core._tenant_id(%s), array[%s::jsonb], array[%s])"
    )
    db.execute(letter, code, {"row": named("row")}, named("fault"))
    _common(db, code, named)
    return token


def fill(db, mode, *tenant_and_names):
    (fill_site if mode == "site" else fill_hub)(db, *tenant_and_names)
