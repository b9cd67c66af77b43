"""A beacon's life, its health, and legacy beacons."""

import uuid

import pytest

from tests.beacon.helpers import call, health, refused

MAC, NEW = "48:87:2D:0A:0B:0C", "BC:57:29:01:02:03"
OLD_UUID = str(uuid.UUID(int=1))


@pytest.fixture
def installed(db, cafe):
    call(db, "register_hardware", MAC, 1, 1, *cafe, 0, tx_power=-59, interval_ms=400)
    call(db, "verify_broadcast", MAC, *cafe, 0, rssi=-50, battery_percent=80)


def events(db, mac=MAC):
    return [(e["event"], e["status"]) for e in reversed(call(db, "list_hardware_history", mac))]


def test_history_follows_the_life_and_repeats_add_nothing(db, cafe):
    for function, arguments in [
        ("add_hardware", ()),
        ("register_hardware", (1, 1, *cafe, 0)),
        ("verify_broadcast", (*cafe, 0)),
        ("register_hardware", (1, 1, *cafe, 0)),
        ("retire_hardware", ()),
    ]:
        for spelling in ("48872d0a0b0c", "48-87-2D-0a-0b-0c", " 4887.2d0a.0b0c "):
            call(db, function, spelling, *arguments)
    assert [status for _, status in events(db)] == ["unassigned", "assigned", "verified", "retired"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"uuid": OLD_UUID}, f"UUID is {OLD_UUID}, not"),
        ({"major": 9}, "major is 9, not 0"),
        ({"minor": 1}, "minor is 1, not 0"),
    ],
)
def test_another_address_is_refused(db, cafe, change, words):
    address = {"uuid": cafe[0], "major": 0, "minor": 0} | change
    with refused(409, words):
        call(db, "register_hardware", MAC, 1, 1, **address)
    assert call(db, "list_hardware") == []


def test_what_the_life_does_not_allow_is_refused(db, cafe, installed):
    call(db, "add_service_point", 1, 9, "New")
    with refused(409, "it has none yet"):
        call(db, "register_hardware", NEW, 1, 9, *cafe, 3)
    with refused(409, "is already assigned to service point 1"):
        call(db, "register_hardware", MAC, 1, 2, *cafe, 1)
    with refused(409, "is not assigned to this service point"):
        call(db, "check_placement", NEW, 1, 2, replaces=MAC)
    with refused(400, "cannot replace itself"):
        call(db, "replace_hardware", MAC, MAC.lower())
    with refused(404, "no beacon"):
        call(db, "verify_broadcast", NEW, *cafe, 0)
    call(db, "retire_hardware", MAC)
    with refused(409, "is retired"):
        call(db, "move_hardware", MAC, 1, 2)
    with refused(409, "no address to verify"):
        call(db, "verify_broadcast", MAC, *cafe, 0)
    call(db, "unassign_hardware", MAC)
    assert call(db, "move_hardware", MAC, 1, 9)[0]["minor"] == 3


@pytest.mark.parametrize(
    ("field", "value", "words"),
    [
        ("uuid", OLD_UUID, "UUID is"),
        ("major", 5, "major is 5, not 0"),
        ("minor", 6, "minor is 6, not 0"),
        ("tx_power", -57, "TxPower is -57, not -59"),
        ("company_id", 0x4458, "company id is 0x4458, not 0x004C"),
    ],
)
def test_a_failed_verification_names_the_field_and_is_kept(
    db, cafe, installed, field, value, words
):
    heard = {"uuid": cafe[0], "major": 0, "minor": 0, field: value}
    (result,) = call(db, "verify_broadcast", MAC, **heard)
    assert (result["verified"], result["mismatches"]) == (False, [field])
    assert words in result["problem"]
    row = health(db, MAC)
    assert (row["health"], str(row[f"observed_{field}"])) == ("mismatch", str(value))
    assert events(db)[-1] == ("verification_failed", "assigned")


def test_replacing_is_one_operation(db, cafe, installed):
    call(db, "calibrate", 1, 1, 5)
    for _ in range(2):
        assert call(db, "replace_hardware", NEW, replaces=MAC)[0]["minor"] == 0
    old, new = health(db, MAC), health(db, NEW)
    assert (old["status"], old["replaced_by"]) == ("retired", NEW)
    assert (new["health"], new["service_point_id"], new["interval_ms"]) == ("unverified", 1, 400)
    assert call(db, "get_service_point", 1, 1)[0]["calibration_db"] == 0


def test_a_refused_replacement_retires_nothing(db, cafe, installed):
    call(db, "register_hardware", NEW, 1, 2, *cafe, 1)
    with refused(409, "is already assigned to service point 2"):
        call(db, "replace_hardware", NEW, replaces=MAC)
    assert health(db, MAC)["status"] == "verified"


def test_a_moved_beacon_is_a_mismatch_until_it_is_rewritten(db, cafe, installed):
    assert call(db, "move_hardware", MAC, 1, 3)[0]["minor"] == 2
    row = health(db, MAC)
    assert (row["health"], row["minor"], row["observed_minor"]) == ("mismatch", 2, 0)
    assert events(db)[-1] == ("moved", "assigned")
    call(db, "verify_broadcast", MAC, *cafe, 2)
    assert health(db, MAC)["health"] == "ok"


def test_sightings_feed_the_health_view(db, cafe, installed):
    def after(**sighting):
        seen = {"hardware_id": MAC.lower(), "uuid": cafe[0], "major": 0, "minor": 0} | sighting
        batch = [seen, seen | {"hardware_id": "stranger", "uuid": OLD_UUID}]
        assert db.value("select beacon.report_sightings('default', %s)", batch) == 1
        return health(db, MAC)

    db.execute("update beacon.unit set last_seen_at = now() - interval '31 days'")
    assert health(db, MAC)["health"] == "silent"
    assert (
        after(rssi=0).items() >= {"health": "ok", "battery_percent": 80, "last_rssi": None}.items()
    )
    assert after(battery_mv=2400)["health"] == "low_battery"
    db.execute("select core.set_setting('default', 'beacon.low_battery_mv', '2000')")
    assert after()["health"] == "ok"
    assert after(minor=4).items() >= {"health": "mismatch", "status": "verified"}.items()
    with refused(400, "malformed"):
        after(major="x")


def test_a_legacy_beacon_resolves_until_it_is_migrated(db, cafe):
    def place(*address):
        return [row["service_point_id"] for row in call(db, "resolve_legacy", OLD_UUID, *address)]

    call(db, "add_legacy_beacon", OLD_UUID, 1)
    call(db, "add_legacy_beacon", OLD_UUID, 1, 2, major=5, minor=6, hardware_id=MAC.lower())
    assert (place(), place(5, 7), place(5, 6)) == ([None], [None], [2])
    with refused(409, "another place"):
        call(db, "add_legacy_beacon", OLD_UUID, 1, 3, major=5, minor=6)
    with refused(409, "a UUID from the pool"):
        call(db, "add_legacy_beacon", cafe[0], 1)
    call(db, "register_hardware", MAC, 1, 2, *cafe, 1)
    assert place(5, 6) == [2]
    call(db, "verify_broadcast", MAC, *cafe, 1)
    assert (place(5, 6), place(5, 7)) == ([], [None])
    call(db, "remove_legacy_beacon", OLD_UUID)
    assert place() == []
