"""A GATT connection on which one request is outstanding at a time."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterator

from bleak import BleakClient
from bleak.backends.device import BLEDevice
from bleak.exc import BleakCharacteristicNotFoundError, BleakError

from waypost.errors import WaypostError


class LinkError(WaypostError):
    """The connection failed, dropped or went silent. Connecting again may help."""

    def __init__(self, message: str) -> None:
        super().__init__(message, "Move closer, close other apps that use it, check its battery.")


class Link:
    """Writes to a connected beacon, and its notifications in order."""

    def __init__(self, device: BLEDevice, connect_timeout: float) -> None:
        self._replies: asyncio.Queue[bytes | None] = asyncio.Queue()
        self._client = BleakClient(
            device, lambda _: self._replies.put_nowait(None), timeout=connect_timeout
        )

    @contextlib.asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        with _translated("Could not connect to the beacon"):
            await self._client.connect()
        while not self._replies.empty():  # bleak may have dropped and retried while connecting.
            self._replies.get_nowait()
        try:
            yield
        finally:
            with contextlib.suppress(BleakError, OSError, EOFError):
                await self._client.disconnect()

    async def subscribe(self, characteristic: str) -> None:
        with _translated():
            await self._client.start_notify(
                characteristic, lambda _, data: self._replies.put_nowait(bytes(data))
            )

    async def write(self, characteristic: str, data: bytes, *, response: bool) -> None:
        with _translated():
            await self._client.write_gatt_char(characteristic, data, response=response)

    async def read(self, characteristic: str) -> bytes:
        with _translated():
            return bytes(await self._client.read_gatt_char(characteristic))

    def largest_write(self, characteristic: str) -> int:
        """How many bytes fit one write without response."""
        with _translated():
            found = self._client.services.get_characteristic(characteristic)
            if found is None:
                raise BleakCharacteristicNotFoundError(characteristic)
            return found.max_write_without_response_size

    async def reply(self, timeout: float) -> bytes:
        """Wait for the next notification."""
        try:
            data = await asyncio.wait_for(self._replies.get(), timeout)
        except TimeoutError:
            raise LinkError(f"The beacon did not answer within {timeout:g} s") from None
        if data is None:
            raise LinkError("The link to the beacon dropped")
        return data


@contextlib.contextmanager
def _translated(what: str = "The link to the beacon dropped") -> Iterator[None]:
    try:
        yield
    except BleakCharacteristicNotFoundError as error:
        raise WaypostError(
            f"The device has no characteristic {error.char_specifier}, so it is another model",
            "Check --beacon and --driver.",
        ) from error
    except (BleakError, OSError, EOFError) as error:
        raise LinkError(f"{what} ({str(error) or 'timed out'})") from error
