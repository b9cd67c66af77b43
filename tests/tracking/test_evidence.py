"""Reads that compete, for movements and for doors."""

import json

import pytest

from tests.shipments.site import at, lines
from tests.support.system import SAMPLES

A = "AA01"


def send(site, device, *reads, epc=A, **more):
    events = [{"epc": epc, "time": time, "rssi": rssi, **more} for time, rssi in reads]
    site.call("iot.ingest_tag_reads", device, events)


@pytest.fixture
def packed(site):
    site.manifest(lines("L1", at(2), "S1"))
    site.pack("S1", at(0), A)
    return site


def test_a_movement_shows_its_evidence(site):
    send(site, "wash", (at(0), -50), (at(1), -60))
    send(site, "gantry", (at(1), -50), (at(1, 0, 4), -45), antenna=2)
    send(site, "out", (at(2), None))
    assert site.view("tracking.movements", "moved_at, device, antenna, reads, rssi, lead_db") == [
        (at(1), "gantry", 2, 2, -45, pytest.approx(12.1)),
        (at(2), "out", None, 1, None, None),
    ]


def test_it_takes_a_clear_lead_which_a_count_can_give(site):
    send(site, "wash", (at(0), -50), (at(1), -50))
    send(site, "gantry", (at(1), -48))
    assert site.view("tracking.assets", "location") == ["Washer"]
    send(site, "gantry", (at(1, 0, 0.1), -50))
    assert site.view("tracking.assets", "location") == ["Gantry"]
    site.set("tracking.evidence_lead", "6")
    assert site.view("tracking.assets", "location") == ["Washer"]


def test_with_no_window_the_last_read_wins_and_doctor_says_so(site, db):
    site.set("tracking.evidence_window", "0")
    send(site, "wash", (at(0), -40))
    send(site, "out", (at(0, 0, 1), -75))
    assert (site.view("tracking.assets", "location"), site.trips()) == (["Door 1"], ["shipped"])
    (remedy,) = db.column("select remedy from core.list_problems() where problem ~ 'last read'")
    db.execute(remedy.partition(" run ")[2])
    db.drain()
    assert (site.view("tracking.assets", "location"), site.trips()) == (["Washer"], [])


def test_a_late_read_restores_bounces_that_an_earlier_release_did_not_store(site, db):
    site.set("tracking.evidence_window", "0")
    for seconds, device in ((0, "wash"), (10, "gantry"), (20, "wash"), (40, "gantry")):
        site.read(device, at(seconds=seconds), A)
    db.execute("delete from tracking.movement where withdrawn_at is not null")
    db.execute("update tracking.movement set device_id = null")
    site.read("in", at(seconds=30), A)
    assert site.view("tracking.movements", "moved_at") == [at(seconds=s) for s in (10, 20, 30, 40)]


def test_a_return_moments_after_shipping_is_an_exception_until_it_is_ignored(packed):
    packed.read("out", at(2), A)
    packed.read("in", at(2, 0, 20), A)
    assert (packed.trips(), packed.exceptions("kind, epc")) == (["returned"], [("quick_return", A)])
    packed.correct("ignore_reads", device="in", until=at(3))
    assert (packed.trips(), packed.exceptions()) == (["shipped"], [])


def test_a_basket_that_turns_back_at_the_door_stays_in_its_stack(packed):
    packed.read("out", at(0, 10), A)
    packed.read("wash", at(1), A)
    assert (packed.trips(), packed.exceptions()) == (["packed"], ["turned_back"])
    packed.read("out", at(2), A)
    assert (packed.trips("oblpn, shipped_at"), packed.exceptions()) == ([("S1", at(2))], [])


def test_a_read_indoors_ends_a_trip_and_one_outside_does_not(packed):
    packed.read("out", at(2), A)
    packed.read("wash", at(9), A)
    assert packed.trips("state, ended_at, ended_by") == [("returned", at(9), "indoors")]
    packed.call("tracking.set_location_role", "Washer", "outside")
    assert packed.trips() == ["shipped"]


def test_a_direction_holds_for_the_whole_pass(packed):
    packed.read("out", at(2), A)
    packed.read("out", at(30), A)
    assert packed.trips() == ["inferred", "shipped"]
    send(packed, "out", (at(30, 0, 8), -50), direction="In")
    packed.read("out", at(30, 0, 9), A)
    assert packed.trips("state, ended_at") == [("returned", at(30))]
    assert packed.exceptions() == []


def test_zebras_direction_is_read(site):
    event = json.loads((SAMPLES / "readers/zebra_directionality_timed_out.json").read_text())
    site.call("iot.ingest_tag_reads", "in", event)
    assert (site.view("iot.tag_reads", "direction"), site.trips()) == (["out"], ["shipped"])
