"""What an installer's scans say of beacons."""

import itertools
import uuid

import pytest

from tests.beacon.helpers import call, health

MAC, OTHER = "48:87:2D:00:00:01", "AA:00:00:00:00:09"
FACTORY = "e2c56db5-dffb-48d2-b060-d0f5a71096e0"


@pytest.fixture
def right(db, cafe):
    """The frame of a beacon that is verified at service point 1."""
    call(db, "register_hardware", MAC, 1, 1, *cafe, 0, tx_power=-59)
    call(db, "verify_broadcast", MAC, *cafe, 0)
    return {"hardware_id": MAC, "uuid": cafe[0], "major": cafe[1], "minor": 0, "tx_power": -59}


def test_health_is_the_same_in_any_order_of_frames(db, cafe, right):
    factory = right | {"uuid": FACTORY, "major": 5}
    for frames, expected in [
        ([right, factory], ("ok", [])),
        ([right, right | {"company_id": 0x4458}], ("ok", [])),
        ([right, factory, right | {"minor": 1}], ("mismatch", ["minor"])),
        ([right | {"tx_power": None}, right | {"tx_power": -70}], ("mismatch", ["tx_power"])),
        ([factory, factory | {"minor": 9}], ("mismatch", ["uuid", "major"])),
    ]:
        for order in itertools.permutations(frames):
            for reports in ([list(order)], [[frame] for frame in order]):
                call(db, "verify_broadcast", MAC, *cafe, 0)
                for report in reports:
                    call(db, "report_sightings", report)
                row = health(db, MAC)
                assert (row["health"], row["mismatches"]) == expected, reports


def test_a_later_scan_supersedes_an_earlier_one(db, right):
    for frame, expected in ((right | {"minor": 1}, "mismatch"), (right, "ok")):
        db.execute("update beacon.sighting set seen_at = seen_at - interval '11 minutes'")
        call(db, "report_sightings", [frame])
        assert health(db, MAC)["health"] == expected


def test_an_unknown_device_with_a_tables_address_is_flagged(db, login, right):
    harmless = [
        right | {"hardware_id": "AA:00:00:00:00:01", "uuid": FACTORY},
        right | {"hardware_id": "AA:00:00:00:00:02", "major": "x"},
        right | {"hardware_id": "AA:00:00:00:00:03", "company_id": 0x4458},
        right | {"hardware_id": str(uuid.UUID(int=1))},
    ]
    call(db, "report_sightings", [right, *harmless])
    assert health(db, MAC)["health"] == "ok"
    clone = right | {"hardware_id": OTHER.lower()}
    call(db, "report_sightings", [clone, clone | {"minor": 2}, right])
    analyst = login("waypost_analyst", "default")
    assert analyst.row("select health, problem from beacon.hardware_health") == (
        "impostor",
        f"an unknown device sends its address: {OTHER}",
    )
    query = "select hardware_id, service_point_name from beacon.impostors order by 2"
    assert analyst.rows(query) == [(OTHER, "Table 1"), (OTHER, "Table 3")]

    call(db, "add_hardware", OTHER)
    assert (health(db, MAC)["health"], analyst.rows(query)) == ("ok", [])
    db.execute("update beacon.sighting set seen_at = now() - interval '31 days'")
    assert db.value("select beacon._forget_sightings()") == 5


@pytest.mark.parametrize("turn", [lambda u: u.bytes[::-1], lambda u: u.bytes_le])
def test_a_uuid_sent_backwards_is_named(db, cafe, right, turn):
    backwards = str(uuid.UUID(bytes=turn(uuid.UUID(cafe[0]))))
    call(db, "report_sightings", [right | {"uuid": FACTORY}, right | {"uuid": backwards}])
    assert "backwards" in health(db, MAC)["problem"]
    for sent in (backwards, FACTORY):
        (result,) = call(db, "verify_broadcast", MAC, sent, cafe[1], 0)
        assert ("backwards" in result["problem"]) == (sent == backwards)


def test_radio_power_given_as_tx_power_calibrates_nothing_and_is_named(db, api, cafe):
    admin, url = api("admin"), "/api/beacon-sharding/register_beacon_hardware"
    body = {"HardwareId": MAC, "BusinessID": 1, "ServicePointID": 1, "UUID": cafe[0]}
    for power, calibration in ((-65, 6), (-20, 0), (4, 0), (0, 0)):
        answer = admin.post(url, json=body | {"Major": cafe[1], "Minor": 0, "TxPower": power})
        call(db, "verify_broadcast", MAC, *cafe, 0, tx_power=power)
        row = health(db, MAC)
        assert call(db, "get_service_point", 1, 1)[0]["calibration_db"] == calibration
        assert row["health"] == ("ok" if calibration else "uncalibrated")
        assert answer.json().get("Warning") == row["problem"]
    assert "TxPower 0 cannot be the signal at one metre" in row["problem"]
    call(db, "calibrate", 1, 1, 2)
    assert health(db, MAC)["health"] == "ok"
