"""What all profiles of the lock share, and the published results of default and walking."""

import pytest
from psycopg.types.json import Jsonb

from bench import beacon_lock
from tests.beacon.helpers import call, refused
from tests.beacon.locks import SHARD, heard, open_venues, step
from tests.support.system import data_file
from waypost.postgres import database


@pytest.fixture
def venue(db):
    open_venues(db)


def locked(db, scan, profile=None):
    state = None
    for second in range(3):
        state = step(db, state, scan, second * 1000, profile)
    return state


def test_the_lock_stores_nothing_and_believes_no_id(db, venue):
    with db.conn.transaction():
        db.execute("set transaction read only")
        state = locked(db, [heard(1)])
        forged = step(db, state | {"business_id": 5, "service_point_id": 5, "extra": 1}, [], 2500)
    assert (forged["business_id"], forged["service_point_id"], "extra" in forged) == (0, 1, False)


@pytest.mark.parametrize("profile", ["default", "adaptive"])
def test_the_lock_lets_go_of_what_is_removed(db, venue, profile):
    scan = [heard(0), heard(1, -70)]
    state = locked(db, scan, profile)
    call(db, "remove_service_point", 0, 0)
    state = step(db, state, scan, 3000)
    assert (state["business_id"], state["service_point_id"], state["reason"]) == (
        0,
        None,
        "removed",
    )
    state = step(db, state, scan, 4000)
    assert state["service_point_id"] == 1
    call(db, "remove_business", 0)
    state = step(db, state, scan, 5000)
    assert (state["business_id"], state["region"], state["reason"]) == (None, None, "removed")


def test_a_beacons_measured_power_calibrates_it(db, venue):
    scan = [heard(0, -60), heard(1, -66)]
    call(db, "calibrate", 0, 1, None)
    assert locked(db, scan)["service_point_id"] == 0
    call(db, "register_hardware", "faint", 0, 1, SHARD, 0, 1, tx_power=-71)
    assert locked(db, scan)["service_point_id"] == 1


def test_a_tenant_defines_profiles_of_its_own(db, venue):
    call(db, "define_lock_profile", "eager", {"business_scans": 1})
    assert step(db, None, [heard(1)], 0, "eager")["service_point_id"] == 1
    for changes in ({"alpha": 2}, {"alpha": None}, {"alpha": "x"}, {"speed": 1}, Jsonb([])):
        with refused(400, "profile"):
            call(db, "define_lock_profile", "eager", changes)
    with refused(409, "built in"):
        call(db, "define_lock_profile", "default", {})


def test_malformed_input_is_refused(db, venue):
    good = locked(db, [heard(0)])
    for state, scan in [
        (None, {}),
        (None, [1]),
        (None, [{"rssi": -50}]),
        (None, [heard(0) | {"uuid": "nope"}]),
        (Jsonb([1]), []),
        (good | {"levels": [{"minor": 0, "rssi": "loud"}]}, [heard(0)]),
        (good | {"at_ms": "noon"}, []),
    ]:
        with refused(400, "scan|state|reading"):
            step(db, state, scan, 3000)
    with refused(413, "too many"):
        step(db, None, [heard(0)] * 1001, 0)
    with refused(400, "time"):
        step(db, None, [], None)


def test_the_walking_profile_follows_real_walks_and_holds_at_rest(db):
    with database.connect(db.url, "test") as connection:
        room = beacon_lock.Room(connection, data_file("tetam_anchors.csv").parent)
        assert beacon_lock.total(room.score(room.walks(), "default")).right == 120
        assert beacon_lock.total(room.score(room.walks(), "walking")).right == 250
        for profile in ("default", "walking"):
            at_rest = beacon_lock.total(room.score(room.rests(), profile))
            assert at_rest.switches == 0
            assert at_rest.share > 0.98
