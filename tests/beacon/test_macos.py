"""Scanning as bleak's source and documents say that it goes on macOS, over the fake BlueZ."""

import asyncio
import itertools
import uuid

import pytest
from bleak import BleakScanner
from bleak.backends.device import BLEDevice

from tests.beacon.fake_beacons import FakeKBeacon
from tests.beacon.helpers import FAST
from waypost.ble import radio, survey
from waypost.ble.client import open_api
from waypost.ble.configure import find_beacon
from waypost.ble.provision import Job, Provisioner
from waypost.errors import WaypostError

MAC = "BC:57:29:01:02:03"


class MacScanner(BleakScanner):
    """Reports a device once in a scan, with one of its frames, and by a UUID unless asked."""

    def __init__(self, callback, cb, **more):
        turns = itertools.cycle(["manufacturer_data", "service_data"])

        def heard(device, advert):
            if advert.rssi == -127 or device.address in self.reported:
                return
            self.reported.add(device.address)
            if not cb["use_bdaddr"]:
                hidden = str(uuid.uuid5(uuid.NAMESPACE_OID, device.address)).upper()
                device = BLEDevice(hidden, device.name, device.details)
            callback(device, advert._replace(**{next(turns): {}}))

        super().__init__(heard, **more)

    async def start(self):
        self.reported = set()
        await super().start()


@pytest.fixture
def macos(monkeypatch, bluez):
    def become(version):
        monkeypatch.setattr(radio.platform, "mac_ver", lambda: (version, ("", "", ""), "arm64"))
        monkeypatch.setattr(radio, "BleakScanner", MacScanner)
        monkeypatch.setattr(radio, "_RESCAN_SECONDS", 0.05)
        return bluez.add(FakeKBeacon(MAC))

    return become


def test_a_beacon_is_provisioned_and_reported_by_its_mac(db, api_url, cafe, macos):
    macos("15.1")

    async def main():
        async with open_api(api_url, db.token("admin"), use_proxy=False) as api:
            await Provisioner(api, Job("caf", "Patio", beacon=MAC), lambda *_: None, FAST).run()
            async with radio.scanning() as scan:
                heard = await scan.collect(60, lambda sightings: len(sightings) == 2)
            assert all([heard[-1].frame, heard[-1].service_data]), "its two frames are merged"
            return await survey.report(api, heard[-1:])

    assert asyncio.run(main()) == 1
    assert db.rows("select hardware_id, status from beacon.hardware_health") == [(MAC, "verified")]


def test_a_system_that_hides_macs_says_so(macos, monkeypatch):
    macos("10.15.7")
    collect = radio.Radio.collect
    monkeypatch.setattr(radio.Radio, "collect", lambda self, *_: collect(self, 60, bool))

    async def main():
        with pytest.raises(WaypostError, match="hides the beacons' MACs"):
            await find_beacon(MAC, 60)
        with pytest.raises(WaypostError, match="hides the beacons' MACs"):
            await survey.report(None, await survey.survey(60))

    asyncio.run(main())
