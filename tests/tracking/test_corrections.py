"""Ignored reads, new tags, clocks, removals and names, and the health that points to them."""

import json
from datetime import UTC, datetime, timedelta

import psycopg
import pytest

from tests.shipments.site import at, lines

A, B, C = "AA01", "AA02", "AA03"


def undo(site, correction):
    site.call("tracking.undo_correction", correction, "a mistake")


def places(site):
    return site.view("tracking.assets", "epc, location")


@pytest.mark.parametrize(
    ("arguments", "left"),
    [
        ({"epc": "aa01"}, [(B, "Gantry")]),
        ({"device": "gantry"}, [(A, "Washer"), (B, "Washer")]),
        ({"epc": A, "since": at(1)}, [(A, "Washer"), (B, "Gantry")]),
        ({"device": "gantry", "until": at(1)}, [(A, "Gantry"), (B, "Gantry")]),
    ],
)
def test_ignored_reads_count_for_nothing_until_that_is_undone(site, arguments, left):
    site.read("wash", at(0), A, B)
    site.read("gantry", at(1), A, B)
    before = site.view("tracking.assets", "epc, location, last_seen_at")
    correction = site.correct("ignore_reads", **arguments)
    assert places(site) == left
    seen = site.view("tracking.assets", "location, last_seen_at")
    assert set(seen) <= {("Washer", at(0)), ("Gantry", at(1))}
    site.call("tracking.replay")
    assert places(site) == left
    undo(site, correction)
    assert site.view("tracking.assets", "epc, location, last_seen_at") == before


def test_a_chain_of_new_tags_is_one_asset(site):
    site.read("out", at(0), A)
    site.call("tracking.describe_asset", A, "Basket 1", "basket")
    first = site.correct("retag", epc=A, new_epc=B)
    site.read("in", at(20), B)
    site.read("wash", at(21), C)
    site.correct("retag", epc=B, new_epc=C)
    assert site.view("tracking.assets", "epc, location, name") == [(A, "Washer", "Basket 1")]
    assert site.trips("epc, state") == [(A, "returned")]
    assert site.call("tracking.get_asset", C)[1] == A
    with pytest.raises(psycopg.Error, match="already"):
        site.correct("retag", epc=C, new_epc=A)
    undo(site, first)
    assert (places(site), site.trips()) == ([(A, "Door 1"), (B, "Washer")], ["shipped"])
    assert site.view("tracking.tags", "tag, epc") == [(C, B)]


def test_an_offset_revives_reads_and_its_undoing_silences_them(site):
    unset = datetime(1970, 1, 1, 1, tzinfo=UTC)
    site.read("wash", at(0), A)
    assert (
        site.read("gantry", unset, A) == site.read("gantry", unset - timedelta(1), A) == (0, 0, 1)
    )
    correction = site.call("tracking.set_clock_offset", "gantry", at(1) - unset, unset, at(-9))[0]
    assert site.view("tracking.movements", "to_location, moved_at") == [("Gantry", at(1))]
    assert len(site.dead_letters()) == 1
    assert site.read("gantry", unset, A, B) == (1, 1, 0)
    assert places(site) == [(A, "Gantry"), (B, "Gantry")]
    undo(site, correction)
    assert site.view("tracking.assets", "epc, location, first_seen_at") == [(A, "Washer", at(0))]


def test_a_later_offset_holds_within_its_span(site):
    site.read("wash", at(0), A, B, C)
    for hour, epc in enumerate([A, B, C], 1):
        site.read("gantry", at(hour), epc)
    site.call("tracking.set_clock_offset", "gantry", "1 minute")
    site.call("tracking.set_clock_offset", "gantry", "-1 minute", at(2), at(3))
    assert site.view("tracking.movements", "moved_at") == [at(1, 1), at(2, -1), at(3, 1)]


def test_the_clocks_of_a_camera_and_its_reader_bring_them_together(site):
    site.manifest(lines("L1", at(2), "S1"))
    site.read("gantry", at(-1), A)
    site.call("tracking.set_clock_offset", "gantry", "1 hour")
    site.label("S1", at(0, 3))
    assert site.trips() == []
    site.call("tracking.set_clock_offset", "cam", "-3 minutes")
    assert site.trips("oblpn, packed_at") == [("S1", at(0))]


def test_health_shows_clocks_rejections_and_cameras(site, db):
    def health(device, columns="status, clock, rejected_reads"):
        return db.row(f"select {columns} from iot.reader_health where device = %s", device)

    now = datetime.now(UTC)
    site.read("wash", now + timedelta(minutes=5), A)
    assert health("wash") == ("ok", "ahead", 0)
    site.call("tracking.set_clock_offset", "wash", "-5 minutes")
    site.set("iot.clock_warning", "2 minutes")
    assert health("wash") == ("ok", "ok", 0)

    site.read("out", now + timedelta(hours=2), A)
    assert health("out") == ("rejected", None, 1)
    assert health("out", "last_rejection")[0].startswith("implausible_time")

    # Its clock goes back five hours. One late read could have waited in a buffer.
    site.read("in", now - timedelta(hours=1), A)
    site.read("in", datetime.now(UTC) - timedelta(hours=6), A)
    assert health("in") == ("ok", None, 0)
    db.execute("update iot.tag_read set received_at = received_at - interval '1 hour'")
    late = db.value("select max(received_at) from iot.tag_reads where device = 'in'")
    send = "select iot._ingest_reads(1, array[('in', null, %s, %s)::core.message])"
    db.execute(send, {"epc": A, "time": late - timedelta(hours=4)}, late + timedelta(hours=1))
    assert health("in") == ("ok", "behind", 0)
    assert db.rows("select from core.list_problems() where problem ~ 'clock is behind'")

    site.label("S1", now)
    db.execute("update iot.device set first_heard_at = now() - interval '1 day'")
    assert health("cam", "status, last_read_at") == ("ok", now)


def test_a_retired_reader_keeps_its_history_and_comes_back_when_heard(site):
    site.read("wash", at(0), A)
    site.read("spare", at(0), B)
    for device in ("wash", "spare"):
        site.call("tracking.remove_device", device)
    site.call("tracking.replay")
    assert places(site) == [(A, "Washer")]
    assert "wash" not in site.view("tracking.device_locations", "device")
    assert site.view("iot.reader_health", "device") == []
    assert site.view("tracking.unmapped_devices", "device") == []
    site.read("wash", at(1), A)
    assert site.view("iot.reader_health", "device") == ["wash"]


def test_a_mistyped_location_goes_once_nothing_is_at_it(site, db):
    site.read("wash", at(0), A)
    with pytest.raises(psycopg.Error, match="mapped to"):
        site.call("tracking.remove_location", "Washer")
    db.execute("select tracking.map_device('default', 'wash', 'Wash')")
    (correction,) = site.call("tracking.remove_location", "Washer")
    assert "Washer" not in site.view("tracking.stock", "location")
    undo(site, correction)
    with pytest.raises(psycopg.Error, match="already"):
        site.call("tracking.rename_location", "Wash", "Washer")
    site.call("tracking.rename_location", "Wash", "Washing")
    assert places(site) == [(A, "Washing")]


def test_what_cannot_be_meant_is_refused(site):
    site.read("wash", at(0), A)
    for action, arguments, sqlstate in [
        ("ignore_reads", {"since": at(0)}, "WP400"),
        ("ignore_reads", {"epc": A, "since": at(1), "until": at(0)}, "WP400"),
        ("ignore_reads", {"epc": B}, "WP404"),
        ("ignore_reads", {"device": "wsah"}, "WP404"),
        ("retag", {"epc": A, "new_epc": "new"}, "WP400"),
        ("retag", {"epc": A, "new_epc": "aa01"}, "WP409"),
        ("clock_offset", {"device": "wash"}, "WP400"),
        ("clock_offset", {"device": "wash", "clock_offset": "900 years"}, "WP400"),
        ("remove_location", {"location": "Moon"}, "WP404"),
    ]:
        with pytest.raises(psycopg.Error) as refusal:
            site.correct(action, **arguments)
        assert refusal.value.sqlstate == sqlstate, (action, arguments)
    assert site.view("tracking.corrections", "action") == []


def test_over_http(site, api):
    site.read("wash", at(0), A)
    site.read("gantry", at(1), B)
    admin, word = api("admin"), {"author": "dock office", "reason": "checked"}
    for body in (
        {"action": "retag", "epc": A, "new_epc": B},
        {"action": "clock_offset", "device": "gantry", "clock_offset_seconds": -60},
    ):
        admin.post("/api/shipments/corrections", json=body | word).raise_for_status()
    admin.put(f"/api/tracking/assets/{B}", json={"name": "Basket 1"}).raise_for_status()
    renaming = {"location": "Washer", "name": "Wash"}
    admin.post("/api/tracking/locations/rename", json=renaming).raise_for_status()

    assert admin.get(f"/api/tracking/assets/{A}").json()["name"] == "Basket 1"
    (move,) = admin.get("/api/tracking/movements").json()["items"]
    assert (move["device"], move["reads"], move["moved_at"]) == (
        "gantry",
        1,
        "2026-03-02T04:59:00Z",
    )
    assert admin.get("/api/shipments/corrections").json()["items"][0]["clock_offset_seconds"] == -60
    stock = admin.get("/api/tracking/stock", params={"at": at(0).isoformat()}).json()
    assert {"location": "Wash", "assets": 1} in stock


def test_from_the_command_line(site, cli):
    site.read("wash", at(0), A)
    site.read("gantry", at(1), A)
    why = ("--reason", "checked")
    assert cli("readers", "offset", "gantry", "--add", "-2 hours", *why).returncode == 0
    assert places(site) == [(A, "Washer")]
    ignore = ("ignore_reads", "--device", "wash", "--since", at(0).isoformat())
    assert cli("tracking", "correct", *ignore, *why).stdout == "Recorded as correction 2.\n"
    assert places(site) == [(A, "Gantry")]
    assert cli("tracking", "undo", 2, *why).returncode == 0
    trail = json.loads(cli("tracking", "corrections", "--json").stdout)
    assert [(row["concerns"], bool(row["undone_at"])) for row in trail] == [
        ("gantry -02:00:00", False),
        ("wash", True),
    ]


def test_names_and_types_from_a_file(site, cli, tmp_path):
    site.call("tracking.describe_asset", B, "Old name", "pallet")
    (tmp_path / "assets.csv").write_text(
        "Tag ID;Asset name;Category\naa 01;Crate Ω;crate\nAA02;Pallet 2;\n"
        "3.03E+23;Lost digits;crate\nAA03;One;crate\nAA03;Another;crate\n"
    )
    result = cli("import", "assets", tmp_path / "assets.csv")
    assert "2 accepted, 0 duplicates, 3 rejected" in result.stdout
    assert 'line 4: "3.03E+23" is not an EPC' in result.stdout
    site.read("wash", at(0), A, B, C)
    assert site.view("tracking.assets", "epc, name, type") == [
        (A, "Crate Ω", "crate"),
        (B, "Pallet 2", "pallet"),
        (C, None, None),
    ]
