"""The forms, as a browser without scripts sends them."""

import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

import waypost.api.console
from tests.console import scene
from tests.console.client import forms_in, problem_in, text_of
from tests.console.routes import filled, routes
from tests.metering.support import add_meter, ingest, series
from tests.shipments.site import Site, at, lines

METER = "/energy/meters/meter?device=m"
EPCS = [f"{n:024X}" for n in range(1, 4)]


@pytest.mark.parametrize("mode", ["site", "hub"])
def test_every_form_is_offered_and_answers_good_and_bad_input(db, console, mode):
    scene.fill(db, mode)
    db.execute("select core.create_tenant('other')")
    admin = console()
    start = "/console" if mode == "site" else "/console?tenant=ACME"
    pages = [answer.text for answer in admin.crawl(exports=False, start=start).values()]
    if mode == "site":
        loads = db.column("select load_id from tracking.loads")
        pages += [admin.open(f"/tracking/loads/{n}").text for n in loads]
        pages += [admin.open(f"/tracking/baskets/{scene.BASKET}").text]
    letters = db.column("select dead_letter_id from core.dead_letters")
    pages += [admin.open(f"/dead-letters/{n}").text for n in letters]
    forms = {form.path: form for page in pages for form in forms_in(page)}
    missing = {path.removeprefix("/console") for path in routes(mode, "POST")} - forms.keys()
    assert missing == ({"/dead-letters/retry-with"} if mode == "hub" else set())

    del forms["/sign-out"], forms["/settings/operators/role"]
    for form in sorted(forms.values(), key=lambda form: "remove" in form.path):
        good = filled(form)
        given = [name for name in good if name not in ("csrf", "back")]
        for junk in ("9" * 19, scene.MARKUP) if given else ():
            typed = {name: junk for name in given if form.kinds[name] != "select"}
            answer = admin.post(form.address, data=good | typed)
            assert answer.status_code < 500, form.path
            assert "<i id=" not in answer.text
        answer = admin.post(form.address, data=good)
        assert answer.status_code in (200, 303) or problem_in(answer), form.path
        assert answer.status_code < 500, form.path


def test_templates_name_only_forms_that_exist():
    """A form that the operator may not send shows as nothing, and so would a misspelt one."""
    known = {path for mode in ("site", "hub") for path in routes(mode, "POST")}
    for template in Path(waypost.api.console.__file__).parent.rglob("*.html"):
        for path in re.findall(
            r'(?:dialog|panel|visit\.form)\("(/[^"]*[^/"])"', template.read_text()
        ):
            assert f"/console{path}" in known, template


def test_a_refused_form_comes_back_with_its_remedy_and_its_input(db, console):
    add_meter(db)
    admin = console()
    answer = admin.fill(METER, "/energy/meters/edit", name="Main <b>", max_gap="90")
    assert answer.status_code == 400
    assert problem_in(answer).startswith('"Longest normal silence" cannot be "90". Give a number')
    form = forms_in(answer.text)[-1]
    assert (form.values["name"], form.values["is_active"]) == ("Main <b>", "yes")
    admin.post(form.address, data=form.values | {"max_gap": "1 hour 30 minutes"})
    assert db.row("select name, max_gap_seconds from metering.devices") == ("Main <b>", 5400)
    refused = admin.fill("/settings/account", "/settings/account", password="too short")
    assert (refused.status_code, "too short" in refused.text) == (400, False)


def test_a_time_is_read_in_the_zone_beside_it_and_never_guessed(db, console):
    add_meter(db)
    db.execute("select metering.update_site('default', 'UTC', time_zone => 'Europe/Berlin')")
    admin = console()

    def replace(since, **more):
        path = "/energy/corrections/replace_meter"
        return problem_in(admin.fill(METER, path, since=since, reason="swapped", **more))

    assert "+0200 or +0100" in replace("2025-10-26T02:30")
    assert "repeated or skipped" in replace("2025-03-30T02:30")
    assert "time zone is missing" in replace("2025-07-01T12:00", zone="")
    assert "no time zone 'Mars'" in replace("2025-07-01T12:00", zone="Mars")
    assert replace("2025-07-01T12:00") is None
    assert replace("2025-10-26T02:30", zone="+0100") is None
    assert db.column("select since from metering.corrections order by 1") == [
        datetime(2025, 7, 1, 10, tzinfo=UTC),
        datetime(2025, 10, 26, 1, 30, tzinfo=UTC),
    ]


def test_sites_and_meters_are_edited_corrected_moved_and_removed(db, console):
    add_meter(db, max_power_kw=50, multiplier=1 / 3, max_gap="1234.5 seconds")
    ingest(db, series([3, 6, 9]))
    admin, settings = console(), "select * from metering.devices"
    before = db.row(settings)
    admin.did(METER, "/energy/meters/edit")
    assert db.row(settings) == before
    admin.did(METER, "/energy/meters/edit", multiplier="1", max_power_kw="", role="grid")
    assert db.row("select multiplier, max_power_kw, role from metering.devices") == (
        1,
        None,
        "grid",
    )
    admin.did(METER, "/energy/corrections/scale", factor="0.5", reason="ratio")
    assert db.value("select kwh_imported from metering.daily") == 3
    admin.did(METER, "/energy/corrections/exclude", since="2024-03-04T00:20", reason="noise")
    assert db.value("select kwh_imported from metering.daily") == 1.5

    admin.did("/energy", "/energy/sites", name="A & B/2", time_zone="Asia/Kolkata")
    admin.did(METER, "/energy/meters/move", reason="entered wrongly")
    assert "Meter" in admin.did("/energy/site?name=UTC", "/energy/sites/edit", name="Old?")
    page, remove = "/energy/site?name=A+%26+B/2", "/energy/sites/remove"
    assert "has meters" in problem_in(admin.fill(page, remove, reason="shut", typed="A & B/2"))
    wrong = admin.fill(METER, "/energy/meters/remove", reason="scrapped", typed="n")
    assert problem_in(wrong) == "What you typed does not match. Type m to confirm."
    said = admin.did(METER, "/energy/meters/remove", reason="scrapped", typed="m")
    assert "Removed m. Readings deleted:" in said
    admin.did(page, remove, reason="shut", typed="A & B/2")
    assert db.column("select site from metering.sites") == ["Old?"]
    assert db.column("select author from metering.removals") == ["admin"] * 2


def test_readers_locations_and_reads_are_looked_after(db, console):
    site, admin, reader = Site(db), console(), "/tracking/readers/reader?device=wash"
    site.read("gantry", at(), EPCS[0])
    site.read("wash", at(1), EPCS[0])
    said = admin.did(
        reader,
        "/tracking/corrections/clock_offset",
        clock_offset="-1 minute 30 seconds",
        reason="fast",
    )
    assert "2026-03-02 04:58:30 UTC Its clock said 2026-03-02 05:00:00 UTC" in said
    admin.did(reader, "/tracking/corrections/ignore_read", reason="through the wall")
    assert site.view("tracking.assets", "location") == ["Gantry"]
    said = admin.did("/tracking/corrections", "/tracking/corrections/undo", reason="it was there")
    assert "Undone admin: it was there" in said
    assert site.view("tracking.movements", "moved_at") == [at(1) - timedelta(seconds=90)]

    admin.did("/tracking", "/tracking/locations/role", {"location": "Washer"}, role="returns")
    admin.did("/tracking", "/tracking/locations/role", {"location": "Returns"}, role="")
    admin.did("/tracking", "/tracking/locations/rename", {"location": "Washer"}, name="Wash")
    roles = site.view("tracking.location_roles", "location, role")
    assert roles == [("Door 1", "shipping"), ("Gantry", "packing"), ("Wash", "returns")]
    admin.did(reader, "/tracking/readers/move", location="Yard", antenna="2")
    admin.did(reader, "/tracking/readers/signal", min_rssi="-70")
    admin.did(reader, "/tracking/readers/unmap", {"antenna": "2"})
    places = "select location, min_rssi from tracking.device_locations where device = 'wash'"
    assert db.rows(places) == [("Wash", -70)]
    admin.did(
        "/tracking", "/tracking/corrections/remove_location", {"location": "Yard"}, reason="x"
    )
    admin.did(reader, "/tracking/corrections/remove_device", reason="retired")
    assert (db.rows(places), admin.open(reader).status_code) == ([], 404)


def test_a_stacks_baskets_are_added_and_removed(db, console):
    site, admin = Site(db), console()
    site.manifest(lines("L1", at(2), "S1"))
    site.read("wash", at(-1), EPCS[2])
    site.pack("S1", at(), *EPCS[:2])
    page = f"/tracking/loads/{site.loads('load_id')[0]}"
    admin.did(page, "/tracking/corrections/add_basket", epc=EPCS[2].lower(), reason="unread")
    admin.did(page, "/tracking/corrections/remove_basket", {"epc": EPCS[0]}, reason="beside it")
    assert site.trips("epc") == EPCS[1:]


def test_a_message_is_routed_tried_and_retried(db, console):
    add_meter(db)
    admin, payload = console(), '{"power": 110, "energy": 12.5, "linkquality": 9}'
    admin.did("/messages/routes", "/messages/routes", pattern="z/+")
    tried = admin.did("/messages/try", "/messages/try", payload=payload, topic="z/m")
    assert "The shipped mapping zigbee2mqtt would read it" in tried
    admin.did("/messages/routes", "/messages/routes/edit", mapping="zigbee2mqtt")
    tried = admin.did("/messages/try", "/messages/try", payload=payload, topic="z/m")
    assert "It would give 1 accepted" in tried
    admin.did("/messages/routes", "/messages/routes/remove")
    assert db.rows("select from core.routes union all select from metering.measurements") == []

    admin.did("/messages/mappings/mapping?name=zigbee2mqtt", "/messages/mappings/save")
    copies = "select definition from core.mappings where mapping like '%%zigbee2mqtt'"
    assert db.column(copies)[0] == db.column(copies)[1]
    db.execute("select core.ingest_payload('default', 'meters', 'm', %s)", payload.encode())
    letter = db.value("select dead_letter_id from core.dead_letters")
    admin.did(f"/dead-letters/{letter}", "/dead-letters/retry-with")
    db.drain()
    assert db.column("select active_power_kw from metering.measurements") == [0.11]


def test_a_setting_is_changed_for_one_tenant_or_all_and_the_trail_says_who(db, console):
    db.execute("select core.create_tenant('north')")
    admin, key = console(), {"key": "tracking.lost_after"}
    page, path = "/settings/values?q=lost_after", "/settings/values"
    in_force = "select value from core.settings where key = 'tracking.lost_after' order by tenant"
    assert "of type interval" in problem_in(admin.fill(page, path, key, value="soon"))
    admin.did(page, path, key, value="3 days")
    admin.did(page, path, key, value="5 days", shared="yes")
    assert db.column(in_force) == ["3 days", "5 days"]
    admin.did(page, path, key, value="")
    assert db.column(in_force) == ["5 days", "5 days"]
    trail = text_of(admin.open("/settings/audit", q="3 days"))
    assert (
        "admin waypost_service core.set_setting key: tracking.lost_after · value: 3 days" in trail
    )


def test_an_alert_follows_its_rule_and_a_channel_keeps_its_secret(db, console):
    admin, url = console(), "json://user:hunter2@127.0.0.1:9"
    add_meter(db)
    ingest(db, series([1, 2]))
    admin.did("/alerts/rules", "/alerts/rules/edit", {"name": "silent_meter"}, enabled="")
    admin.did("/alerts/rules", "/alerts/rules", name="any", kind="silent_meter", subject="m")
    db.execute("select alert.evaluate('default')")
    assert "An alert is open. The meter m at UTC has sent nothing" in text_of(admin.open())
    assert "Silenced Until" in admin.did("/alerts", "/alerts/silence", duration="2 hours")
    assert "Silences" not in admin.did("/alerts", "/alerts/unsilence")
    admin.did("/alerts/rules", "/alerts/rules/remove", {"name": "any"})
    db.execute("select alert.evaluate('default')")
    assert "Rule removed" in text_of(admin.open("/alerts", status="closed"))

    refused = admin.fill("/alerts/channels", "/alerts/channels", name="", url=url)
    said = admin.did("/alerts/channels", "/alerts/channels", name="chat", url=url)
    assert "chat json All" in said
    assert "hunter2" not in refused.text + said + admin.open("/settings/audit").text
    assert "Nobody is told" in admin.did("/alerts/channels", "/alerts/channels/remove")


def test_a_webhook_is_added_moved_rotated_and_removed(db, console):
    admin, page = console(), "/alerts/webhooks"
    first = admin.did(page, page, name="wms", url="https://a.invalid/hunter2", trip="", load="")
    assert "whsec_" in first
    said = admin.did(page, f"{page}/move", url="https://b.invalid/hunter2")
    assert "wms https://b.invalid" in said
    assert "hunter2" not in said + admin.open("/settings/audit").text
    assert sorted(db.value("select entities from feed.webhooks")) == ["alert", "movement"]
    second = admin.did(page, f"{page}/rotate")
    assert db.value("select secret from feed.webhook") in second.split()
    assert "tried again" in admin.did(page, f"{page}/retry")
    assert "No webhooks" in admin.did(page, f"{page}/remove")
