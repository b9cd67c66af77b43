"""The part of a release's frozen data that the first release could not store."""

import json

from tests.release.scene import HOUR, MINUTE, ago, epc, ingest
from tests.shipments.site import Site

MAPPING = {
    "kind": "meters",
    "rules": [
        {"field": "time", "path": "$.sent"},
        {"field": "active_power_kw", "path": "$.phases[*].w", "unit": "W", "combine": "sum"},
    ],
}
TARIFF = {
    "currency": "EUR",
    "holidays": ["jan 1"],
    "charges": [
        {
            "name": "Energy",
            "kind": "energy",
            "rates": [
                {"name": "peak", "days": "mon-fri", "hours": "07:00-22:00", "price": 0.28},
                {"name": "off-peak", "price": 0.19},
            ],
        },
        {"name": "Capacity", "kind": "demand", "price": 4.5},
        {"name": "VAT", "kind": "tax", "percent": 21},
    ],
}


def write(db):
    _operations(db)
    _meters(db)
    _imports(db)
    _tariffs(db)
    _tracking(db)
    db.drain()
    db.execute("select alert.evaluate('default')")
    db.execute("""
        select alert.acknowledge(tenant, alert_id, 'a bad gateway')
        from alert.alerts where kind = 'anomaly'
    """)


def _operations(db):
    """The channel and the webhook belong to a tenant in which nothing happens to be sent."""
    db.execute("""
        select core.create_tenant('idle');
        select feed.start('default'), feed.start('idle');
        select feed.add_webhook('idle', 'warehouse', 'http://127.0.0.1:9/', '{load}');
        select alert.set_channel('idle', 'chat', 'json://127.0.0.1:9', 'critical');
        select alert.set_rule('depot', 'silent_meter', enabled => false);
        select alert.silence('default', '1 hour', 'maintenance', rule => 'silent_reader');
        select console.add_operator('depot-clerk', 'viewer', tenants => '{depot}');
        select beacon.define_lock_profile('default', 'calm', '{"steady_margin_db": 6}', 'adaptive');
    """)
    db.execute("select core.set_mapping('default', 'gateway', %s)", MAPPING)
    db.execute("select core.add_route('default', 'gateway/+', 'meters', mapping => 'gateway')")


def _meters(db):
    db.execute("""
        select metering.add_site('default', name) from unnest('{Mill,Store}'::text[]) name;
        select metering.add_device('default', 'Mill', device)
        from unnest('{grid,press,live,mapped,imported,mistake}'::text[]) device;
        select metering.update_device('default', 'grid', register => 'net', role => 'grid');
        select metering.update_device(
            'default', 'press', parent => 'grid', multiplier => 2, max_power_kw => 50
        );
    """)
    net = [{"energy_imported_kwh": kwh} for kwh in (500, 520, 540, 535, 560, 580, 600, 620)]
    ingest(db, "grid", ago(13), HOUR, net)
    # A spike, a span in the wrong unit, and a new meter.
    press = [{"energy_imported_kwh": kwh} for kwh in (10, 12, 65535, 16, 18000, 20, 1, 3)]
    ingest(db, "press", ago(13), HOUR, press)
    correct = "select metering.correct('default', %s, 'checked', 'press', %s, %s, %s)"
    db.execute(correct, "scale", ago(13, 4), ago(13, 5), 0.001)
    db.execute(correct, "replace_meter", ago(13, 6), None, None)
    undone = db.value(correct, "exclude", ago(13), ago(12), None)
    db.execute("select metering.undo_correction('default', %s, 'the wrong meter')", undone)

    # Rows that come one by one, and so end in an open hour.
    for n in range(20):
        row = {"energy_imported_kwh": 70 + n / 8, "active_power_kw": 7.5}
        ingest(db, "live", ago(1, 0, n), MINUTE, [row])
    for days in (4, 2):
        message = json.dumps({"sent": ago(days).isoformat(), "phases": [{"w": 400}, {"w": 700}]})
        db.execute(
            "select core.ingest_payload('default', 'meters', 'mapped', %s::text, 'gateway')",
            message,
        )
    db.execute("""
        select metering.update_device(
            'default', 'mapped', 'Store', since => '2025-04-07', reason => 'it was moved'
        );
        select metering.remove_device('default', 'mistake', 'it was never installed');
    """)


def _imports(db):
    """A file, another in its place, and a third that is taken back."""
    for kwh, replaces in ((1, False), (2, True), (9, True)):
        rows = [
            {
                "device": "imported",
                "time": ago(11, n).isoformat(),
                "interval_imported_kwh": kwh,
                "interval_seconds": 3600,
            }
            for n in range(6)
        ]
        number = db.value("select metering._open_import('default', 'mill.csv', %s)", replaces)
        db.execute("select metering._import_rows('default', %s, %s)", json.dumps(rows), number)
        db.execute("select metering._close_import('default', %s)", number)
    db.execute("select metering.undo_import('default', %s, 'the wrong file')", number)
    db.execute("select metering.save_import_profile('default', 'mill', '{--unit=kWh}')")


def _tariffs(db):
    prices = [{"time": ago(13, n), "price": 90 + n} for n in range(8)]
    db.execute("select metering.set_prices('default', 'spot', 'EUR', 'MWh', %s, 60)", prices)
    db.execute("select metering.set_tariff('default', 'Business', '2025-01-01', %s)", TARIFF)
    db.execute("""
        select metering.assign_tariff(
            'default', 'Business', 'Mill', since => '2025-03-01', until => '2025-04-01'
        )
    """)


def _tracking(db):
    site = Site(db)
    site.read("wash", ago(8), epc(21), epc(23))
    site.read("in", ago(7), epc(22), epc(23))
    site.call("tracking.describe_asset", epc(21), "Basket 21", "basket")
    site.correct("retag", epc=epc(21), new_epc=epc(22))
    site.correct("ignore_reads", epc=epc(23), since=ago(7, -1), until=ago(7, 1))
    site.call("tracking.set_clock_offset", "wash", 5 * MINUTE, ago(8, -1), ago(8, 1))
