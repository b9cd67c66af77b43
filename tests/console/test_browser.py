"""The main flows, in Chromium."""

import threading
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from playwright.sync_api import expect

from tests.console import scene
from tests.console.client import PASSWORD
from tests.console.scene import named

expect.set_options(timeout=30_000)


@pytest.fixture
def admin(page, link_for):
    page.goto(link_for())
    return page


@pytest.fixture
def grafana():
    """A stand-in on loopback, whose page is the address that it was asked for."""

    class Echo(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/plain")
            self.end_headers()
            self.wfile.write(self.path.encode())

    with ThreadingHTTPServer(("127.0.0.1", 0), Echo) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def follow(page, *names):
    for name in names:
        page.get_by_role("link", name=name, exact=True).first.click()
        page.wait_for_load_state()


def press(within, name):
    within.get_by_role("button", name=name, exact=True).first.click()


def dialog(page, opener, submit, **fields):
    press(page, opener)
    box = page.get_by_role("dialog")
    for name, value in fields.items():
        box.locator(f"[name={name}]").fill(value)
    press(box, submit)


def says(page, words):
    expect(page.locator("main")).to_contain_text(words)
    assert page.locator("#injected").count() == 0


def secret(page):
    return page.locator("#secret code").inner_text()


def test_the_first_operator_signs_up_out_and_in_by_keyboard(db, page):
    page.goto(f"/console/enter?token={db.value('select console._issue_first_link()')}")
    page.get_by_label("Name").press_sequentially(named("me"))
    page.keyboard.press("Tab")
    page.keyboard.type(f"{PASSWORD}\n")
    expect(page.locator(".who")).to_contain_text(named("me"))
    page.wait_for_load_state()
    page.keyboard.press("Tab")
    expect(page.get_by_role("link", name="Skip to the content")).to_be_focused()
    press(page, "Sign out")
    page.wait_for_url("**/sign-in")

    page.goto("/console/tracking/baskets")
    page.get_by_label("Name").fill(named("me"))
    page.get_by_label("Password").fill("not the password")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("The name or the password is wrong")
    page.get_by_label("Password").fill(PASSWORD)
    page.keyboard.press("Enter")
    page.wait_for_url("**/console/tracking/baskets")
    page.keyboard.press("/")
    expect(page.get_by_role("searchbox")).to_be_focused()


def test_a_reader_is_mapped_in_one_step_and_its_basket_followed(db, admin):
    scene.fill_site(db)
    follow(admin, "Tracking", "Readers")
    admin.get_by_label(f"Location of {named('stray')}").fill(named("yard"))
    admin.keyboard.press("Enter")
    says(admin, f"{named('stray')} is at {named('yard')}")
    db.drain()
    follow(admin, "Stock", named("yard"), f"{9:024X}")
    says(admin, f"{named('yard')} first seen")

    follow(admin, "Loads", named("load").upper(), scene.BASKET)
    dialog(admin, "Write off", "Write off", reason=named("reason"))
    says(admin, "Recorded as correction")
    made = "select author, reason from tracking.corrections where action = 'write_off'"
    assert db.rows(made) == [("admin", named("reason"))]
    follow(admin, "Corrections")
    # A time is read in the zone that the form shows, which starts as the browser's.
    dialog(admin, "Ignore reads", "Ignore", device="wash", since="2026-01-01T09:00", reason="test")
    says(admin, "1 Jan 2026, 09:00")
    since = "select since from tracking.corrections where action = 'ignore_reads'"
    assert db.value(since) == datetime(2026, 1, 1, tzinfo=UTC)
    dialog(admin, "Undo", "Undo", reason="wrong reader")
    says(admin, "admin: wrong reader")
    follow(admin, "Outstanding", named("shop"))
    with admin.expect_download() as download:
        follow(admin, "CSV")
    assert download.value.path().read_text().count("'=1+1 <i id=injected>") == 1


def test_pages_update_by_themselves_but_not_under_a_persons_hands(db, page, link_for):
    def read(device):
        event = {"epc": scene.BASKET, "time": datetime.now(UTC)}
        db.execute("select iot.ingest_tag_reads('default', %s, %s)", device, [event])

    page.clock.install()
    page.goto(link_for())
    page.goto("/console/tracking/readers")
    says(page, "No readers yet")
    read("first")
    page.clock.fast_forward(5000)
    page.get_by_label("Location of first").fill("Half a na")
    page.get_by_role("heading", level=1).click()
    read("second")
    page.clock.fast_forward(5000)
    expect(page.locator("#list")).to_contain_text("second")
    expect(page.get_by_label("Location of first")).to_have_value("Half a na")

    db.execute("delete from console.session")
    page.clock.fast_forward(5000)
    page.wait_for_url("**/sign-in?next=*")


def test_beacons_and_energy(db, admin):
    scene.fill_site(db)
    follow(admin, "Beacons")
    dialog(admin, "Add a business", "Add", name=named("bar"), business_id="7")
    expect(admin.get_by_role("dialog")).to_contain_text("Give an id that is not in use")
    admin.get_by_role("dialog").get_by_label("Id").fill("8")
    admin.keyboard.press("Enter")
    expect(admin.get_by_role("heading", level=1)).to_have_text(named("bar"))
    dialog(admin, "Add a table", "Add", name=named("booth"))
    says(admin, "No beacon")
    follow(admin, "Hardware", scene.MAC)
    dialog(admin, "Retire", "Retire")
    says(admin, f"Retired {scene.MAC}")

    follow(admin, "Energy", "Meters")
    press(admin.locator("#unknown"), "Add")
    says(admin, f"Added {named('new')} to {named('site')}")
    follow(admin, named("meter"), "30 days")
    chart = admin.get_by_role("figure").first
    chart.focus()
    admin.keyboard.press("ArrowLeft")
    admin.keyboard.press("ArrowLeft")
    day, kwh = db.row(
        "select day, kwh_imported from metering.daily where device = %s"
        " order by 1 desc offset 1 limit 1",
        named("meter"),
    )
    expect(chart.locator("output")).to_contain_text(f"{day:%d %b %Y} · Imported {kwh:,.0f} kWh")
    follow(admin, "Its gaps")
    began = db.value("select started_at at time zone 'Asia/Tokyo' from metering.gaps")
    says(admin, f"{began:%Y, %H:%M}")

    follow(admin, named("meter"))
    dialog(admin, "Edit", "Save", name="Main", multiplier="-1")
    expect(admin.get_by_role("dialog")).to_contain_text("Give a positive ratio")
    admin.get_by_label("Multiplier").fill("40")
    admin.keyboard.press("Enter")
    expect(admin.get_by_role("heading", level=1)).to_have_text("Main")
    follow(admin, "Alerts")
    dialog(admin, "Acknowledge", "Acknowledge", note="on my way")
    says(admin, "admin: on my way")


def test_dead_letters_are_read_retried_and_discarded(db, admin):
    bad = [{"epc": named(n), "time": "2026-01-01T00:00:00Z"} for n in "abc"]
    db.execute("select iot.ingest_tag_reads('default', 'door', %s)", bad)
    follow(admin, "Dead letters")
    admin.locator("tbody a").first.click()
    expect(admin.locator("pre")).to_contain_text("<i id=injected>")
    press(admin, "Retry")
    says(admin, "1 dead letter handed back")
    assert db.value("select count(*) from core.dead_letters where state = 'retrying'") == 1
    press(admin, "Retry selected")
    says(admin, "No dead letter is selected")
    admin.get_by_role("checkbox").nth(0).check()
    admin.get_by_role("checkbox").nth(1).check()
    admin.once("dialog", lambda question: question.accept())
    press(admin, "Discard selected")
    says(admin, "2 dead letters discarded")
    dialog(admin, "Discard all", "Discard all")
    says(admin, "No dead letters")
    assert db.rows("select from core.dead_letters") == []


def test_settings(db, admin):
    follow(admin, "Settings", "Tokens")
    dialog(admin, "Issue a token", "Issue", name=named("token"))
    token = secret(admin)
    assert db.value("select core.authenticate(%s, 'read')", token) == "default"
    admin.reload()
    assert token not in admin.content()
    dialog(admin, "Revoke", "Revoke")
    says(admin, "The token is revoked")
    assert db.column("select revoked_at is not null from core.list_tokens('default')") == [True]

    follow(admin, "Brand and Grafana")
    admin.get_by_label("Name").fill(named("brand"))
    admin.get_by_label("Colour").fill("#7c3aed")
    press(admin, "Save brand")
    expect(admin.locator(".brand")).to_contain_text(named("brand"))
    expect(admin.locator("html")).to_have_css("--brand", "#7c3aed")
    press(admin, "Switch between light and dark")
    follow(admin, "Operators")
    expect(admin.locator("body")).to_have_css("background-color", "rgb(14, 18, 22)")

    dialog(admin, "Add an operator", "Add", name=named("colleague"))
    admin.goto(secret(admin))
    expect(admin.locator(".who")).to_have_text(f"{named('colleague')}Viewer")


@pytest.mark.parametrize("mode", ["hub"])
def test_a_customers_life_on_the_hub(db, admin, grafana):
    scene.fill_hub(db)
    follow(admin, "Settings", "Brand and Grafana")
    admin.get_by_label("Address").fill(f"{grafana}/g/")
    press(admin, "Save address")
    says(admin, "address is saved")
    follow(admin, "Dashboards")
    framed = admin.frame_locator("iframe").locator("body")
    expect(framed).to_have_text("/g/d/fleet-overview?kiosk")

    follow(admin, "Customers")
    dialog(admin, "Register a customer", "Register", code="B1", name=named("baker"))
    first = secret(admin)
    assert scene.push(db, first, "sites", []) == 200
    follow(admin, "Done")
    expect(framed).to_have_text("/g/d/customer-drilldown?var-customer=B1&kiosk")
    assert first not in admin.content()
    dialog(admin, "Rotate", "Rotate token")
    second = secret(admin)
    assert [scene.push(db, token, "sites", []) for token in (first, second)] == [401, 200]
    follow(admin, "Done")
    dialog(admin, "Disable", "Disable")
    says(admin, "B1 is disabled")
    assert scene.push(db, second, "sites", []) == 401
    admin.get_by_role("link", name="Failures in a row").click()
    expect(admin.locator("tbody tr")).to_have_count(1)
    says(admin, "HTTP 401")
    says(admin, "disabled")

    follow(admin, "B1")
    dialog(admin, "Enable", "Enable")
    says(admin, "B1 is enabled")
    dialog(admin, "Decommission", "Delete for good", reason="left", typed="ACME")
    says(admin, "Type B1 to confirm.")
    admin.get_by_label("Type B1").fill("B1")
    press(admin, "Delete for good")
    says(admin, "B1 is deleted")
    assert db.column("select code from fleet.customers order by 1") == ["ACME", "NEW"]


@pytest.mark.parametrize("mode", ["site", "hub"])
@pytest.mark.slow
def test_no_page_is_wider_than_a_phone(db, admin, console, mode):
    scene.fill(db, mode)
    answers = console().crawl(exports=False)
    pages = {
        a.partition("?")[0]: a for a, r in answers.items() if "html" in r.headers["content-type"]
    }
    admin.set_viewport_size({"width": 360, "height": 740})
    for address in pages.values():
        admin.goto(address)
        assert admin.evaluate("document.documentElement.scrollWidth") == 360, address
        for current in admin.locator(".side [aria-current], .tabs [aria-current]").all():
            assert 0 <= current.bounding_box()["x"] < 330, address
