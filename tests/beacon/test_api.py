"""The beacon routes, over real HTTP."""

import asyncio
import uuid

import pytest

from tests.beacon.helpers import call, open_business
from waypost.api.routes._beacon_lookups import look_up
from waypost.api.store import Store

BASE = "/api/beacon-sharding"
MAC = "48:87:2D:00:00:01"
STRANGER = str(uuid.UUID(int=7))


@pytest.fixture
def admin(api):
    return api("admin")


def post(client, name, status=200, **body):
    response = client.post(f"{BASE}/{name}", json=body)
    assert response.status_code == status, response.text
    return response.json()


@pytest.mark.parametrize(("suffix", "spell"), [("", str), (".cfm", str.upper), (".cfm", str.lower)])
def test_the_seven_endpoints_take_any_letter_case(admin, suffix, spell):
    def send(name, **body):
        return post(admin, name + suffix, **{spell(key): value for key, value in body.items()})

    post(admin, "businesses", BusinessID=2**40, Name="Café")
    post(admin, f"businesses/{2**40}/service_points", ServicePointID=456, Name="Window")
    place = {"BusinessID": 2**40, "ServicePointID": 456}
    namespace = send("allocate_business_namespace", BusinessID=2**40)
    minor = send("allocate_servicepoint_minor", **place)["BeaconMinor"]
    shard, major = namespace["BeaconShardUUID"], namespace["BeaconMajor"]
    address = {"UUID": shard.upper(), "Major": major, "Minor": minor}

    registered = send("register_beacon_hardware", HardwareId=MAC, TxPower=-65, **place, **address)
    assert registered == {"OK": True, "Status": "assigned"}
    verified = send("verify_beacon_broadcast", HardwareId="48872d000001", RSSI=-60, **address)
    assert verified == {"OK": True, "Status": "verified"}
    business = {"OK": True, "BusinessID": 2**40, "BusinessName": "Café"}
    assert send("resolve_business", UUID=shard.replace("-", ""), Major=major) == business
    assert send("resolve_servicepoint", **address) == business | {
        "ServicePointID": 456,
        "ServicePointName": "Window",
        "CalibrationDb": 6,
    }
    pool = admin.get(f"{BASE}/get_shard_pool{suffix}").json()
    assert {"UUID": shard} in pool["Shards"]
    since = admin.get(f"{BASE}/get_shard_pool{suffix}", params={spell("since"): pool["Version"]})
    assert since.json() == pool | {"Shards": []}


def test_a_batch_answers_each_address_in_order(api, cafe):
    shard, major = cafe
    batch = [
        {"uuid": shard, "MAJOR": major, "Minor": 2},
        {"UUID": STRANGER, "Major": major, "Minor": 2},
        {"UUID": shard, "Major": major, "Minor": 9},
    ]
    app = api("resolve")
    points = post(app, "resolve_servicepoint", beacons=batch)["Results"]
    assert [(r["Found"], r["BusinessID"], r["ServicePointID"]) for r in points] == [
        (True, 1, 3),
        (False, None, None),
        (False, 1, None),
    ]
    businesses = post(app, "resolve_business", Beacons=batch)["Results"]
    assert [result["Found"] for result in businesses] == [True, False, True]
    assert post(app, "resolve_business", Beacons=[])["Results"] == []
    assert "at most 1000" in post(app, "resolve_business", 413, Beacons=batch * 334)["hint"]


def test_a_resolve_token_can_do_nothing_else(api):
    app, nobody = api("resolve"), api()
    allowed = set()
    for path, methods in nobody.get("/docs/openapi.json").json()["paths"].items():
        for method in methods if path.startswith("/api/") else ():
            url = path.format_map(_Ones())
            if path.startswith(BASE):
                assert nobody.request(method, url, json={}).status_code == 401, path
            if app.request(method, url, json={}).status_code not in (401, 403):
                allowed.add(path.removeprefix(f"{BASE}/").removesuffix(".cfm"))
    assert allowed == {
        "resolve_business",
        "resolve_servicepoint",
        "resolve_legacy",
        "get_shard_pool",
        "get_venue",
        "lock_step",
    }


class _Ones(dict):
    def __missing__(self, _):
        return "1"


def test_resolution_checks_the_token_and_keeps_to_its_tenant(db, api, cafe):
    address = {"UUID": cafe[0], "Major": cafe[1], "Minor": 0}
    db.execute("select core.create_tenant('other')")
    open_business(db, 1, "Another", 1, "other")
    revoked = api("resolve")
    db.execute("select core.revoke_token('default', token_id) from core.list_tokens('default')")
    for name in ("resolve_business", "resolve_servicepoint"):
        for body in (address, {"Beacons": []}, {"Beacons": [address] * 50}):
            post(revoked, name, 401, **body)
            post(api("ingest"), name, 403, **body)
        assert post(api("resolve", "other"), name, 404, **address)["error"] == "not_found"


def test_simultaneous_look_ups_each_get_their_own_answer(db, service_url, cafe):
    db.execute("select core.create_tenant('other')")
    ours, theirs = db.token("resolve"), db.token("resolve", "other")
    store, statements = Store(service_url), []
    rows = store.rows
    store.rows = lambda *arguments: statements.append(arguments) or rows(*arguments)

    async def ask(*requests):
        async with store.pool:
            tasks = [
                asyncio.create_task(
                    look_up(store, token, {"uuid": cafe[0], "major": cafe[1], "minor": minor})
                )
                for token, minor in requests
            ]
            await asyncio.sleep(0)
            tasks[0].cancel()
            return await asyncio.gather(*tasks[1:], return_exceptions=True)

    third, foreign, unknown, refused, business, first = asyncio.run(
        ask((ours, 1), (ours, 2), (theirs, 2), (ours, 9), ("bad", 0), (ours, None), (ours, 0))
    )
    assert (third["service_point_id"], first["service_point_id"]) == (3, 1)
    assert (foreign, unknown, refused.sqlstate) == (None, None, "WP401")
    assert business == {"business_id": 1, "business_name": "Café"}
    assert len(statements) == 3


def test_the_pool_has_an_etag(db, api):
    app, url = api("resolve"), f"{BASE}/get_shard_pool"
    first = app.get(url)
    etag = first.headers["etag"]
    for held in (etag, f'"other", W/{etag}'):
        again = app.get(url, headers={"If-None-Match": held})
        assert (again.status_code, again.content, again.headers["etag"]) == (304, b"", etag)
    call(db, "add_shards", 1)
    assert len(app.get(url, headers={"If-None-Match": etag}).json()["Shards"]) == 65
    assert len(app.get(url, params={"since": first.json()["Version"]}).json()["Shards"]) == 1


@pytest.mark.parametrize(
    ("name", "body", "status", "words"),
    [
        ("resolve_business", {"UUID": "nope", "Major": 1}, 400, "UUID"),
        ("resolve_business", {"UUID": STRANGER, "Major": 65536}, 400, "Major"),
        ("resolve_servicepoint", {"UUID": STRANGER, "Major": 1}, 400, "Minor is missing"),
        ("allocate_business_namespace", {}, 400, "BusinessID"),
        ("allocate_business_namespace", {"BusinessID": 2**63}, 400, "BusinessID"),
        ("allocate_business_namespace", {"BusinessID": 9}, 404, "no business 9"),
        ("allocate_servicepoint_minor", {"BusinessID": 1, "ServicePointID": 9}, 404, "point 9"),
        ("businesses", {"BusinessID": 9, "Name": " "}, 400, "name"),
        ("businesses", {"BusinessID": 9, "Name": "a\0"}, 400, "NUL"),
        ("lock_step", {"Scan": [], "AtMs": 0, "Profile": "x"}, 404, "profile"),
        ("lock_step", {"Scan": [], "AtMs": 0, "State": {"levels": 1}}, 400, "state"),
    ],
)
def test_bad_requests_name_their_cause(admin, cafe, name, body, status, words):
    assert words in post(admin, name, status, **body)["message"]


@pytest.mark.parametrize("content", [b"", b"[1]", b"{", b"\xff", b"null"])
def test_a_body_that_is_no_object_is_refused(admin, content):
    assert admin.post(f"{BASE}/resolve_business", content=content).status_code == 400


def test_businesses_are_onboarded_listed_searched_and_removed(admin):
    names = [{"BusinessID": n, "name": f"Bar {n}"} for n in range(1, 6)]
    onboarded = post(admin, "onboard_businesses", Businesses=names)["Businesses"]
    assert [each["BeaconMajor"] for each in onboarded] == [0, 1, 2, 3, 4]
    assert admin.delete(f"{BASE}/businesses/2").status_code == 204
    first = admin.get(f"{BASE}/businesses", params={"limit": 3, "search": "bar"}).json()
    rest = admin.get(f"{BASE}/businesses", params={"after": first["next"], "search": "bar"}).json()
    assert [each["BusinessID"] for each in first["items"] + rest["items"]] == [1, 3, 4, 5]
    assert rest["next"] is None

    points = "businesses/1/service_points"
    assert [post(admin, points, Name=name)["ServicePointID"] for name in "ABA"] == [1, 2, 1]
    assert post(admin, f"{points}/2/calibration", CalibrationDb=-2.5)["CalibrationDb"] == -2.5
    assert admin.delete(f"{BASE}/{points}/1").status_code == 204
    assert [each["Name"] for each in admin.get(f"{BASE}/{points}").json()["items"]] == ["B"]


def test_the_life_of_a_beacon(admin, cafe):
    address = {"UUID": cafe[0], "Major": cafe[1], "Minor": 0}
    place = {"HardwareId": MAC, "BusinessID": 1, "ServicePointID": 1}
    post(admin, "register_beacon_hardware", 409, **place, **address | {"Minor": 1})
    post(admin, "register_beacon_hardware", **place, **address)
    failed = post(admin, "verify_beacon_broadcast", 409, HardwareId=MAC, **address | {"Minor": 7})
    assert (failed["OK"], failed["Mismatches"]) == (False, ["Minor"])
    assert "minor is 7, not 0" in failed["message"]
    assert post(admin, "move_beacon_hardware", **place | {"ServicePointID": 3})["Minor"] == 2
    assert post(admin, "replace_beacon_hardware", HardwareId="new", Replaces=MAC)["Minor"] == 2
    assert post(admin, "unassign_beacon_hardware", HardwareId="new")["Status"] == "unassigned"
    assert post(admin, "retire_beacon_hardware", HardwareId="new")["Status"] == "retired"
    retired = admin.get(f"{BASE}/hardware", params={"status": "retired"}).json()["items"]
    assert [(each["HardwareId"], each["ReplacedBy"]) for each in retired] == [
        (MAC, "new"),
        ("new", None),
    ]
    history = admin.get(f"{BASE}/hardware_history", params={"hardware_id": MAC, "limit": 2}).json()
    assert [each["Event"] for each in history["items"]] == ["retired", "moved"]


def test_the_lock_runs_over_http(api, cafe):
    app, state = api("resolve"), None
    scan = [{"uuid": cafe[0].upper(), "major": cafe[1], "minor": 1, "rssi": -60}]
    for second in range(3):
        state = post(app, "lock_step", state=state, scan=scan, at_ms=1_800_000_000_000 + second)
    assert (state["business_id"], state["service_point_id"]) == (1, 2)


def test_a_legacy_beacon_resolves_through_its_own_lookup(db, api, cafe):
    call(db, "add_legacy_beacon", STRANGER, 1, 2)
    app = api("resolve")
    assert post(app, "resolve_legacy", UUID=STRANGER)["ServicePointName"] == "Table 2"
    post(app, "resolve_servicepoint", 404, UUID=STRANGER, Major=0, Minor=0)
