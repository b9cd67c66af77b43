"""The DX-Smart CP27: a clear-text password, then checksummed commands."""

import asyncio
import functools
import operator
import struct
from enum import IntEnum
from uuid import UUID

from waypost.ble.adverts import Identity, short_uuid
from waypost.ble.driver import Config, Details, Driver, PasswordError, ProtocolError
from waypost.ble.link import LinkError
from waypost.ble.radio import Sighting
from waypost.errors import WaypostError

REPLIES, COMMANDS, PASSWORD = (short_uuid(number) for number in (0xFFE1, 0xFFE2, 0xFFE3))
RADIO_POWERS = (-19.5, -13.5, -7, -3.5, -1, 1, 1.5, 2.5)
_EMPTY_SLOT = 0xFF


class Op(IntEnum):
    SLOTS = 0x10
    EDIT_FIRST_SLOT = 0x11
    NEW_PASSWORD = 0x24
    HELLO = 0x25
    DETAILS = 0x30
    APPLY = 0x60
    IBEACON = 0x62
    UUID = 0x74
    MAJOR = 0x75
    MINOR = 0x76
    MEASURED_POWER = 0x77
    INTERVAL = 0x78
    RADIO_POWER = 0x79
    SAVE = 0xA0


def frame(op: int, data: bytes = b"") -> bytes:
    body = bytes([op, len(data)]) + data
    return b"NO" + body + bytes([functools.reduce(operator.xor, body)])


def parse_config(reply: bytes) -> Config | None:
    _, uuid, major, minor, power, interval, radio, triggered = struct.unpack_from(
        ">B16sHHbBBB", reply
    )
    if triggered:
        return None
    radio_power = RADIO_POWERS[radio] if radio < len(RADIO_POWERS) else None
    return Config(Identity(UUID(bytes=uuid), major, minor), power, interval * 100, radio_power)


def parse_details(reply: bytes) -> Details:
    # Maker, chip, model, firmware and hardware follow the MAC, padded with NULs.
    words = [word.decode("ascii", "replace") for word in reply[9:].split(b"\0") if word]
    model, firmware = (words[2], words[3]) if len(words) == 5 else ("CP27", "")
    return Details(reply[3:9], model, firmware, battery_mv=int.from_bytes(reply[1:3], "little"))


class CP27(Driver):
    name = "cp27"
    factory_password = "dx1234"
    mac_prefix = bytes.fromhex("48872d")

    @classmethod
    def recognises(cls, sighting: Sighting) -> bool:
        return cls.owns(sighting.address) or sighting.name.startswith("CP27")

    @staticmethod
    def check(config: Config, passwords: list[str]) -> None:
        if config.interval_ms not in range(100, 1501, 100):
            raise WaypostError(
                f"A CP27 cannot advertise every {config.interval_ms} ms",
                "Give an --interval from 100 to 1500 in steps of 100.",
            )
        if config.radio_power is not None and config.radio_power not in RADIO_POWERS:
            raise WaypostError(
                f"A CP27 cannot transmit at {config.radio_power:g} dBm",
                f"Give one of these as --radio-power: {', '.join(map(str, RADIO_POWERS))}.",
            )
        if not all(len(password) == 6 and password.isascii() for password in passwords):
            raise WaypostError("A CP27's password is 6 ASCII characters", "Check the password.")

    async def login(self, password: str) -> None:
        await self._link.subscribe(REPLIES)
        await self._command(Op.HELLO)
        # Nothing acknowledges the password. The beacon has just answered, so silence or a
        # dropped link from here on is taken for a refusal.
        try:
            await self._link.write(PASSWORD, password.encode(), response=True)
            await self._query(Op.SLOTS, 7)
        except LinkError as error:
            raise PasswordError("The beacon stopped answering after the password") from error

    async def details(self) -> Details:
        # 61 bytes in firmware 2.4; the names that fill most of them may differ in another.
        return parse_details(await self._query(Op.DETAILS, 21))

    async def write(self, config: Config) -> None:
        slots = await self._query(Op.SLOTS, 7)
        radio_power = await self._radio_power_step(config, has_ibeacon=Op.IBEACON in slots)
        await self._command(Op.EDIT_FIRST_SLOT + _choose_slot(slots))
        await self._send(Op.IBEACON)  # While editing this sets the frame type, and has no reply.
        await self._command(Op.UUID, config.identity.uuid.bytes)
        await self._command(Op.MAJOR, config.identity.major.to_bytes(2))
        await self._command(Op.MINOR, config.identity.minor.to_bytes(2))
        await self._command(Op.MEASURED_POWER, config.measured_power.to_bytes(1, signed=True))
        await self._command(Op.INTERVAL, bytes([config.interval_ms // 100]))
        if radio_power is not None:
            await self._command(Op.RADIO_POWER, bytes([radio_power]))
        await self._command(Op.SAVE)
        await self._apply()

    async def read(self) -> Config | None:
        if Op.IBEACON not in await self._query(Op.SLOTS, 7):
            return None
        return parse_config(await self._query(Op.IBEACON, 27))

    async def change_password(self, password: str) -> None:
        await self._command(Op.NEW_PASSWORD, password.encode())
        await self._apply()

    async def _radio_power_step(self, config: Config, *, has_ibeacon: bool) -> int | None:
        """The step to send: the maker's app always sends one, so repeat the present one."""
        if config.radio_power is not None:
            return RADIO_POWERS.index(config.radio_power)
        return (await self._query(Op.IBEACON, 27))[23] if has_ibeacon else None

    async def _apply(self) -> None:
        await self._command(Op.APPLY)
        await asyncio.sleep(self._timing.after_apply)

    async def _send(self, op: int, data: bytes = b"") -> None:
        await asyncio.sleep(self._timing.between_commands)
        await self._link.write(COMMANDS, frame(op, data), response=True)

    async def _command(self, op: int, data: bytes = b"") -> None:
        await self._send(op, data)
        reply = await self._link.reply(self._timing.reply)
        if reply != frame(op, b"\x01"):
            raise ProtocolError(f"The beacon refused command {op:02X}: it answered {reply.hex()}")

    async def _query(self, op: int, least: int) -> bytes:
        await self._send(op)
        reply = await self._link.reply(self._timing.reply)
        if len(reply) == 20 < least:
            raise WaypostError(
                f"The reply to command {op:02X} was cut to 20 bytes",
                "Use a Bluetooth adapter that negotiates an MTU of 64 or more.",
            )
        if len(reply) < least:
            raise ProtocolError(f"The beacon answered command {op:02X} with {reply.hex()}")
        return reply


def _choose_slot(slots: bytes) -> int:
    # The beacon refuses to apply a frame type that another slot already holds.
    for content in (Op.IBEACON, _EMPTY_SLOT):
        if content in slots:
            return slots.index(content)
    raise WaypostError("The beacon has no free slot", "Empty one in the maker's app.")
