"""The lock against the published vectors, a second implementation, and real RSSI."""

import json
import random

import pytest
from psycopg.types.json import Jsonb

from bench import beacon_lock
from tests.beacon.helpers import call, refused
from tests.beacon.phone import Lock
from tests.support.system import ROOT, data_file
from waypost import database

VECTORS = json.loads((ROOT / "docs/beacons-lock-vectors.json").read_text())
POINTS = VECTORS["service_points"]
SHARD = POINTS[0]["uuid"]
PLACES = {
    (SHARD, point["major"]): {
        each["minor"]: each["calibration_db"] for each in POINTS if each["major"] == point["major"]
    }
    for point in POINTS
}


@pytest.fixture
def venue(db):
    """The vectors' places: a business's id is its major, and a service point's its minor."""
    call(db, "import_rows", "shards", [{"uuid": SHARD}])
    for point in POINTS:
        major, minor = point["major"], point["minor"]
        call(db, "import_rows", "businesses", [{"id": major, "shard_uuid": SHARD, "major": major}])
        row = {"business_id": major, "id": minor, "minor": minor}
        call(db, "import_rows", "service_points", [row])
        call(db, "calibrate", major, minor, point["calibration_db"])


def step(db, state, scan, at_ms, profile=None):
    query = "select beacon.lock_step('default', %s, %s, %s, %s)"
    return db.value(query, state, Jsonb(scan), at_ms, profile)


def heard(minor, rssi=-60):
    return {"uuid": SHARD, "major": 0, "minor": minor, "rssi": rssi}


def locked(db, scan, profile=None):
    state = None
    for second in range(3):
        state = step(db, state, scan, second * 1000, profile)
    return state


def assert_outcome(state, expected, note):
    levels = {str(level["minor"]): level["rssi"] for level in state["levels"]}
    assert levels == pytest.approx(expected["levels"], abs=0.001), note
    assert {key: state[key] for key in expected} | {"levels": 0} == expected | {"levels": 0}, note
    assert (state["business_id"], state["service_point_id"]) == (state["major"], state["minor"])


def test_the_sql_passes_the_published_vectors(db, venue):
    for case in VECTORS["cases"]:
        state = None
        for each in case["steps"]:
            state = step(db, state, each["scan"], each["at_ms"], None if state else case["profile"])
            assert_outcome(state, each["expect"], (case["name"], each["at_ms"]))
    profiles = db.dicts("select * from beacon.lock_profiles")
    for profile in profiles:
        assert VECTORS["profiles"][profile["name"]].items() <= profile.items()
    assert len(profiles) == len(VECTORS["profiles"])


@pytest.mark.parametrize("case", VECTORS["cases"], ids=lambda case: case["name"])
def test_an_app_can_pass_the_published_vectors(case):
    lock = Lock(VECTORS["profiles"][case["profile"]], PLACES)
    for each in case["steps"]:
        lock.step(each["scan"], each["at_ms"])
        assert lock.outcome() == each["expect"]


@pytest.mark.parametrize("profile", VECTORS["profiles"])
def test_an_app_and_the_sql_agree_on_random_scans(db, venue, profile):
    dice, lock = random.Random(3), Lock(VECTORS["profiles"][profile], PLACES)
    state, now, reasons, near = None, 0, set(), []
    for number in range(1200):
        if number % 8 == 0:
            beacons = [heard(m, dice.randint(-90, -45)) for m in (0, 1, 2, 9)]
            beacons.append(heard(65535, dice.randint(-99, -60)) | {"major": 65535})
            near = dice.sample(beacons, dice.randint(0, 4))
        now += dice.choices([1000, 400, 0, -300, 5000, -9000], [70, 20, 2, 2, 4, 1])[0]
        scan = [
            each | {"rssi": each["rssi"] + dice.randint(-6, 6) if dice.random() > 0.05 else 0}
            for each in near
            for _ in range(dice.choice([0, 1, 1, 2]))
        ]
        state = step(db, state, scan, now, profile)
        lock.step(scan, now)
        assert_outcome(state, lock.outcome(), number)
        reasons.add(state["reason"])
    assert reasons >= {"business_locked", "stronger", "vanished", "lost", "clock_reset"}


def test_the_lock_stores_nothing_and_believes_no_id(db, venue):
    with db.conn.transaction():
        db.execute("set transaction read only")
        state = locked(db, [heard(1)])
        forged = step(db, state | {"business_id": 5, "service_point_id": 5, "extra": 1}, [], 2500)
    assert (forged["business_id"], forged["service_point_id"], "extra" in forged) == (0, 1, False)


def test_the_lock_lets_go_of_what_is_removed(db, venue):
    scan = [heard(0), heard(1, -70)]
    state = locked(db, scan)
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
        assert 0.25 < beacon_lock.total(room.score(room.walks(), "default")).share < 0.30
        assert beacon_lock.total(room.score(room.walks(), "walking")).share >= 0.55
        for profile in ("default", "walking"):
            at_rest = beacon_lock.total(room.score(room.rests(), profile))
            assert at_rest.switches == 0
            assert at_rest.share > 0.98
