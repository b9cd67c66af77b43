"""Bills, against sums that can be done on paper."""

from datetime import date, timedelta
from decimal import Decimal

import psycopg
import pytest

from tests.metering.support import HOUR, add_meter, compress, correct, ingest, series
from tests.metering.tariffs import (
    QUARTER,
    assign,
    bill,
    demand,
    doubts,
    draw,
    energy,
    fixed,
    lines,
    midnight,
    rate,
    set_prices,
    set_tariff,
    terms,
)

BLOCKS = [{"up_to": 300, "price": 0.1}, {"price": 0.2}]
REST = rate("rest", 0.1)


def billed(db, stated, zone="UTC", device="m", **options):
    add_meter(db, device, zone)
    set_tariff(db, stated, device)
    assign(db, device, device=device, **options)


def test_every_kind_of_charge(db):
    peak = rate("peak", 0.3, days="mon-fri", hours="08:00-09:00, 17:15-18:00")
    stated = terms(
        energy(peak, REST),
        energy(name="Network", blocks=BLOCKS),
        demand(price=10),
        fixed(0.333, "day"),
        {"name": "VAT", "kind": "tax", "percent": 21},
        energy(name="Solar", kind="export_credit", price=0.05),
        holidays=["2024-04-01"],
    )
    billed(db, stated, "Asia/Kathmandu")
    draw(db, "2024-04-01", "2024-05-01", lambda t: -2 if t.hour == 12 else 4, zone="Asia/Kathmandu")
    assert lines(db, "2024-04") == [
        "Energy/peak 147 44.10",  # 21 working days of 7 quarter-hours
        "Energy/rest 2613 261.30",
        "Network/1 300 30.00",
        "Network/2 2460 492.00",
        "Demand 4 40.00",
        "Service 30 9.99",
        "VAT 877.39 184.25",
        "Solar 60 -3.00",
    ]
    found = bill(db, "2024-04")
    assert (found["amount"], found["currency"]) == (Decimal("1058.64"), "EUR")
    assert (found["kwh_imported"], found["kwh_exported"], found["doubts"]) == (2760, 60, [])
    assert (found["is_complete"], found["is_open"], found["interpolated"]) == (True, False, False)
    compress(db)
    db.execute("set timezone = 'Pacific/Apia'; set datestyle = 'ISO, DMY'")
    assert bill(db, "2024-04") == found


@pytest.mark.parametrize(
    ("zone", "day", "hours", "at_night", "in_all"),
    [
        ("Europe/Brussels", "2024-03-31", "02:00-03:00", 0, 23),
        ("Europe/Brussels", "2024-10-27", "02:00-03:00", 2, 25),
        ("Australia/Lord_Howe", "2024-04-07", "01:00-02:00", 1.5, 24.5),
        ("America/Santiago", "2024-04-06", "23:00-00:00", 2, 25),
    ],
)
def test_hours_are_those_of_the_sites_clock(db, zone, day, hours, at_night, in_all):
    first = date.fromisoformat(day)
    before, after, later = (str(first + timedelta(days=n)) for n in (-1, 1, 2))
    billed(db, terms(energy(rate("night", 1, hours=hours), REST)), zone, since=day, until=after)
    draw(db, before, later, 1, zone=zone)
    found = bill(db, day[:7])
    kwh = {line["rate"]: line["quantity"] for line in found["lines"]}
    assert (kwh.get("night", 0), found["kwh_imported"], found["doubts"]) == (at_night, in_all, [])


def test_late_billing_days_leave_out_no_day_and_repeat_none(db):
    starts = {29: "01-29 02-28 03-29 04-29", 30: "01-30 02-28 03-30 04-30"}
    starts[31] = "01-31 02-28 03-31 04-30"
    for day, expected in starts.items():
        billed(db, terms(fixed(10)), device=f"m{day}", billing_day=day, until="2024-04-01")
        draw(db, "2023-02-01", "2023-02-02", device=f"m{day}")
        query = (
            "select first_day, last_day, amount from metering.bills where device = %s order by 1"
        )
        firsts, lasts, amounts = zip(*db.rows(query, f"m{day}"), strict=True)
        assert [f"{first:%m-%d}" for first in firsts[:4]] == expected.split()
        assert date(2024, 2, 29) in firsts
        assert [last + timedelta(days=1) for last in lasts] == [*firsts[1:], date(2024, 4, 1)]
        assert set(amounts[:-1]) == {10}


def test_a_tariff_that_changes_within_a_bill(db):
    def stated(times):
        blocks = [block | {"price": block["price"] * times} for block in BLOCKS]
        return terms(energy(blocks=blocks), demand(price=9 * times), fixed(30 * times))

    billed(db, stated(1))
    draw(db, "2024-04-01", "2024-05-01", lambda t: 4 if t.day <= 10 else 0.5)
    whole = bill(db, "2024-04")["amount"]
    set_tariff(db, stated(1), "m", "2024-04-11")
    assert bill(db, "2024-04")["amount"] == whole == 276
    set_tariff(db, stated(2), "m", "2024-04-11")
    assert lines(db, "2024-04", columns="last_day, quantity, share, amount") == [
        *("2024-04-10 240 1 24.00", "2024-04-10 720 1 144.00"),
        *("2024-04-10 4 0.333333 12.00", "2024-04-10 1 0.333333 10.00"),
        *("2024-04-30 60 1 12.00", "2024-04-30 180 1 72.00"),
        *("2024-04-30 4 0.666667 48.00", "2024-04-30 1 0.666667 40.00"),
    ]


def test_a_new_billing_day_or_currency_cuts_a_bill_short(db):
    billed(db, terms(energy(blocks=BLOCKS), fixed(30)))
    set_tariff(db, terms(fixed(1000), currency="JPY"), "m", "2024-04-21")
    assign(db, "m", device="m", since="2024-04-11", billing_day=11, until="2024-05-11")
    draw(db, "2024-04-01", "2024-05-11", 1)
    assert db.rows(
        "select first_day::text, currency, amount::text from metering.bills order by 1"
    ) == [
        ("2024-04-01", "EUR", "48.00"),  # A third of the block and of the fixed charge
        ("2024-04-11", "EUR", "48.00"),
        ("2024-04-21", "JPY", "667"),
    ]
    costs = "select currency, amount, bills from metering.tenant_costs order by 1"
    assert db.rows(costs) == [("EUR", 96, 2), ("JPY", 667, 1)]


def test_seasons_that_meet_within_a_bill(db):
    stated = terms(
        energy(rate("summer", blocks=BLOCKS, season="apr 21-sep"), REST, blocks_count="own"),
        demand(rate("summer", 30, season="apr 21-sep"), rate("winter", 3, season="oct-apr 20")),
    )
    billed(db, stated)
    draw(db, "2024-04-01", "2024-05-01", lambda t: 2 if t.day <= 20 else 1)
    assert lines(db, "2024-04") == [
        *("Energy/summer/1 100 10.00", "Energy/summer/2 140 28.00", "Energy/rest 960 96.00"),
        *("Demand/summer 1 10.00", "Demand/winter 2 4.00"),
    ]


def test_dynamic_prices_and_a_hole_in_them(db):
    start = midnight("2024-04-01", "Europe/Brussels")
    prices = [{"time": start + n * HOUR, "price": -50 if n == 3 else 100} for n in range(24)]
    set_prices(db, prices[:-2], per="MWh")
    stated = terms(energy(series="spot", factor=1.1, plus=0.01))
    billed(db, stated, "Europe/Brussels", since="2024-04-01", until="2024-04-02")
    draw(db, "2024-04-01", "2024-04-02", 10, zone="Europe/Brussels")
    assert lines(db, "2024-04") == ["Energy 220 24.75", "Energy 20"]
    assert doubts(db, "2024-04") == [("unpriced", None, start + 22 * HOUR, start + 24 * HOUR, None)]
    assert not bill(db, "2024-04")["is_complete"]
    set_prices(db, prices[-2:], per="MWh")
    assert lines(db, "2024-04") == ["Energy 240 27.15"]
    assert bill(db, "2024-04")["is_complete"]


def test_late_rows_and_corrections_change_cost_and_doubts(db):
    start = midnight("2024-04-01")
    stated = terms(energy(rate("early", 1, hours="00:00-02:00"), rate("rest", 0)), demand(price=30))
    billed(db, stated, since="2024-04-01", until="2024-04-02")
    # 8 kWh fall in the first quarter-hour, and the meter is then silent until 04:00.
    rows = series([100] + [108] * 16 + list(range(109, 189)), start=start)
    ingest(db, rows[:1] + rows[16:-4])
    assert lines(db, "2024-04", columns="amount, interpolated") == ["4.00 t", "0.00 t", "4.00 f"]
    assert doubts(db, "2024-04") == [
        ("interpolated", "m", start, start + 4 * HOUR, 8),
        ("missing", "m", start + 23 * HOUR, start + 24 * HOUR, None),
    ]
    ingest(db, rows)
    assert (bill(db, "2024-04")["amount"], doubts(db, "2024-04")) == (8 + 32, [])

    ingest(db, series([0], start=start + 10 * HOUR + QUARTER / 3))
    found = bill(db, "2024-04")
    assert (found["amount"], found["has_anomaly"]) == (40, True)
    ((kind, meter, since, until, _),) = doubts(db, "2024-04")
    assert (kind, meter, since) == ("anomaly", "m", start + 10 * HOUR)
    assert until <= since + HOUR

    correction = correct(db, "scale", factor=2)
    assert bill(db, "2024-04")["amount"] == 80
    db.execute("select metering.undo_correction('default', %s, 'a slip')", correction)
    assert bill(db, "2024-04") == found


def test_a_bill_says_when_its_holidays_have_run_out(db):
    stated = terms(energy(price=1), holidays="2023-04-07")
    billed(db, stated, since="2023-12-31", until="2024-01-02", billing_day=15)
    draw(db, "2023-12-31", "2024-01-02")
    lapse = ("holidays_lapsed", None, midnight("2024-01-01"), midnight("2024-01-02"), None)
    assert doubts(db, "2023-12") == [lapse]


def test_a_site_pays_once_for_each_kwh_and_for_the_peak_of_the_sum(db):
    for device in ("a", "b", "sub", "own"):
        add_meter(db, device)
    db.execute("select metering.update_device('default', 'sub', parent => 'a')")
    draw(db, "2024-04-01", "2024-04-03", lambda t: 10 if t.hour == 8 else 1, "a")
    draw(db, "2024-04-01", "2024-04-03", lambda t: 7 if t.hour == 9 else 2, "b")
    draw(db, "2024-04-01", "2024-04-03", 1, "sub")
    draw(db, "2024-04-01", "2024-04-03", 1, "own")
    set_tariff(db, terms(energy(price=1), demand(price=30)))
    assign(db, site="UTC", since="2024-04-01", until="2024-04-03")
    assign(db, device="own", since="2024-04-02", until="2024-04-03")
    assign(db, device="sub", since="2024-04-01", until="2024-04-03")
    assert lines(db, "2024-04", None) == ["Energy 196 196.00", "Demand 13 26.00"]
    assert [bill(db, "2024-04", device)["amount"] for device in ("own", "sub")] == [25, 50]
    assert db.rows("select amount, bills from metering.tenant_costs") == [(222 + 25, 2)]


def test_a_meter_that_moves_is_billed_where_it_was(db):
    add_meter(db)
    db.execute("select metering.add_site('default', 'New')")
    draw(db, "2024-04-01", "2024-04-04", 1)
    db.execute(
        "select metering.update_device('default', 'm', site => 'New', since => '2024-04-02')"
    )
    set_tariff(db, terms(energy(price=1)))
    for site in ("UTC", "New"):
        assign(db, site=site, until="2024-04-04")
    assert db.rows("select site, amount from metering.bills order by 1") == [
        ("New", 48),
        ("UTC", 24),
    ]


def test_an_analyst_reads_only_the_bills_of_granted_tenants(db, login):
    db.execute("select core.create_tenant('other')")
    billed(db, terms(fixed(1)))
    assert login("waypost_analyst", "default").column("select amount from metering.bills") == [1]
    stranger = login("waypost_analyst", "other")
    assert stranger.rows("select * from metering.bill_lines") == []
    with pytest.raises(psycopg.Error, match="not granted"):
        stranger.rows("select * from metering._visible_bill_periods('default')")
