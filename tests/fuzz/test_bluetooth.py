"""Whatever a beacon sends, a driver ends with a result or with an error that says what to do."""

import asyncio
import json
import random
from collections import Counter, deque
from types import SimpleNamespace
from uuid import UUID

import pytest

from tests.beacon.fake_beacons import FakeCP27, FakeKBeacon
from tests.fuzz.mutations import SEEDS, mutants, with_other_bytes
from waypost.ble.adverts import APPLE, Identity, parse_frame
from waypost.ble.cp27 import CP27
from waypost.ble.driver import Config, Timing
from waypost.ble.kbeacon import STATUS, KBeacon
from waypost.ble.link import LinkError
from waypost.errors import WaypostError

pytestmark = pytest.mark.parametrize("seed", SEEDS)

CONFIG = Config(Identity(UUID(int=7), 40000, 65535), radio_power=-1)


class NoisyLink:
    """Stands between a driver and a fake beacon, and passes all it says through `damage`."""

    def __init__(self, beacon, damage):
        self._beacon, self._damage, self._replies = beacon, damage, deque()
        beacon.connect(lambda reply: self._replies.append(damage(reply)))

    async def subscribe(self, _):
        pass

    async def read(self, _):
        return self._damage(self._beacon.read(None))

    async def write(self, characteristic, data, response):
        try:
            self._beacon.write(int(characteristic[:8], 16), data)
        except (ValueError, LookupError, TypeError, AttributeError):
            raise LinkError("The beacon could not follow") from None

    def largest_write(self, _):
        return self._beacon.mtu - 3

    async def reply(self, _):
        if not self._replies:
            raise LinkError("The beacon is silent")
        return self._replies.popleft()


async def session(make, beacon, damage=bytes):
    timing = Timing(between_commands=0, after_apply=0)
    driver = make(NoisyLink(beacon, damage), SimpleNamespace(mac=None), timing)
    try:
        await driver.login(make.factory_password)
        details = await driver.details()
        assert details.battery_percent is None or 0 <= details.battery_percent <= 100
        if config := await driver.read():
            assert {type(config.identity.major), type(config.identity.minor)} == {int}
        await driver.write(CONFIG)
        await driver.read()
    except WaypostError:
        return "refused"
    return "done"


def assert_both_outcomes(sessions):
    async def run():
        return Counter([await each for each in sessions])

    outcomes = asyncio.run(run())
    assert min(outcomes["done"], outcomes["refused"]) > 20, outcomes


@pytest.mark.parametrize(("make", "fake"), [(CP27, FakeCP27), (KBeacon, FakeKBeacon)])
def test_damaged_gatt_frames(seed, make, fake):
    rng = random.Random(seed)

    def damage(frame):
        return with_other_bytes(rng, frame) if rng.random() < 0.05 else frame

    assert_both_outcomes(
        session(make, fake(mtu=rng.choice([23, 247, 247])), damage) for _ in range(1500)
    )


class Boastful(FakeKBeacon):
    """Tells of settings that it does not have."""

    def execute(self, request):
        if request["msg"] != "getPara":
            return self.acknowledge(0)
        self.reply = self.claims
        return self.acknowledge(5, self.reply[: self.mtu - 10])


def test_odd_kbeacon_settings(seed):
    sound = json.dumps(FakeKBeacon().settings).encode()
    claims = [b"[" * 4000, *mutants(seed, lambda _: sound, 1500)]
    assert_both_outcomes(session(KBeacon, Boastful(claims=each)) for each in claims)


def test_damaged_advertisements(seed):
    rng = random.Random(seed)
    sound, frames = FakeCP27().advert()[0][APPLE], 0
    for _ in range(5000):
        body = with_other_bytes(rng, sound)
        if frame := parse_frame({rng.choice([APPLE, 0x4C00]): body, 6: rng.randbytes(3)}):
            frames += 1
            identity = frame.identity
            assert body[2:22] == identity.uuid.bytes + (
                identity.major << 16 | identity.minor
            ).to_bytes(4)
        status = SimpleNamespace(service_data={STATUS: rng.randbytes(rng.randrange(4))})
        assert KBeacon.advertised_battery(status) in (None, *range(101))
    assert 100 < frames < 4900
