"""Stacks, trips and the states of loads."""

from datetime import UTC, date, datetime, timedelta

import psycopg
import pytest

from tests.shipments.site import Site, at, lines

A, B, C = "AA01", "AA02", "AA03"


def test_a_load_goes_from_planned_to_returned(site):
    site.manifest(lines("L1", at(2), "S1", "S2", baskets=1))
    assert site.loads("state, stacks_expected, baskets_expected") == [("planned", 2, 2)]
    site.pack("S1", at(0), A)
    assert site.loads("state, stacks_seen") == [("planned", 1)]
    site.pack("S2", at(0, 5), B)
    assert site.loads() == ["packed"]
    site.read("out", at(2, 10), A, B)
    assert site.loads("state, shipped_at, baskets_outstanding") == [("shipped", at(2, 10), 2)]
    site.read("in", at(26, 10), A)
    assert site.loads() == ["partly_returned"]
    assert site.view("tracking.outstanding_baskets", "epc, load_number") == [(B, "L1")]
    site.read("in", at(28, 10), B)
    assert site.loads("state, baskets_returned") == [("returned", 2)]
    assert site.view("tracking.load_counts", "state, loads") == [("returned", 1)]
    assert site.view("tracking.cycle_times", "day, destination, returned, mean_cycle_time") == [
        (date(2026, 3, 3), "Shop 1", 2, timedelta(hours=25))
    ]
    assert site.exceptions() == site.dead_letters() == []


def test_the_manifests_word_ships(site):
    site.pack("S1", at(0), A)
    site.manifest(lines("L1", at(2), "S1", status="Shipped"))
    assert site.trips("state, shipped_at, shipped_by") == [("shipped", at(2), "manifest")]
    site.read("out", at(1, 50), A)
    assert site.trips("shipped_at, shipped_by") == [(at(1, 50), "door")]


def test_the_window_is_inclusive_and_configurable(site):
    site.label("S1", at(0))
    for epc, seconds in [(A, -30), (B, 30), (C, 31)]:
        site.read("gantry", at(seconds=seconds), epc)
    site.read("wash", at(0), "AA04")
    assert site.trips("epc") == [A, B]
    site.set("tracking.pack_window", "1 minute")
    assert site.trips("epc") == [A, B, C]
    site.set("tracking.pack_window", "5 seconds")
    assert site.trips("epc") == []


def test_the_nearer_label_wins_even_when_it_comes_late(site):
    site.label("S1", at(0))
    for epc, seconds in [(A, 9), (B, 10), (C, 8), (C, 19)]:
        site.read("gantry", at(seconds=seconds), epc)
    assert site.trips("oblpn") == ["S1"] * 3
    site.label("S2", at(seconds=20))
    assert site.trips("epc, oblpn") == [(A, "S1"), (B, "S1"), (C, "S2")]


def test_a_second_picture_of_a_stack_is_no_new_trip(site):
    site.manifest(lines("L1", at(2), "S1"))
    site.pack("S1", at(0), A)
    site.pack("S1", at(0, 10), A, B)
    site.label("S1", at(0, 20))
    assert site.trips("epc, packed_at") == [(A, at(0)), (B, at(0, 10))]
    assert site.exceptions() == []


def test_a_basket_that_sits_at_the_return_door_returns_once(site):
    site.pack("S1", at(0), A)
    site.read("out", at(2), A)
    for hour in range(24, 60, 3):
        site.read("in", at(hour), A)
    assert site.trips("state, ended_at") == [("returned", at(24))]
    assert site.view("tracking.cycle_times", "returned") == [1]


def test_going_out_again_closes_the_earlier_trip_as_inferred(site):
    site.manifest(lines("L1", at(2), "S1") + lines("L2", at(50), "S2"))
    site.pack("S1", at(0), A)
    site.read("out", at(2), A)
    site.pack("S2", at(48), A)
    assert site.trips("oblpn, state, ended_at") == [
        ("S1", "inferred", at(48)),
        ("S2", "packed", None),
    ]
    assert site.loads("load_number, state") == [("L1", "returned"), ("L2", "packed")]
    site.read("in", at(30), A)
    assert site.trips("oblpn, state, ended_at")[0] == ("S1", "returned", at(30))
    assert site.view("tracking.cycle_times", "returned, inferred") == [(1, 0)]


def test_going_out_again_without_a_label_is_an_exception(site):
    site.manifest(lines("L1", at(2), "S1"))
    site.pack("S1", at(0), A)
    site.read("out", at(2), A)
    site.read("out", at(50), A)
    assert site.trips("oblpn, state") == [("S1", "inferred"), (None, "shipped")]
    assert site.exceptions("kind, epc") == [("unlabelled", A)]
    site.read("in", at(70), A)
    site.read("out", at(70, 1), A)
    assert site.trips() == ["inferred", "returned"]
    assert site.exceptions() == []


@pytest.mark.parametrize(("window", "hour_left"), [("5 s", 37), ("0", 2)])
def test_a_basket_parked_at_the_shipping_door_leaves_once(site, window, hour_left):
    site.set("tracking.evidence_window", window)
    site.pack("S1", at(0), A)
    for hour in range(2, 40, 5):
        site.read("out", at(hour), A)
    assert site.trips("state, shipped_at") == [("shipped", at(hour_left))]


def test_a_basket_moved_to_another_stack_leaves_the_first(site):
    site.manifest(lines("L1", at(2), "S1", "S2", status="shipped"))
    site.pack("S1", at(0), A, B)
    site.pack("S2", at(1), B)
    assert site.view("tracking.stacks", "oblpn, baskets_seen") == [("S1", 1), ("S2", 1)]
    assert site.trips() == ["shipped", "shipped", "unpacked"]


def test_a_second_open_trip_cannot_be_stored(site, db):
    site.pack("S1", at(0), A)
    with pytest.raises(psycopg.errors.UniqueViolation):
        db.execute(
            "insert into tracking.trip (tenant_id, epc, started_at, state)"
            " select tenant_id, epc, now(), 'packed' from tracking.trip"
        )


def test_expected_against_seen_raises_exceptions_once_the_load_has_left(site):
    site.manifest(lines("L1", at(2), "S1", "S2", baskets=3, stacks=3))
    site.pack("S1", at(0), A, B)
    assert site.exceptions() == ["stack_count"]
    site.read("out", at(2), A)
    kinds = ["basket_count", "left_behind", "stack_count", "stacks_not_seen"]
    assert site.exceptions() == kinds
    assert site.view("tracking.exception_counts", "kind, exceptions") == [(k, 1) for k in kinds]


def test_a_cancelled_load_has_nothing_outstanding_unless_it_leaves(site):
    site.manifest(lines("L1", at(2), "S1"), at(-2))
    site.pack("S1", at(0), A, B)
    site.manifest(lines("L1", at(2), None, status="cancelled"), at(1))
    assert site.loads("state, stacks_expected") == [("cancelled", 1)]
    assert site.trips() == ["cancelled"] * 2
    site.read("out", at(2), A)
    assert site.view("tracking.outstanding_baskets", "epc") == [A]
    assert site.exceptions() == ["shipped_after_cancel"]


def test_roles_and_maps_given_afterwards_apply_to_the_past(site):
    site.read("gantry", at(0), A)
    site.call("iot.ingest_camera_reads", "cam-2", {"image": "i", "time": at(0), "oblpn": "S1"})
    site.read("side", at(2), A)
    assert site.trips() == []
    site.call("tracking.map_device", "cam-2", "Gantry")
    assert site.trips() == ["packed"]
    site.call("tracking.map_device", "side", "Side door")
    site.call("tracking.set_location_role", "Side door", "shipping")
    assert site.trips() == ["shipped"]
    site.call("tracking.unmap_device", "side")
    assert site.trips() == ["packed"]
    site.set("tracking.epc_filter", "{BB}")
    assert site.trips() == []


def test_baskets_age_and_are_presumed_lost(site):
    now = datetime.now(UTC)
    for number, days in enumerate([1, 3, 20, 40]):
        left = now - timedelta(days=days)
        site.manifest(lines("L1", left, "S1", status="shipped"))
        site.pack("S1", left - timedelta(hours=1), f"AA0{number}")
    columns = "baskets, under_2_days, under_7_days, under_30_days, older, presumed_lost"
    assert site.view("tracking.outstanding_by_destination", columns) == [(4, 1, 1, 1, 1, 2)]
    site.set("tracking.lost_after", "30 days")
    assert site.view("tracking.presumed_lost", "epc") == ["AA03"]


def test_cycle_times_follow_the_sites_day(site):
    site.read("out", at(2), A)
    site.read("in", at(19, 30), A)
    assert site.view("tracking.cycle_times", "day") == [date(2026, 3, 2)]
    site.set("tracking.time_zone", "Europe/Brussels")
    assert site.view("tracking.cycle_times", "day") == [date(2026, 3, 3)]
    with pytest.raises(psycopg.Error, match="not the name of a time zone"):
        site.set("tracking.time_zone", "Mars/Olympus")


def test_tenants_are_kept_apart(site, db, login):
    other = Site(db, db.value("select core.create_tenant('other')"))
    site.manifest(lines("L1", at(2), "S1"))
    site.read("gantry", at(0), A)
    other.label("S1", at(0))
    assert site.trips() == other.trips() == other.loads() == []
    assert login("waypost_analyst", "other").rows("select * from tracking.loads") == []
