"""A meter file sent from a browser."""

from playwright.sync_api import expect

FILE = {
    "name": "click.py",
    "mimeType": "text/csv",
    "buffer": b"from,<b>usage\n2024-01-15 10:00,500\n2024-01-15 11:00,250\n",
}


def test_a_file_is_asked_about_and_then_imported_with_a_profile(db, page, link_for):
    db.execute("select metering.add_site('default', 's', 'UTC')")
    db.execute("select metering.add_device('default', 's', 'm')")
    db.execute("select metering.save_import_profile('default', 'grid', '{--unit=Wh}')")
    page.goto(link_for())
    page.goto("/console/energy/imports/upload")
    page.set_input_files("[name=file]", FILE)
    page.fill("[name=device]", "m")
    page.click("[value=check]")
    expect(page.locator("[data-problem]")).to_contain_text("'<b>usage' has no unit", timeout=60_000)
    page.select_option("[name=profile]", "grid")
    page.click("[value=import]")
    expect(page.locator("pre")).to_contain_text("m: 0.750 kWh imported", timeout=60_000)
    assert db.value("select sum(kwh_imported) from metering.daily") == 0.75
    assert db.row("select name, author from metering.imports") == ("click.py", "admin")
