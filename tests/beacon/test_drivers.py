"""The drivers against published byte vectors, and through bleak against the fake BlueZ."""

import asyncio
from dataclasses import replace
from uuid import UUID

import pytest

from tests.beacon.fake_beacons import Beacon, FakeCP27, FakeKBeacon
from tests.beacon.helpers import FAST
from waypost.ble import kbeacon
from waypost.ble.adverts import Frame, Identity, parse_frame
from waypost.ble.configure import Configurator, driver_for, find_beacon
from waypost.ble.cp27 import CP27
from waypost.ble.driver import Config, PasswordError, ProtocolError
from waypost.ble.link import LinkError
from waypost.ble.survey import describe, survey
from waypost.errors import WaypostError

ID = "e2c56db5-dffb-48d2-b060-d0f5a71096e1"
CONFIG = Config(Identity(UUID(ID), 40000, 65535))
ON_AIR = (ID, 40000, 65535, -59)
MAKES = pytest.mark.parametrize("make", [FakeCP27, FakeKBeacon])

# From an HCI capture of the maker's app (github.com/pd-giz-dave/dx-cp27-protocol).
CAPTURE = [
    ("4e4f250025", "4e4f25010125"),
    (b"dx1234".hex(), None),
    ("4e4f100010", "6162ff6465ffff"),
    ("4e4f100010", "6162ff6465ffff"),
    ("4e4f120012", "4e4f12010112"),
    ("4e4f620062", None),
    ("4e4f7410e2c56db5dffb48d2b060d0f5a71096e110", "4e4f74010174"),
    ("4e4f7502000176", "4e4f75010175"),
    ("4e4f7602000175", "4e4f76010176"),
    ("4e4f7701c7b1", "4e4f77010177"),
    ("4e4f7801057c", "4e4f78010178"),
    ("4e4f7901077f", "4e4f79010179"),
    ("4e4fa000a0", "4e4fa00101a0"),
    ("4e4f600060", "4e4f60010160"),
    ("4e4f100010", "6162ff6465ffff"),
    ("4e4f620062", "62e2c56db5dffb48d2b060d0f5a71096e100010001c70507000000"),
]


class Replay:
    def __init__(self, exchanges):
        self.left, self.replies = list(exchanges), []

    async def subscribe(self, characteristic):
        assert characteristic.startswith("0000ffe1")

    async def write(self, characteristic, data, response):
        expected, reply = self.left.pop(0)
        assert (data.hex(), response) == (expected, True)
        assert characteristic.startswith("0000ffe2" if data[:2] == b"NO" else "0000ffe3")
        self.replies += [bytes.fromhex(reply)] if reply else []

    async def reply(self, _):
        return self.replies.pop(0)


def configure(beacon, config=CONFIG, timing=FAST, **passwords):
    async def run():
        found = await find_beacon(beacon.address, 10)
        return await Configurator(
            driver_for(found), found, config, timing, lambda _: asyncio.sleep(0), print, **passwords
        ).run()

    return asyncio.run(run())


def test_cp27_repeats_the_capture_byte_for_byte():
    link, config = Replay(CAPTURE), Config(Identity(UUID(ID), 1, 1), -57, 500, 2.5)

    async def session(driver):
        await driver.login("dx1234")
        await driver.write(config)
        return await driver.read()

    assert asyncio.run(session(CP27(link, None, FAST))) == config
    assert link.left == link.replies == []


@pytest.mark.parametrize(
    ("challenge", "full", "short"),
    [
        ("01020304", "5f091e43aada3f4b21916256d97438ed", "7e987c1573ae07a6"),
        ("a1a2a3a4", "88439ab854dd46c3b2a78b811a9af070", "3ae411394e47b6b3"),
    ],
)
def test_kbeacon_login_vectors(challenge, full, short):
    arguments = bytes.fromhex("BC5729010203"), bytes.fromhex(challenge), "0" * 16
    assert kbeacon.proof(*arguments).hex() == full
    assert kbeacon.proof(*arguments, short=True).hex() == short


def test_kbeacon_chunk_vectors():
    message = b'{"msg":"getPara","type":3}'
    assert kbeacon.request_chunk(message, 0, 17) == b"\x20\x00\x00" + message[:17]
    assert kbeacon.request_chunk(message, 17, 17) == b"\x22\x00\x11" + message[17:]
    assert kbeacon.request_chunk(message, 0, 26) == b"\x23\x00\x00" + message


@pytest.mark.parametrize(("tail", "power"), [("", None), ("c5", -59), ("c564", -59)])
def test_frames_of_each_length_are_read_unsigned(tail, power):
    body = bytes.fromhex(f"0215{UUID(ID).hex}9c40ffff{tail}")
    assert parse_frame({0xFFFF: body, 0x4C: body}) == Frame(CONFIG.identity, power, 0x4C)


@pytest.mark.parametrize("body", [b"", b"\x02\x15" + bytes(19), b"\x10\x05" + bytes(21)])
def test_other_apple_frames_are_no_beacons(body):
    assert parse_frame({0x4C: body}) is None


def test_cp27_is_configured(bluez):
    beacon = bluez.add(FakeCP27())
    beacon.stored[22:24] = b"\x03\x01"
    details = configure(beacon)
    assert beacon.on_air == ON_AIR
    assert beacon.stored[21:24] == b"\x04\x03\x00", "its radio power stays and its trigger goes"
    assert (details.mac, details.firmware, details.battery_mv) == (beacon.mac, "V2.4.01", 2980)


def test_cp27_without_an_ibeacon_slot_gets_one(bluez):
    beacon = bluez.add(FakeCP27(slots=bytearray.fromhex("6164ff65ffffff")))
    configure(beacon)
    assert (beacon.slots.hex(), beacon.on_air) == ("61646265ffffff", ON_AIR)


def test_cp27_that_goes_mute_after_applying_is_not_written_twice(bluez):
    beacon = bluez.add(FakeCP27(mute_after_apply=True))
    configure(beacon, timing=replace(FAST, reply=1))
    assert beacon.on_air == ON_AIR
    assert (beacon.connections, beacon.writes.count(bytes.fromhex("4e4f600060"))) == (2, 1)


@pytest.mark.parametrize("mtu", [23, 64, 247])
def test_kbeacon_is_configured_at_any_mtu(bluez, mtu):
    beacon = bluez.add(FakeKBeacon(mtu=mtu, skips_a_chunk=mtu < 247))
    details = configure(beacon, replace(CONFIG, radio_power=-12))
    assert beacon.on_air == ON_AIR
    assert (beacon.slot["txPwr"], beacon.slot["advPrd"], beacon.slot["conn"]) == (-12, 400, 1)
    assert (details.model, details.battery_percent) == ("K9", 100)


def test_kbeacon_tells_its_mac_where_the_system_hides_it(bluez):
    beacon = bluez.add(FakeKBeacon(address="6F1C2A52-0000-4000-8000-5B1D0E7A9C11"))
    assert configure(beacon).mac.hex() == "bc5729010203"


@MAKES
def test_a_wrong_password_writes_nothing(bluez, make):
    beacon = bluez.add(make(password="secret"))
    before = beacon.on_air
    with pytest.raises(PasswordError, match="--password"):
        configure(beacon, timing=replace(FAST, reply=1))
    assert (beacon.on_air, beacon.connections) == (before, 1)


@pytest.mark.parametrize(("make", "new"), [(FakeCP27, "s3cret"), (FakeKBeacon, "pässword")])
def test_a_password_change_can_be_repeated(bluez, make, new):
    beacon = bluez.add(make())
    for _ in range(2):
        configure(beacon, timing=replace(FAST, reply=1), new_password=new)
        assert (beacon.password, beacon.on_air) == (new, ON_AIR)


@pytest.mark.parametrize(("make", "first"), [(FakeCP27, 4), (FakeKBeacon, 1)])
def test_a_link_may_drop_at_any_write(bluez, make, first):
    counted = bluez.add(make())
    configure(counted)
    for number in range(first, len(counted.writes) + 1):
        beacon = bluez.beacons[0] = make(drop_at=[number])
        configure(beacon)
        assert (beacon.on_air, beacon.connections) == (ON_AIR, 2), number


def test_connecting_is_tried_four_times(bluez):
    beacon = bluez.add(FakeKBeacon(refusals=5))
    with pytest.raises(LinkError, match="Could not connect"):
        configure(beacon)
    assert beacon.connections == 4


@pytest.mark.parametrize(
    ("beacon", "message"),
    [
        (FakeCP27(refuses=0x60), "refused command 60"),
        (FakeCP27(ignores=0x76), "reads back .* 40000/6 "),
        (FakeKBeacon(fails_with=0x109), "slot used by a trigger"),
    ],
)
def test_a_refusal_is_reported(bluez, beacon, message):
    with pytest.raises(ProtocolError, match=message):
        configure(bluez.add(beacon))


@pytest.mark.parametrize(
    ("beacon", "change", "message"),
    [
        (FakeCP27(), {"interval_ms": 350}, "steps of 100"),
        (FakeCP27(), {"radio_power": 4}, "-19.5"),
        (FakeCP27(mtu=23), {}, "MTU"),
        (FakeCP27(slots=bytearray(b"acdefga")), {}, "no free slot"),
        (FakeKBeacon(), {"measured_power": -90}, "-80 to 0"),
        (FakeKBeacon(), {"radio_power": 8}, "-40 to 4"),
        (Beacon("48:87:2D:00:00:09", ID), {}, "another model"),
    ],
)
def test_what_a_model_cannot_do_is_refused(bluez, beacon, change, message):
    before = beacon.on_air
    with pytest.raises(WaypostError, match=message):
        configure(bluez.add(beacon), replace(CONFIG, **change))
    assert beacon.on_air == before


def test_of_several_beacons_one_must_be_named(bluez):
    bluez.beacons += [FakeCP27(), FakeKBeacon()]
    with pytest.raises(WaypostError, match="2 configurable beacons"):
        asyncio.run(find_beacon(None, 0.5))
    assert asyncio.run(find_beacon("bc-57-29-01-02-03", 10)).address == "BC:57:29:01:02:03"


def test_a_scan_names_a_wrong_company_id_and_skips_cached_devices(bluez):
    bluez.add(FakeCP27(company=0x4458))
    gone = bluez.add(FakeKBeacon(rssi=-40))
    first = [describe(each) for each in asyncio.run(survey(0.5))]
    assert [(row["driver"], row["battery"]) for row in first] == [("kbeacon", 100), ("cp27", None)]
    assert "wrong company id 0x4458" in first[1]["note"]
    assert (bluez.filter["DuplicateData"], bluez.filter["RSSI"]) == (True, -127)
    gone.rssi = None
    assert [each.address for each in asyncio.run(survey(0.5))] == ["48:87:2D:00:00:01"]


def test_an_adapter_that_is_off_is_named(bluez):
    bluez.objects["/org/bluez/hci0"]["org.bluez.Adapter1"]["Powered"].value = False
    with pytest.raises(WaypostError, match="No powered Bluetooth adapters"):
        asyncio.run(survey(0.1))


def test_a_bus_without_bluez_is_named(bus):
    with pytest.raises(WaypostError, match=r"BlueZ\) is not running"):
        asyncio.run(survey(0.1))


def test_no_bus_is_named():
    with pytest.raises(WaypostError, match="cannot be reached"):
        asyncio.run(survey(0.1))
