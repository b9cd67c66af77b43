"""Scanning through bleak."""

import asyncio
import contextlib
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
    "may use (on Linux, start the bluetooth service, then run `bluetoothctl power on`)."
)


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
        """The system's handle for the device: its MAC, except on macOS."""
        return self.device.address

    @property
    def mac(self) -> bytes | None:
        return parse_mac(self.address)


class Radio:
    """A running scan."""

    def __init__(self) -> None:
        self._heard: asyncio.Queue[Sighting] = asyncio.Queue()

    def on_advertisement(self, device: BLEDevice, advert: AdvertisementData) -> None:
        # bleak replays cached data with an RSSI of -127 whenever any property changes.
        if -127 < advert.rssi < 0:
            frame = parse_frame(advert.manufacturer_data)
            name = advert.local_name or ""
            self._heard.put_nowait(
                Sighting(device, name, advert.rssi, frame, dict(advert.service_data))
            )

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
    radio = Radio()
    try:
        # Without these filters BlueZ reports only large changes of RSSI.
        scanner = BleakScanner(
            radio.on_advertisement, bluez={"filters": {"DuplicateData": True, "RSSI": -127}}
        )
        await scanner.start()
    except (BleakError, OSError) as error:
        raise WaypostError(f"Bluetooth is not available: {_cause(error)}", _RADIO_HINT) from error
    try:
        yield radio
    finally:
        with contextlib.suppress(BleakError, OSError, EOFError):
            await scanner.stop()


def _cause(error: Exception) -> str:
    if isinstance(error, BleakBluetoothNotAvailableError):
        return str(error.args[0])
    if isinstance(error, OSError):
        return "the system's Bluetooth service cannot be reached"
    if "ServiceUnknown" in str(error):
        return "the Bluetooth service (BlueZ) is not running"
    return str(error)
