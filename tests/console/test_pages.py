"""Every page, reached by its links."""

import itertools
import re
from datetime import UTC, datetime, timedelta

import pytest
from click.testing import CliRunner

from tests.console import scene
from tests.console.client import forms_in, kind_of, links, text_of
from tests.console.routes import routes
from tests.console.scene import named
from tests.shipments.site import Site, at, lines
from waypost.cli.base import cli
from waypost.discovery import modules_in

both_modes = pytest.mark.parametrize("mode", ["site", "hub"])


def _forbidden_markup(page):
    return re.findall(
        r"<i id=|&lt;(?:time|span|a) |<style|\sstyle=|<script>|(?:src|href)=\"(?:http|//)", page
    )


@both_modes
def test_links_reach_every_page_and_names_stay_text(db, console, mode):
    scene.fill(db, mode)
    db.execute("select core.create_tenant('other')")
    db.execute("select core._reject('iot.tag_reads', null, array['1'::jsonb], array['unrouted'])")
    admin = console()
    answers = admin.crawl()
    assert {a: r.status_code for a, r in answers.items() if r.status_code != 200} == {}
    paths = [address.partition("?")[0] for address in answers]
    patterns = [re.sub(r"\{\w+\}", "[^/]+", path) for path in routes(mode, "GET")]
    assert [p for p in patterns if not any(re.fullmatch(p, path) for path in paths)] == []
    for address, answer in answers.items():
        assert "default-src 'none'" in answer.headers["content-security-policy"]
        assert answer.headers["cache-control"] == "no-store"
        if answer.headers["content-type"].startswith("text/html"):
            assert _forbidden_markup(answer.text) == [], address
        elif "format=csv" in address:
            assert not re.search(r'(^|,|,")=1\+1', answer.text, re.MULTILINE), address

    # Whatever a parameter of an address holds, the answer is a page.
    parameters = {
        (kind_of(address).split()[0], name): address
        for address, answer in answers.items()
        if "format=csv" not in address
        for name in re.findall(r"[?&](\w+)=", address) + ["after"] * ("format=csv" in answer.text)
        if name != "tenant" or "/energy/site" in address
    }
    junk = ["\0", "9" * 30, "0001-01-01'"]
    for ((_, name), address), value in itertools.product(parameters.items(), junk):
        value = value.rstrip("'") if name in ("since", "until", "month") else value
        url = admin.base_url.join(address).copy_set_param(name, value)
        assert admin.get(url).status_code in (200, 400, 404), url

    # A viewer is offered nothing that changes data, and no page that would refuse them.
    viewer = console("viewer")
    seen = viewer.crawl(exports=False).values()
    assert {answer.status_code for answer in seen} == {200}
    offered = {form.path for answer in seen for form in forms_in(answer.text)}
    assert offered == {"/sign-out", "/settings/account"}
    for path in (
        "operators",
        "tokens",
        "tenants",
        "values",
        "appearance",
        "configuration",
        "audit",
    ):
        assert viewer.open(f"/settings/{path}").status_code == 403


@both_modes
def test_empty_pages_show_the_command_that_fills_them(console, mode):
    answers = console().crawl()
    assert {answer.status_code for answer in answers.values()} == {200}
    found = {
        command
        for answer in answers.values()
        for command in re.findall(r'"command"><code>waypost ((?:[a-z][a-z-]* ?)+)', answer.text)
    }
    assert len(found) >= (3 if mode == "hub" else 8)
    modules_in("waypost.cli")
    for command in found:
        words = command.partition(" tele")[0].split()
        assert CliRunner().invoke(cli, [*words, "--help"]).exit_code == 0, command


@both_modes
def test_every_route_refuses_strangers_viewers_and_forged_forms(console, mode):
    stranger, admin, viewer = console(None), console(), console("viewer")
    admins, viewers = {"csrf": admin.csrf()}, {"csrf": viewer.csrf()}
    for path in routes(mode, "GET"):
        answer = stranger.get(re.sub(r"\{\w+\}", "1", path))
        assert answer.headers["location"].startswith("/console/sign-in")
    for path in routes(mode, "POST"):
        assert stranger.post(path).headers["location"] == "/console/sign-in"
        assert admin.post(path, data=viewers).status_code == 403
        if path not in ("/console/sign-out", "/console/settings/account"):
            assert viewer.post(path, data=viewers).status_code == 403
    tokens, elsewhere = "/console/settings/tokens", {"Sec-Fetch-Site": "same-site"}
    assert admin.post(tokens).status_code == 403
    assert admin.post(tokens, data=admins, headers=elsewhere).status_code == 403
    assert admin.post(tokens, data=admins | {"name": "x" * 70_000}).status_code == 413


def test_the_console_keeps_out_of_the_api(console, api):
    assert [
        path for path in api().get("/docs/openapi.json").json()["paths"] if "console" in path
    ] == []
    assert api().get("/api/nowhere").json()["error"] == "not_found"
    assert api().get("/").headers["location"] == "/console"
    lost = console().open("/nowhere")
    assert (lost.status_code, lost.headers["content-type"][:9]) == (404, "text/html")
    assert console().get("/api/tracking/stock").status_code == 401
    assert api("admin").get("/console").status_code == 303
    assert console().open("/customers").status_code == 404


def test_pages_and_the_export_hold_each_row_once(db, console):
    db.execute("select tracking.map_device('default', 'door', '@place')")
    epcs = [f"{n:024X}" for n in range(2000)]
    reads = [{"epc": epc, "time": "2026-01-01T00:00:00Z"} for epc in epcs]
    db.execute("select iot.ingest_tag_reads('default', 'door', %s)", reads)
    db.drain()
    admin = console()
    exported = admin.export("/tracking/baskets")
    assert [row["epc"] for row in exported] == epcs
    assert exported[0]["location"] == "'@place"
    shown = walk(admin, f"/console/tracking/baskets?q={'0' * 22}", r">([0-9A-F]{24})</a>")
    assert shown == epcs[:256]


def walk(client, address, pattern):
    found, waiting = [], [address]
    while waiting:
        page = client.get(waiting.pop()).text
        found += re.findall(pattern, page)
        waiting += links(page, 'rel="next"')
    return found


def test_gaps_and_conflicts_page_through_meters_with_equal_times(db, console):
    db.execute("select metering.add_site('default', 'Plant', 'UTC')")
    times = [datetime(2026, 1, 1, tzinfo=UTC) + timedelta(hours=3 * n) for n in range(41)]
    for device in "abc":
        db.execute("select metering.add_device('default', 'Plant', %s)", device)
        for kw in (1, 2.5):
            rows = [{"device": device, "time": t, "active_power_kw": kw} for t in times]
            db.execute("select metering.ingest('default', %s)", rows)
    pattern = r'(?s)device=(\w)">.*?datetime="([^"]+)"'
    for name, count in (("gaps", 120), ("conflicts", 123)):
        shown = walk(console(), f"/console/energy/{name}", pattern)
        assert len(shown) == len(set(shown)) == count


def test_a_timeline_tells_movements_and_trips_in_order(db, console):
    scene.fill_site(db)
    rows = console().export(f"/tracking/baskets/{3:024X}")
    assert {(row["event"], row["place"]) for row in rows[:2]} == {
        ("moved", "Returns"),
        ("returned", f"'{named('shop')}"),
    }
    assert sorted(row["event"] for row in rows[2:]) == ["first_seen", "moved", "packed", "shipped"]
    assert [r["happened_at"] for r in rows] == sorted(
        (r["happened_at"] for r in rows), reverse=True
    )


def test_a_misread_label_is_corrected_from_its_exception(db, console):
    site = Site(db)
    site.manifest(lines("L1", at(2), "RIGHT"))
    image = site.pack("WRONG", at(), scene.BASKET)
    admin = console()
    assert f"Correct the label on {image}" in text_of(admin.open("/tracking/exceptions"))
    admin.did(
        "/tracking/exceptions", "/tracking/corrections/relabel", oblpn="RIGHT", reason="smudge"
    )
    assert site.trips("load_number") == ["L1"]


def test_energy_follows_the_sites_clock_at_every_grain(db, console):
    db.execute("select metering.add_site('default', 'Plant', 'Europe/Berlin')")
    start = datetime(2025, 10, 24, tzinfo=UTC)
    for device in "ab":
        db.execute("select metering.add_device('default', 'Plant', %s)", device)
        rows = [
            {"device": device, "time": start + timedelta(hours=n), "energy_imported_kwh": 10 + n}
            for n in range(97)
        ]
        db.execute("select metering.ingest('default', %s)", rows)
    admin = console()

    def kwh(since, until):
        rows = admin.export("/energy/site", name="Plant", since=since, until=until)
        return [float(row["kwh_imported"] or 0) for row in rows]

    assert kwh("2025-10-26", "2025-10-26") == [2] * 25
    assert kwh("2025-10-25", "2025-11-03")[:2] == [48, 50]
    assert kwh("2025-01-01", "2025-12-31") == [0] * 9 + [192, 0, 0]
    one = admin.open("/energy/meters/meter", device="a", since="2025-10-26", until="2025-10-26")
    assert "Imported in this range 25.0 kWh" in text_of(one)
    backwards = admin.open("/energy/site", name="Plant", since="2025-02-01", until="2025-01-01")
    assert (backwards.status_code, "runs backwards" in backwards.text) == (400, True)


def test_the_overview_names_what_is_stuck_and_quiet(db, console):
    scene.fill_site(db)
    db.execute(
        "select iot.ingest_tag_reads('default', 'wash', %s)",
        [{"epc": scene.BASKET, "time": datetime.now(UTC)}],
    )
    db.execute("update pgmq.q_tracking_reads set enqueued_at = now() - interval '5 minutes'")
    said = text_of(console().open())
    for words in (
        "Data is arriving",
        "1 queue stuck",
        f"Dead letters {db.value('select count(*) from core.dead_letters')} Retry",
        named("mute"),
        named("new"),
    ):
        assert words in said
    assert f"{named('stray')} Reader · Its reads wait for a location Unmapped" in said


def test_a_page_and_its_forms_keep_to_the_tenant_in_the_address(db, console):
    db.execute("select core.create_tenant('other')")
    admin = console()
    done = admin.submit("/tracking/readers/map?tenant=other", device="d", location="Yard")
    assert done.headers["location"] == "/console/tracking/readers?tenant=other"
    assert db.rows("select tenant, location from tracking.stock") == [("other", "Yard")]
    page = admin.open("/tracking", tenant="other").text
    assert [address for address in links(page) if "tenant=other" not in address] == []
    assert "Yard" not in admin.open("/tracking").text
    assert admin.open("/tracking", tenant="nobody").status_code == 404


def test_a_form_cannot_rename_a_business_by_reusing_its_id(db, console):
    admin = console()
    assert admin.submit("/beacons/businesses", business_id=1, name="First").status_code == 303
    assert admin.submit("/beacons/businesses", business_id=1, name="Second").status_code == 409
    assert db.rows("select name, major is not null from beacon.businesses") == [("First", True)]


def test_the_hub_link_shows_its_state_and_backlog(db, console):
    scene.fill_site(db)
    db.execute("select fleet._open_link('default', 'https://hub.invalid/api/fleet/ingest', 'x')")
    said = text_of(console().open("/energy/link"))
    assert "Hub https://hub.invalid/api/fleet/ingest" in said
    assert "Waiting to go" in said


def test_the_snapshot_has_the_mode_on_top_and_no_secret(console, monkeypatch):
    settings = {
        "DATABASE_URL": "host=db.invalid password=hunter2",
        "MQTT_URL": "mqtts://me:hun/t@er2@broker.invalid:8883",
        "WAYPOST_FLEET_TOKEN": "hunter2",
        "WAYPOST_FLEET_URL": "https://hub.invalid/ingest?sig=hunter2",
        "WAYPOST_MANIFEST_FOLDER": "s3://bucket/in?sig=a@hunter2",
        "WAYPOST_OTHER": '{"pin": "hunter2"}',
        "UNRELATED": "hunter2",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    said = text_of(console().open("/settings/configuration"))
    assert "er2" not in said
    assert "MQTT_URL mqtts://broker.invalid:8883" in said
    assert "WAYPOST_FLEET_TOKEN (hidden)" in said
    assert "Audit trail Mode Site Waypost" in said


def test_only_a_plain_colour_and_address_reach_the_sheet_and_the_policy(console):
    admin = console()
    assert admin.submit("/settings/appearance/brand", name="A", colour="red;}").status_code == 400
    for url in (
        "javascript:1",
        "http://127.0.0.1; script-src *",
        "http://u:p@127.0.0.1",
        "http://*",
    ):
        assert admin.submit("/settings/appearance/grafana", url=url).status_code == 400
    assert "frame-src" not in admin.open().headers["content-security-policy"]


def test_a_shard_shows_as_active_full_or_closed(db, console):
    first, second, *_ = db.value("select uuids from beacon.get_shard_pool('default')")
    db.execute("select beacon.configure_shard('default', %s, is_active => false)", first)
    db.execute("select beacon.configure_shard('default', %s, max_businesses => 1)", second)
    db.execute("select beacon.onboard_businesses('default', '{1}', '{Café}')")
    page = console().open("/beacons/shards").text
    assert re.findall(r'class="badge[^>]*>([^<]*)', page)[:3] == ["Closed", "Full", "Active"]
