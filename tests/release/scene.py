"""What a release is made to write: a small site and its hub, stopped with work in hand.

This much was known to the first release. scene_additions.py has what later ones can also store.
"""

from datetime import UTC, datetime, timedelta

from tests.shipments.site import Site, lines

# What the server's clock says meanwhile. By the time of any test, every timeout is long past.
NOW = datetime(2025, 4, 10, 12, tzinfo=UTC)
HOUR, MINUTE, SECOND = timedelta(hours=1), timedelta(minutes=1), timedelta(seconds=1)
# The one meter whose stored total is wrong has a tenant to itself, on the site and on the hub.
WRONG = "wrong-total"
CUSTOMERS = {"default": "BAKERY", "depot": "DEPOT", WRONG: WRONG}
# Brussels's clocks go forward in this one.
NIGHT = datetime(2025, 3, 29, 18, tzinfo=UTC)
LEGACY_UUID = "f7826da6-4fa2-4e98-8024-bc5b71e0893e"


def ago(days, hours=0, minutes=0, seconds=0):
    return NOW - timedelta(days) + hours * HOUR + minutes * MINUTE + seconds * SECOND


def epc(number):
    return f"3074257BF7194E40{number:08X}"


def write(site, hub, push, more):
    """Fills both, with `push(tenant, token)` between them, and returns the secrets they gave."""
    for db in (site, hub):
        _keep_everything(db)
    secrets = {"push": _customers(hub), "api": _access(site)}
    _beacons(site)
    _tracking(site)
    _meters(site)
    _wrong_total(site)
    more(site)
    site.drain()
    for tenant in ("default", WRONG):
        assert push(tenant, secrets["push"][tenant]).returncode == 0
    # This link is open, and all of its history is still to be sent.
    assert push("depot", "mistyped").returncode == 1
    for db in (site, hub):
        db.execute("select metering.compress('7 days')")
        db.drain()
    _leave_pending(site)
    return secrets


def _keep_everything(db):
    for key in (
        "core.dead_letter_retention",
        "iot.event_retention",
        "fleet.event_retention",
        "fleet.abandon_after",
        "alert.retention",
        "feed.retention",
    ):
        db.execute("select core.set_setting(null, %s, '100 years')", key)


def _customers(hub):
    register = "select fleet.register_customer(%s, %s)"
    tokens = {t: hub.value(register, code, f"Customer {code}") for t, code in CUSTOMERS.items()}
    for code in ("PAUSED", "GONE"):
        hub.execute(register, code, code.title())
    hub.execute("""
        select fleet.rotate_token('PAUSED', '1 hour'), fleet.disable_customer('PAUSED');
        select fleet.decommission_customer('GONE', 'the contract ended');
        select fleet.ingest('no token of ours', 'sites', '[]');
    """)
    return tokens


def _access(db):
    db.execute(f"""
        select core.create_tenant('depot'), core.create_tenant('{WRONG}');
        create role frozen_analyst in role waypost_analyst;
        select core.grant_tenant('frozen_analyst', 'depot');
        create schema reports;
        create view reports.energy as select tenant, device, day, kwh_imported from metering.daily;
        create view reports.moves as select tenant, epc, moved_at from tracking.movements;
        grant usage on schema reports to frozen_analyst;
        grant select on reports.energy to frozen_analyst;
        select core.add_route('default', 'tele/+/SENSOR', 'meters');
        select core.add_route('depot', 'dock/+/tags', 'reads', 'dock-{{1}}');
        select core.set_setting('depot', 'tracking.bounce_window', '1 minute');
        select console.add_operator('owner'), console.add_operator('guest', 'viewer');
        select console.set_brand('Bakery', '#884400');
    """)
    tokens = {"revoked": db.token("admin")}
    db.execute("select core.revoke_token('default', token_id) from core.list_tokens('default')")
    return tokens | {scope: db.token(scope) for scope in ("resolve", "ingest", "read", "admin")}


def _beacons(db):
    db.execute(f"""
        select beacon.onboard_businesses('default', '{{7,8,9}}', '{{Café,Canteen,Closed}}');
        select beacon.onboard_service_points('default', 7, '{{1,2,3}}', '{{Bar,Window,Yard}}');
        select beacon.remove_business('default', 9), beacon.remove_service_point('default', 7, 3);
        select beacon.calibrate('default', 7, 2, -2.5);
        select beacon.add_hardware('default', 'AA:BB:CC:00:00:0' || n) from generate_series(1, 4) n;
        select beacon.verify_broadcast(
            'default', 'AA:BB:CC:00:00:01', uuid, major, minor, -60, battery_percent => 80
        ) from beacon.move_hardware('default', 'AA:BB:CC:00:00:01', 7, 1);
        select beacon.move_hardware('default', 'AA:BB:CC:00:00:02', 7, 2);
        select beacon.replace_hardware('default', 'AA:BB:CC:00:00:03', 'AA:BB:CC:00:00:02');
        select beacon.add_legacy_beacon('default', '{LEGACY_UUID}', 8, major => 5);
        select beacon.define_lock_profile('default', 'patient', '{{"switch_hold_ms": 3000}}');
    """)


def _rivals(db, tenant, time, number):
    """A strong read, and a weak one elsewhere a second later. In the first release, that wins."""
    for device, at, rssi in (("wash", time, -40), ("in", time + SECOND, -78)):
        read = {"epc": epc(number), "time": at, "antenna": 1, "rssi": rssi}
        db.execute("select iot.ingest_tag_reads(%s, %s, %s)", tenant, device, [read])


def _tracking(db):
    site = Site(db)
    site.set("tracking.time_zone", "Europe/Brussels")
    site.set("tracking.shipments.retry_delay", "1 hour")
    site.call("tracking.map_device", "wash", "Dryer", 2, -70.0)
    site.read("wash", ago(21), *map(epc, range(1, 9)))
    site.manifest(
        lines("L1", ago(20, 2), "A1", "A2", baskets=2) + lines("L2", ago(19), "B1", baskets=3),
        ago(21),
    )
    site.pack("A1", ago(20), epc(1), epc(2))
    misread = site.pack("A7", ago(20, 0, 10), epc(3), epc(4))
    site.correct("relabel", image=misread, oblpn="A2")
    site.read("out", ago(20, 2), *map(epc, (1, 2, 3, 4)))
    site.read("in", ago(18), epc(1))
    site.correct("write_off", epc=epc(2), effective_at=ago(10))
    undone = site.correct("return_basket", epc=epc(3), effective_at=ago(9))
    site.call("tracking.undo_correction", undone, "it was another basket")
    site.label("UNLISTED", ago(17))
    for minute, device in enumerate(["in", "wash", "in", "wash"]):  # A bounce.
        site.read(device, ago(16, 0, minute), epc(8))
    site.read("unmapped", ago(15), epc(9))
    _rivals(db, "default", ago(14), 7)
    error = {"type": "error", "timestamp": ago(3), "data": {"message": "Antenna Disconnected"}}
    site.call("iot.ingest_tag_reads", "out", error)
    site.call("iot.ingest_tag_reads", "out", [{"epc": "not hex", "time": ago(3)}])
    site.call("iot.ingest_tag_reads", "out", b"\xff not JSON")
    site.read("wash", datetime(2000, 6, 1, tzinfo=UTC), epc(10))
    db.execute("select core.ingest_messages('{no/such/route}', '{hello}')")

    depot = Site(db, "depot")
    depot.read("out", ago(6), epc(1))
    _rivals(db, "depot", ago(5), 1)


def ingest(db, device, start, step, rows, tenant="default"):
    rows = [{"device": device, "time": start + n * step} | row for n, row in enumerate(rows)]
    return db.row("select * from metering.ingest(%s, %s)", tenant, rows)


def _main(first, count):
    """Half-hourly readings with every field, as decimals."""
    return [
        {
            "active_power_kw": 4 + n % 5 / 2,
            "reactive_power_kvar": -0.25 * (n % 3),
            "apparent_power_kva": 100,
            "power_factor": 0.9 + n % 4 / 64,
            "voltage_v": round(229.1 + n % 7 / 10, 1),
            "frequency_hz": 50,
            "energy_imported_kwh": round(1000 + 2.5 * n + n % 3 / 10, 1),
            "energy_exported_kwh": 20 + n // 8 / 4,
            "source": ("modbus", "gateway")[n % 11 == 0],
        }
        for n in range(first, first + count)
    ]


def _meters(db):
    db.execute("""
        select metering.add_site('default', 'Bakery', 'Europe/Brussels', 'Quay 1', 7);
        select metering.add_site('default', 'Shop', 'Asia/Kolkata');
        select metering.add_site('depot', 'Depot');
        select metering.add_device('default', 'Bakery', 'main', 'Main', 'At the gate');
        select metering.add_device('default', 'Bakery', 'oven', wraps_at_kwh => 10000);
        select metering.add_device('default', 'Bakery', 'solar');
        select metering.add_device('default', 'Shop', 'fridge', max_gap => '2 hours');
        select metering.add_device('default', 'Shop', 'spare');
        select metering.update_device('default', 'spare', is_active => false);
        select metering.add_device('depot', 'Depot', 'main');
    """)
    # Cold and evenly spaced; then a conflict with it.
    ingest(db, "main", NIGHT, 30 * MINUTE, _main(0, 64))
    ingest(db, "main", NIGHT + HOUR, HOUR, [{"active_power_kw": 9.75, "source": "resent"}])
    # Cold, at uneven times, with nulls and with values that no divisor gives; it has a gap.
    odd = [{"active_power_kw": (n + 1) / 7, "voltage_v": None if n % 4 else 231} for n in range(24)]
    for n, row in enumerate(odd):
        ingest(db, "fridge", ago(12, 3 * (n > 15), 7 * n, n * n / 8), HOUR, [row])
    # Cold intervals, and hot ones in a run.
    quarters = [
        {
            "interval_imported_kwh": n % 2 / 8,
            "interval_exported_kwh": n / 4,
            "interval_seconds": 900,
        }
        for n in range(20)
    ]
    for days in (9, 2):
        ingest(db, "solar", ago(days, -3), 15 * MINUTE, quarters)
    # Hot single rows, over a wrap.
    wrap = [{"energy_imported_kwh": (9985 + 4 * n) % 10000} for n in range(8)]
    ingest(db, "oven", ago(1), 20 * MINUTE, wrap)
    ingest(db, "main", ago(2), 30 * MINUTE, _main(0, 20), "depot")
    ingest(db, "not-added", ago(1), HOUR, [{"active_power_kw": 1}, {"active_power_kw": 2}])
    ingest(db, "oven", ago(1, 5), HOUR, [{"active_power_kw": "much"}])


def _wrong_total(db):
    """A gateway boots with a zero. The meter used 11 kWh, and the first release counts 48,011."""
    db.execute("select metering.add_site(%s, 'Annex')", WRONG)
    db.execute("select metering.add_device(%s, 'Annex', 'boots-with-zero')", WRONG)
    rows = [{"energy_imported_kwh": kwh} for kwh in (0, *range(48000, 48012))]
    ingest(db, "boots-with-zero", ago(10, -4), 15 * MINUTE, rows, WRONG)


def _leave_pending(db):
    """Entries in the outbox, then messages in every queue and a dead letter due for a retry."""
    ingest(db, "oven", ago(1, 0, 160), 20 * MINUTE, [{"energy_imported_kwh": 17}])
    db.execute("select metering.add_device('default', 'Shop', 'lights')")
    db.drain()
    # Late rows for a day that is cold on both sides.
    ingest(db, "main", NIGHT + 32 * HOUR, 30 * MINUTE, _main(64, 4))
    ingest(db, "lights", ago(0, -3), 5 * MINUTE, [{"active_power_kw": 0.5}] * 18)
    for device, time in (("gantry", ago(19, -1)), ("out", ago(19))):
        reads = [{"epc": epc(n), "time": time} for n in (5, 6)]
        db.execute("select iot.ingest_tag_reads('default', %s, %s)", device, reads)
    label = {"image": "B1-late", "time": ago(19, -1), "oblpn": "B1"}
    db.execute("select iot.ingest_camera_reads('default', 'cam', %s)", label)
    db.execute("select iot.ingest_manifest('default', 'next.csv', %s)", lines("L3", ago(1), "C1"))
    _rivals(db, "default", ago(0, -2), 1)
    db.execute("""
        select core.set_setting('default', 'core.earliest_time', '2000-01-01 00:00Z');
        select core.retry_dead_letters('default', null, array_agg(dead_letter_id))
        from core.dead_letters where payload::text like '%2000-06-01%';
    """)
