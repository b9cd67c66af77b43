"""The adaptive profile on the faults of real receivers."""

import json
import random
from itertools import pairwise

import pytest

from bench import beacon_lock
from tests.beacon.helpers import call, open_business, refused
from tests.beacon.locks import download, heard, in_node, in_sql, open_venues, step
from tests.support.system import ROOT, data_file
from waypost.postgres import database

CASES = [json.loads(line) for line in (ROOT / "tests/cases/lock.jsonl").read_text().splitlines()]


def test_each_case_in_sql_over_http_and_offline(db, api):
    for case in CASES:
        tenant, ids = case["name"][:30], {"A": 1, "B": 2}
        db.execute("select core.create_tenant(%s)", tenant)
        venues = {name: open_business(db, n, name, 2, tenant) for name, n in ids.items()}
        for minor, power in case.get("tx_power", {}).items():
            query = "select beacon.register_hardware(%s, %s, 1, %s, %s, %s, %s, %s)"
            db.execute(query, tenant, minor, int(minor) + 1, *venues["A"], int(minor), power)

        def reading(each, venues=venues):
            if isinstance(each, dict):
                return each
            return dict(
                zip(("uuid", "major", "minor", "rssi"), (*venues[each[0]], *each[1:]), strict=True)
            )

        steps = [
            {"at_ms": n * case.get("step_ms", 1000), "scan": [*map(reading, scan)]}
            for n, scan in enumerate(case["scans"])
        ]
        app, state, over_http = api("resolve", tenant), None, []
        for each in steps:
            body = each | {"state": state, "profile": "adaptive"}
            state = app.post("/api/beacon-sharding/lock_step", json=body).raise_for_status().json()
            over_http.append(state)
        (offline,) = in_node([{"venues": download(app, venues.values()), "steps": steps}])
        business, minor = case["expect"]["at"]
        for states in (in_sql(db, steps, "adaptive", tenant=tenant), over_http, offline):
            named = {(s["business_id"], s["minor"]) for s in states[case["expect"]["from"] - 1 :]}
            assert named == {(ids[business], minor)}, case["name"]


@pytest.fixture
def follow(db):
    """Runs stretches of (seconds, scan or a function that makes one), a scan a second."""
    open_venues(db)

    def run(*stretches):
        scans = [s() if callable(s) else s for seconds, s in stretches for _ in range(seconds)]
        return in_sql(db, [{"at_ms": n * 1000, "scan": s} for n, s in enumerate(scans)], "adaptive")

    return run


def changes(states):
    return [(s["at_ms"] // 1000, s["reason"], s["minor"]) for s in states if s["reason"]]


SEATED = [heard(0, -55), heard(1, -70)]


def test_a_moment_moves_no_seated_guest(follow):
    for seconds, scan in [
        (1, [heard(0, -55), heard(1, -30)]),
        (1, [*SEATED, heard(2, -35)]),
        (15, [heard(1, -70)]),
        (15, []),
        (3, [heard(0, -75), heard(1, -70)]),
        (4, [*SEATED, heard(65535, -35, 65535)]),
        (30, [*SEATED, heard(65535, -50, 65535)]),
    ]:
        after = [*SEATED, heard(65535, -90, 65535)]
        assert changes(follow((30, SEATED), (seconds, scan), (12, after))) == [
            (1, "business_locked", 0)
        ], scan


def test_a_guest_who_moves_after_a_long_rest_is_followed(follow):
    _, (second, reason, minor) = changes(
        follow((200, SEATED), (20, [heard(0, -70), heard(1, -55)]))
    )
    assert (reason, minor) == ("stronger", 1)
    assert second <= 212


def test_a_guest_between_two_tables_keeps_one_and_is_told_of_the_doubt(follow):
    dice = random.Random(1)

    def scan():
        return [heard(m, round(dice.gauss(-65, 4))) for m in (0, 1) if dice.random() < 0.6]

    states = follow((600, scan))
    assert sum(a["minor"] != b["minor"] for a, b in pairwise(states[60:])) <= 1
    assert 0.3 < sum(state["confidence"] for state in states) / 600 < 0.7


def test_confidence_falls_with_silence_until_the_lock_is_lost(follow):
    states = follow((30, SEATED), (30, []))
    assert [reason for _, reason, _ in changes(states)] == ["business_locked", "lost"]
    confidence = [state["confidence"] for state in states]
    assert (confidence[0], confidence[50]) == (0, 0)
    assert confidence[29] > 0.99 > confidence[32] > confidence[40] > 0


def test_a_dead_beacon_is_given_up(follow):
    assert changes(follow((30, SEATED), (25, SEATED[1:])))[1:] == [(48, "vanished", 1)]


@pytest.mark.parametrize("interval", [3, 10, 40])
def test_a_slow_beacon_locks_at_its_second_advert_and_stays(follow, interval):
    states = follow(*[(1, [heard(1)]), (interval - 1, [])] * 4)
    assert changes(states) == [(interval, "business_locked", 1)]


def test_it_does_not_matter_how_callbacks_split_a_scan(db, follow):
    ours, theirs = heard(0, -50), heard(65535, -80, 65535)
    steps = [
        {"at_ms": second * 1000 + n, "scan": scan}
        for second in range(5)
        for n, scan in enumerate([[theirs], [], [ours], []])
    ]
    assert changes(in_sql(db, steps, "adaptive")) == [(1, "business_locked", 0)]


def test_a_forged_state_is_refused_or_harmless(db, follow):
    good = follow((3, SEATED))[-1]
    for forged in ({"steadiness": "x"}, {"levels": [1]}, {"levels": good["levels"] * 2}):
        with refused(400, "state"):
            step(db, good | forged, SEATED, 3000)
    assert step(db, good | {"levels": [{}], "gap_ms": None}, SEATED, 3000)["minor"] == 0
    assert step(db, None, [{"uuid": 1}], 0, "adaptive")["malformed_readings"] == 1


def test_a_profile_that_a_tenant_already_called_adaptive_stays_its_own(db):
    with refused(409, "built in"):
        call(db, "define_lock_profile", "adaptive", {})
    call(db, "define_lock_profile", "mine", {})
    db.execute("update beacon.lock_profile set name = 'adaptive'")
    call(db, "define_lock_profile", "adaptive", {"business_scans": 9})
    query = "select method, business_scans from beacon.lock_profiles where name = 'adaptive'"
    assert db.rows(query) == [("scans", 9)]


def test_it_follows_real_walks_and_holds_at_rest_through_lost_packets(db):
    with database.connect(db.url, "test") as connection:
        room = beacon_lock.Room(connection, data_file("tetam_anchors.csv").parent)
        assert beacon_lock.total(room.score(room.walks(), "adaptive")).share >= 0.55
        lossy = beacon_lock.with_losses(room.rests(), 5)
        at_rest = beacon_lock.total(room.score(lossy, "adaptive"))
        assert at_rest.switches_in_five_minutes <= 1
        assert at_rest.share > 0.9
