"""Scanning through bleak."""

import asyncio
import contextlib
import platform
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass

from bleak import BleakScanner
from bleak.backends.device import BLEDevice
from bleak.backends.scanner import AdvertisementData
from bleak.exc import BleakBluetoothNotAvailableError, BleakError

from waypost.ble.adverts import Frame, parse_frame, parse_mac
from waypost.errors import WaypostError

_RADIO_HINT = (
    "Run this on a computer with a Bluetooth LE adapter that is switched on and that this user "
    "may use. On Linux, start the bluetooth service, then run `bluetoothctl power on`. On macOS, "
    "allow your terminal to use Bluetooth, under Privacy & Security."
)
# macOS may report a device only once in a scan, so a scan there starts anew this often.
_RESCAN_SECONDS = 0.5


@dataclass(frozen=True)
class Sighting:
    """One advertisement."""

    device: BLEDevice
    name: str
    rssi: int
    frame: Frame | None
    service_data: dict[str, bytes]

    @property
    def address(self) -> str:
        """The system's handle for the device: its MAC, unless macOS keeps that back."""
        return self.device.address

    @property
    def mac(self) -> bytes | None:
        return parse_mac(self.address)


class Radio:
    """A running scan."""

    def __init__(self) -> None:
        self._heard: asyncio.Queue[Sighting] = asyncio.Queue()
        self._latest: dict[str, Sighting] = {}

    def on_advertisement(self, device: BLEDevice, advert: AdvertisementData) -> None:
        # bleak replays cached data with an RSSI of -127 whenever any property changes.
        if not -127 < advert.rssi < 0:
            return
        # A beacon alternates its frames. BlueZ merges them, and the other systems do not.
        before = self._latest.get(device.address) or Sighting(device, "", 0, None, {})
        self._latest[device.address] = sighting = Sighting(
            device,
            advert.local_name or before.name,
            advert.rssi,
            parse_frame(advert.manufacturer_data) or before.frame,
            before.service_data | advert.service_data,
        )
        self._heard.put_nowait(sighting)

    async def collect(
        self, seconds: float, until: Callable[[list[Sighting]], bool] | None = None
    ) -> list[Sighting]:
        """Gather advertisements for `seconds`, or until there are enough of them."""
        sightings: list[Sighting] = []
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not (until and until(sightings)):
                    sightings.append(await self._heard.get())
        return sightings


@contextlib.asynccontextmanager
async def scanning() -> AsyncIterator[Radio]:
    """Scan with a new scanner, which has none of an earlier one's sightings."""
    radio, macos = Radio(), platform.mac_ver()[0]
    try:
        scanner = BleakScanner(
            radio.on_advertisement,
            # Without these filters BlueZ reports only large changes of RSSI.
            bluez={"filters": {"DuplicateData": True, "RSSI": -127}},
            # MACs in place of this computer's own UUIDs. The call for it fails on macOS 10.15.
            cb={"use_bdaddr": not macos.startswith("10.15")},
        )
        await scanner.start()
    except (BleakError, OSError, EOFError) as error:
        raise WaypostError(f"Bluetooth is not available: {_cause(error)}", _RADIO_HINT) from error
    rescanning = asyncio.create_task(_rescan(scanner)) if macos else None
    try:
        yield radio
    finally:
        if rescanning:
            rescanning.cancel()
        with contextlib.suppress(BleakError, OSError, EOFError):
            await scanner.stop()


async def _rescan(scanner: BleakScanner) -> None:
    while True:
        await asyncio.sleep(_RESCAN_SECONDS)
        with contextlib.suppress(BleakError):  # Bluetooth may be off for a while.
            await scanner.stop()
            await scanner.start()


def _cause(error: Exception) -> str:
    if isinstance(error, BleakBluetoothNotAvailableError):
        return str(error.args[0])
    if isinstance(error, OSError | EOFError):
        return "the system's Bluetooth service cannot be reached"
    if "ServiceUnknown" in str(error):
        return "the Bluetooth service (BlueZ) is not running"
    return str(error)
