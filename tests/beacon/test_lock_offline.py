"""The JavaScript module, fed by get_venue, against the vectors and the SQL."""

import random

import pytest

from tests.beacon.helpers import call
from tests.beacon.locks import SHARD, VECTORS, download, heard, in_node, in_sql, open_venues

ADDRESSES = [(SHARD, 0), (SHARD, 65535)]


@pytest.fixture
def app(db, api):
    open_venues(db)
    return api("resolve")


def flat(value, path=""):
    if isinstance(value, dict | list):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return {k: v for key, item in items for k, v in flat(item, f"{path}/{key}").items()}
    return {path: value}


def assert_alike(ours, theirs):
    for number, (one, other) in enumerate(zip(ours, theirs, strict=True)):
        assert flat(one) == pytest.approx(flat(other), abs=0.002), number


def test_both_pass_the_published_vectors(db, app):
    cases = VECTORS["cases"]
    venues = {name: download(app, ADDRESSES, name) for name in VECTORS["profiles"]}
    for name, constants in VECTORS["profiles"].items():
        assert venues[name][0]["Profile"] == constants | {"name": name}
    assert sorted(db.column("select name from beacon.lock_profiles")) == sorted(venues)

    offline = in_node([{"venues": venues[c["profile"]], "steps": c["steps"]} for c in cases])
    for case, on_phone in zip(cases, offline, strict=True):
        for states in (on_phone, in_sql(db, case["steps"], case["profile"])):
            for each, state in zip(case["steps"], states, strict=True):
                levels = {str(level["minor"]): level["rssi"] for level in state["levels"]}
                got = {key: (state | {"levels": levels})[key] for key in each["expect"]}
                note = case["name"], each["at_ms"]
                assert flat(got) == pytest.approx(flat(each["expect"]), abs=0.001), note
                assert (state["business_id"], state["service_point_id"]) == (
                    state["major"],
                    state["minor"],
                )


def random_steps(count, stay):
    dice, now, near = random.Random(3), 0, []
    for number in range(count):
        if number % stay == 0:
            beacons = [heard(m, dice.randint(-90, -45)) for m in (0, 1, 2, 9)]
            beacons.append(heard(65535, dice.randint(-99, -40), 65535))
            near = dice.sample(beacons, dice.randint(0, 4))
        jumps = {1000: 700, 400: 200, 0: 20, -300: 20, 5000: 40, -9000: 8, 70_000: 3}
        now += dice.choices(list(jumps), list(jumps.values()))[0]
        scan = [
            each | {"rssi": each["rssi"] + dice.randint(-6, 6) if dice.random() > 0.05 else 0}
            for each in near
            for _ in range(dice.choice([0, 1, 1, 2]))
        ]
        yield {"at_ms": now, "scan": scan}


@pytest.mark.parametrize(("profile", "stay"), [("default", 8), ("walking", 8), ("adaptive", 25)])
def test_they_agree_on_random_scans(db, app, profile, stay):
    steps = list(random_steps(1000, stay))
    states = in_sql(db, steps, profile)
    assert_alike(
        states, in_node([{"venues": download(app, ADDRESSES, profile), "steps": steps}])[0]
    )
    reasons = {"business_locked", "stronger", "vanished", "lost", "clock_reset"}
    reasons |= {"business_changed"} if profile == "adaptive" else set()
    assert {state["reason"] for state in states} >= reasons


def test_a_state_passes_between_server_and_phone_and_between_profiles(db, app):
    scan = [heard(0, -70), heard(1, -55), heard(1) | {"uuid": "nope"}, None]
    steps = [{"at_ms": 1000 * n, "scan": scan} for n in range(9)]
    state = in_sql(db, steps[:3], "walking")[-1]
    for profile, some in (("adaptive", steps[3:6]), ("default", steps[6:])):
        run = {"venues": download(app, ADDRESSES, profile), "steps": some, "state": state}
        states = in_sql(db, some, profile, state)
        assert_alike(states, in_node([run])[0])
        assert [(s["minor"], s["reason"], s["malformed_readings"]) for s in states] == [
            (1, None, 2)
        ] * 3
        state = states[-1]


def test_a_venue_has_an_etag_that_follows_what_the_lock_needs(db, app):
    url, query = "/api/beacon-sharding/get_venue", {"uuid": SHARD.upper(), "major": 0}
    first = app.get(url, params=query)
    points = [(each["Minor"], each["CalibrationDb"]) for each in first.json()["ServicePoints"]]
    assert (points, first.json()["Profile"]["name"]) == ([(0, 0), (1, 0), (2, 6)], "adaptive")
    held = {"If-None-Match": first.headers["etag"]}
    call(db, "calibrate", 65535, 65535, 3)
    assert app.get(url, params=query, headers=held).status_code == 304
    for change in (
        ("calibrate", 0, 1, 3),
        ("remove_service_point", 0, 2),
        ("add_business", 0, "B"),
    ):
        call(db, *change)
        answer = app.get(url, params=query, headers=held)
        assert answer.status_code == 200
        held = {"If-None-Match": answer.headers["etag"]}
    assert len(answer.json()["ServicePoints"]) == 2
    assert app.get(url, params=query | {"major": 7}).status_code == 404
    assert "profile" in app.get(url, params=query | {"profile": "x"}).json()["message"]
