"""What a shipped token may do."""

import uuid
from types import SimpleNamespace

import pytest

from tests.beacon.helpers import call, open_business
from waypost.api.routes import _beacon_allowance

BASE = "/api/beacon-sharding"


@pytest.fixture
def ask(db, api, cafe):
    """Posts with a resolve token, from a client behind a trusted proxy. The limit is 20."""
    db.execute("select core.set_setting('default', 'beacon.addresses_per_hour', '20')")
    app = api("resolve")

    def post(name, client="192.0.2.1", **body):
        headers = {"X-Forwarded-For": client}
        if name == "get_venue":
            return app.get(f"{BASE}/{name}", params=body, headers=headers)
        return app.post(f"{BASE}/{name}", json=body, headers=headers)

    return post


def test_every_way_of_trying_addresses_is_limited(db, ask, cafe):
    ids = list(range(2, 40))
    call(db, "onboard_businesses", ids, [f"Bar {n}" for n in ids])
    ways = [
        lambda at: ("resolve_business", at),
        lambda at: ("resolve_servicepoint", at),
        lambda at: ("resolve_servicepoint", {"Beacons": [at]}),
        lambda at: ("resolve_legacy", at | {"uuid": str(uuid.UUID(int=1))}),
        lambda at: ("lock_step", {"AtMs": 0, "Scan": [at | {"rssi": -50}]}),
        lambda at: ("lock_step", {"AtMs": 0, "Scan": [], "State": at | {"levels": []}}),
        lambda at: ("get_venue", at),
    ]
    for number, way in enumerate(ways):
        requests = [way({"uuid": cafe[0], "major": major, "minor": 0}) for major in range(22)]
        answers = [ask(name, f"192.0.2.{number}", **body) for name, body in requests]
        allowed = 2 if requests[0][0] == "get_venue" else 20
        assert [a.status_code == 429 for a in answers] == [n >= allowed for n in range(22)], number
        assert 3000 < int(answers[-1].headers["retry-after"]) <= 3600
        assert "Bar" not in answers[-1].text


def test_one_clients_sweep_costs_no_other_guest_anything(db, api, ask, cafe, caplog, monkeypatch):
    def sweep(first, count, client="2001:db8::1"):
        batch = [{"UUID": cafe[0], "Major": major} for major in range(first, first + count)]
        return ask("resolve_business", client, Beacons=batch).status_code

    assert (sweep(0, 1000), sweep(0, 20), sweep(20, 1), sweep(0, 20)) == (429, 200, 429, 200)
    assert (sweep(20, 1, "2001:db8::2"), sweep(20, 1, "2001:db8:1::1")) == (429, 200)
    assert caplog.text.count("FORWARDED_ALLOW_IPS") == 1
    batch = [{"UUID": cafe[0], "Major": major} for major in range(1000)]
    assert api("read").post(f"{BASE}/resolve_business", json={"Beacons": batch}).is_success

    later = _beacon_allowance.time.monotonic() + 3601
    monkeypatch.setattr(_beacon_allowance, "time", SimpleNamespace(monotonic=lambda: later))
    assert (sweep(20, 20), sweep(40, 1)) == (200, 429)
    db.execute("select core.set_setting('default', 'beacon.addresses_per_hour', '0')")
    assert sweep(0, 1000) == 200


def test_a_large_venue_and_strangers_beacons_use_up_no_allowance(ask, cafe):
    tables = [{"UUID": cafe[0], "Major": cafe[1], "Minor": n} for n in range(500)]
    strangers = [{"UUID": str(uuid.UUID(int=n)), "Major": n, "Minor": n} for n in range(500)]
    assert ask("resolve_servicepoint", Beacons=tables + strangers).is_success
    assert ask("lock_step", Scan=tables + strangers, AtMs=0).is_success
    assert ask("get_venue", uuid=cafe[0], major=cafe[1]).is_success


def test_a_strangers_malformed_reading_fails_no_scan_or_batch(db, api, cafe):
    good = {"UUID": cafe[0], "Major": cafe[1], "Minor": 1, "RSSI": -50, "HardwareId": "ours"}
    faults = [{"Major": -24272}, {"Minor": 70000}, {"UUID": "?"}, {"Minor": 1.5}, {"Major": None}]
    junk = [good | {"HardwareId": "theirs"} | fault for fault in faults] + [None, 7, "x", [], {}]
    call(db, "register_hardware", "ours", 1, 2, *cafe, 1)
    admin, state = api("admin"), None

    def post(name, **body):
        return admin.post(f"{BASE}/{name}", json=body).raise_for_status().json()

    for second in range(3):
        state = post("lock_step", Scan=[*junk, good], AtMs=second * 1000, State=state)
    assert (state["service_point_id"], state["malformed_readings"]) == (2, 10)
    assert post("lock_step", Scan=junk, AtMs=3000, State=state)["service_point_id"] == 2
    for name in ("resolve_business", "resolve_servicepoint"):
        found = [each["Found"] for each in post(name, Beacons=[*junk, good])["Results"]]
        assert found == [False] * 10 + [True]
    assert post("report_sightings", Sightings=[*junk, good, good | {"HardwareId": ""}]) == {
        "OK": True,
        "Recorded": 1,
        "Malformed": 10,
    }


def test_the_locks_answer_is_typed(api, cafe):
    app = api("resolve")
    document = app.get("/docs/openapi.json").json()
    answer = document["paths"][f"{BASE}/lock_step"]["post"]["responses"]["200"]
    name = answer["content"]["application/json"]["schema"]["$ref"].split("/")[-1]
    shape = document["components"]["schemas"][name]
    for profile in ("adaptive", "default"):
        state = app.post(f"{BASE}/lock_step", json={"Scan": [], "AtMs": 0, "Profile": profile})
        assert set(shape["required"]) <= state.json().keys() <= shape["properties"].keys()


def test_the_shards_in_use_are_those_with_a_business(db, api):
    def in_use():
        answer = app.get(f"{BASE}/get_shard_pool", params={"in_use": "true", "since": 1})
        return [shard["UUID"] for shard in answer.json()["Shards"]]

    app = api("resolve")
    assert in_use() == []
    first, _ = open_business(db, 1, "One", 1)
    call(db, "configure_shard", first, False)
    second, _ = open_business(db, 2, "Two", 1)
    assert in_use() == [first, second]
    call(db, "remove_business", 1)
    assert in_use() == [second]
