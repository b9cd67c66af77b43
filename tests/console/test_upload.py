"""Files and mappings, previewed in a browser before they are stored."""

from playwright.sync_api import expect

from tests.console.test_browser import press, says
from tests.metering.support import add_meter

READINGS = b"from,<b>usage\n2024-01-15 10:00,500\n2024-01-15 11:00,250\n"
LOADS = b"Load,Ship time,Destination,OBLPN\nL1,2026-03-02 09:00,Harbour,S1\n"


def choose(page, name, content):
    page.set_input_files("[name=file]", {"name": name, "mimeType": "text/csv", "buffer": content})


def test_files_and_a_mapping_are_previewed_and_then_stored(db, page, link_for):
    add_meter(db)
    page.goto(link_for())
    page.goto("/console/energy/imports/upload")
    choose(page, "click.py", READINGS)
    page.fill("[name=device]", "m")
    press(page, "Preview")
    expect(page.locator("[data-problem]")).to_contain_text("'<b>usage' has no unit")
    page.get_by_text("More options", exact=True).click()
    page.fill("[name=unit]", "Wh")
    press(page, "Preview")
    says(page, "m: 0.750 kWh imported")
    assert db.rows("select from metering.measurements") == []
    page.fill("[name=save_profile]", "grid")
    press(page, "Import")
    says(page, "This is import")
    assert db.value("select sum(kwh_imported) from metering.daily") == 0.75
    assert db.row("select name, author from metering.imports") == ("click.py", "admin")
    saved = "select actor from core.audit_trail where action = 'metering.save_import_profile'"
    assert db.column(saved) == ["admin"]

    page.goto("/console/tracking/manifests/upload")
    choose(page, "loads.csv", LOADS)
    page.fill("[name=time_zone]", "Europe/Berlin")
    press(page, "Preview")
    expect(page.get_by_role("row", name="Harbour")).to_contain_text("2026-03-02T08:00:00+00:00")
    assert db.rows("select from iot.files") == []
    press(page, "Import")
    expect(page.get_by_role("heading", name="Imported", exact=True)).to_be_visible()
    assert db.rows("select name, accepted from iot.files") == [("loads.csv", 1)]

    page.goto("/console/messages/mappings/mapping")
    page.fill("[name=name]", "mine")
    page.fill("[name=payload]", '{"time": 1772439330, "watts": 1500}')
    press(page, "Try it out")
    expect(page.locator("[data-result] tbody")).to_contain_text("1.5")
    own = "select mapping from core.mappings where not is_shipped"
    assert db.column(own) == []
    press(page, "Save")
    says(page, "Saved mine")
    assert db.column(own) == ["mine"]
