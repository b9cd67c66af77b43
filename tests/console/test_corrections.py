"""Anomalies and corrections, in a browser."""

import json

from playwright.sync_api import expect

from tests.metering.support import DAY, HOUR, START, add_meter, ingest, series

RANGE = {"since": "2024-03-04", "until": "2024-03-05"}


def confirm(page, button, reason):
    page.get_by_role("button", name=button).first.click()
    dialog = page.locator(".dialog:popover-open")
    dialog.get_by_label("Reason").fill(reason)
    dialog.get_by_role("button", name=button).click()


def test_an_operator_settles_anomalies_and_a_conflict_and_undoes_one(db, page, link_for):
    add_meter(db, max_power_kw=50)
    ingest(db, series([1, 2, 7000, 7001]) + series([1e6], "active_power_kw", start=START - HOUR))
    ingest(db, series([7003], start=START + 3 * HOUR / 4))
    page.goto(link_for())
    page.goto("/console/energy/meters/meter?device=m&since=2024-03-04&until=2024-03-04")
    page.get_by_role("link", name="See the anomalies").click()
    confirm(page, "New meter", "swapped")
    expect(page.locator("tbody tr")).to_have_count(1)
    confirm(page, "Exclude", "a Modbus error")
    expect(page.get_by_text("No anomalies")).to_be_visible()
    page.get_by_role("link", name="Conflicts").click()
    confirm(page, "Take other", "read on site")
    expect(page.get_by_text("Other taken")).to_be_visible()
    assert db.value("select sum(kwh_imported) from metering.daily") == 4
    page.get_by_role("link", name="Corrections").click()
    confirm(page, "Undo", "misread")
    expect(page.get_by_text("admin: misread")).to_be_visible()
    assert db.value("select sum(kwh_imported) from metering.daily") == 2
    assert db.rows("select action, author from metering.corrections order by correction_id") == [
        (action, "admin") for action in ("replace_meter", "exclude", "take_other")
    ]


def test_an_operator_takes_an_import_back(db, console):
    add_meter(db)
    number = db.value("select metering._open_import('default', 'wrong.csv')")
    rows = json.dumps(series([1, 2]), default=str)
    db.execute("select metering._import_rows('default', %s, %s)", rows, number)
    admin = console()
    said = admin.did("/energy/imports", "/energy/imports/undo", reason="another meter's")
    assert "admin: another meter's" in said
    assert db.rows("select from metering.measurements") == []


def test_a_moved_meters_days_stay_with_each_site(db, console):
    add_meter(db)
    db.execute("select metering.add_site('default', 'New')")
    ingest(db, series([1, 10], "interval_imported_kwh", DAY, interval_seconds=900))
    db.execute("select metering.update_device('default', 'm', 'New', since => '2024-03-05')")
    viewer = console("viewer")

    def kwh(path, **query):
        return sum(float(row["kwh_imported"] or 0) for row in viewer.export(path, **query))

    for days in (RANGE, RANGE | {"until": "2024-04-01"}):
        assert [kwh("/energy/site", name=name, **days) for name in ("UTC", "New")] == [1, 10]
        assert kwh("/energy/meters/meter", device="m", **days) == 11
