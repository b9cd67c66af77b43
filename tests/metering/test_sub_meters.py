"""Parents and roles: each kWh counts once."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.metering.support import DAY, HOUR, START, add_meter, ingest, refusal, series
from tests.support.system import eventually

UPDATE = "select metering.update_device('default', %s, parent => %s)"
TOTALS = "select kwh_imported, kwh_exported, kwh_consumed, kwh_generated from metering.{}"


def meter(db, device, imported, exported=0, **options):
    add_meter(db, device, **options)
    rows = series([100, 100 + imported], step=HOUR / 2, device=device)
    ingest(db, [row | {"energy_exported_kwh": 5 + n * exported} for n, row in enumerate(rows)])


def test_totals_count_only_meters_with_no_parent(db):
    for device, kwh in (("main", 70), ("oven", 40), ("fridge", 20)):
        meter(db, device, kwh)
    assert db.row(TOTALS.format("site_daily")) == (130, 0, 130, 0)
    for device in ("oven", "fridge"):
        db.execute(UPDATE, device, "main")
    meter(db, "fan", 15, parent="oven")
    for period in ("hourly", "daily", "monthly"):
        for scope in ("site", "tenant"):
            assert db.row(TOTALS.format(f"{scope}_{period}")) == (70, 0, 70, 0)
        assert db.rows(
            "select device, kwh_net, kwh_submetered, kwh_unmetered, sub_meters"
            f" from metering.unmetered_{period} order by device"
        ) == [("main", 70, 60, 10, 2), ("oven", 40, 15, 25, 1)]

    db.execute("select metering.remove_device('default', 'oven', 'sold')")
    assert db.value("select parent from metering.devices where device = 'fan'") == "main"
    db.execute(UPDATE, "fan", "")
    assert db.value("select kwh_imported from metering.tenant_daily") == 85


def test_live_power_counts_once(db):
    add_meter(db, "main")
    add_meter(db, "oven", parent="main")
    now = db.value("select now()")
    for device, kw in (("main", 7), ("oven", 4)):
        ingest(db, series([kw], "active_power_kw", start=now, device=device))
    assert db.row("select devices, live_power_kw from metering.tenant_overview") == (2, 7)


GRID = ("grid", 70, 10, {"role": "grid"})


@pytest.mark.parametrize(
    ("meters", "expected"),
    [
        ([GRID, ("pv", 0, 30, {"role": "generation", "parent": "grid"})], (70, 10, 90, 30)),
        ([GRID, ("pv", 0, 30, {"role": "generation"})], (70, 40, 90, 30)),
        ([GRID, ("cells", 8, 5, {"role": "storage", "parent": "grid"})], (70, 10, 57, 0)),
        (
            [
                GRID,
                ("inverter", 0, 25, {"role": "storage", "parent": "grid"}),
                ("pv", 0, 30, {"role": "generation", "parent": "inverter"}),
                ("string", 0, 12, {"role": "generation", "parent": "pv"}),
            ],
            (70, 10, 85, 30),
        ),
        ([("pv", 0, 30, {"role": "generation"})], (0, 30, 0, 30)),
        ([("shop", 9, 0, {"role": "load"}), ("pv", 0, 30, {"role": "generation"})], (9, 30, 9, 30)),
    ],
    ids=["solar", "solar beside", "battery", "nested", "solar farm", "no grid meter"],
)
def test_consumption_and_generation(db, meters, expected):
    for device, imported, exported, options in meters:
        meter(db, device, imported, exported, **options)
    assert db.row(TOTALS.format("site_monthly")) == expected


def test_cycles_strangers_and_unknown_roles_are_refused(db):
    add_meter(db, "a")
    add_meter(db, "b", parent="a")
    add_meter(db, "c", parent="b")
    db.execute("select metering.add_site('default', 'Annex', 'UTC')")
    db.execute("select metering.add_device('default', 'Annex', 'far')")
    for device, parent, state in (
        ("a", "a", "WP409"),
        ("a", "c", "WP409"),
        ("far", "a", "WP409"),
        ("a", "nobody", "WP404"),
    ):
        assert refusal(db, UPDATE, device, parent) == state
    assert refusal(db, "select metering.update_device('default', 'a', role => 'sun')") == "WP400"
    move = "select metering.update_device('default', %s, 'Annex', since => %s, parent => %s)"
    for since in (None, (START + DAY).date()):
        assert refusal(db, move, "a", since, None) == "WP409"
    db.execute(move, "c", (START + DAY).date(), "far")


def test_two_changes_cannot_close_a_cycle_between_them(db, connect):
    add_meter(db, "a")
    add_meter(db, "b")
    first, second = connect(), connect()
    with ThreadPoolExecutor(1) as pool:
        with first.conn.transaction():
            first.execute(UPDATE, "a", "b")
            later = pool.submit(refusal, second, UPDATE, "b", "a")
            eventually(db.has_lock_waits)
        assert later.result() == "WP409"
