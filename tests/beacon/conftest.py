import pytest

from tests.beacon.fake_bluez import FakeBlueZ, PrivateBus
from tests.beacon.helpers import open_business


@pytest.fixture(autouse=True)
def no_system_bus(monkeypatch, tmp_path):
    """No test may reach this machine's own Bluetooth."""
    monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", f"unix:path={tmp_path}/no-bus")


@pytest.fixture
def bus(no_system_bus, monkeypatch):
    with PrivateBus() as private:
        monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", private.address)
        yield private


@pytest.fixture
def bluez(bus):
    with FakeBlueZ(bus.address) as fake:
        yield fake


@pytest.fixture
def cafe(db):
    """The (uuid, major) of business 1, whose service points 1 to 3 have minors 0 to 2."""
    return open_business(db, 1, "Café", 3)
