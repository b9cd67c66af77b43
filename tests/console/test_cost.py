"""From no tariff to a bill, in Chromium."""

import json

from playwright.sync_api import expect

from tests.console.test_browser import dialog, follow, press, says
from tests.metering.support import add_meter
from tests.metering.tariffs import draw, energy, terms


def test_a_tariff_is_stated_assigned_and_billed(db, page, link_for):
    for device in ("m", "oven"):
        add_meter(db, device)
    draw(db, "2024-04-01", "2024-04-02", lambda t: 8 if t.hour == 9 else 2)
    draw(db, "2024-04-01", "2024-04-02", 1, "oven")
    page.goto(link_for())

    page.goto("/console/energy/demand?month=2024-04-01")
    says(page, "9.00 kW")
    press(page, "Place a meter")
    page.locator("[name=device]").select_option("oven")
    page.locator("[name=parent]").select_option("m")
    press(page.get_by_role("dialog"), "Save")
    says(page, "Placed oven")
    page.goto("/console/energy/demand?month=2024-04-01")
    says(page, "8.00 kW")
    expect(page.get_by_role("row", name="Not sub-metered")).to_contain_text("30.0")

    follow(page, "Rates")
    prices = {"price": "0.1", "peak_price": "0.5", "peak_hours": "9-10", "demand": "30"}
    dialog(page, "Add a tariff", "Add", tariff="T", since="2024-04-01", currency="eur", **prices)
    says(page, "on the 24-hour clock")
    page.get_by_label("Peak hours").fill("09:00-10:00")
    press(page.get_by_role("dialog"), "Add")
    says(page, "All other times")
    dialog(page, "Assign a tariff", "Assign", since="2024-04-01", until="2024-04-02")
    says(page, "Assigned T")

    page.goto("/console/energy/bills?month=2024-04-01")
    follow(page, "UTC")
    expect(page.get_by_role("row", name="Total")).to_contain_text("16.60")
    says(page, "Highest quarter-hour: Mon 01 Apr, 09:00")

    follow(page, "Rates")
    stated = json.dumps(terms(energy(price=1)))
    dialog(page, "Change the terms", "Save", since="2024-04-01", terms=stated)
    says(page, "1 per kWh")
    assert db.value("select amount from metering.bills") == 54
    dialog(page, "Unassign", "Unassign")
    says(page, "No tariff is assigned")
    dialog(page, "Remove", "Remove")
    says(page, "No tariffs yet")
