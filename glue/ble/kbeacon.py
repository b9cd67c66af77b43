"""The KKM KBeacon Pro: a mutual MD5 login, then JSON in acknowledged chunks."""

import hashlib
import hmac
import json
import secrets
import struct
from typing import Any
from uuid import UUID

from waypost.ble.adverts import Identity, short_uuid
from waypost.ble.driver import Config, Details, Driver, PasswordError, ProtocolError
from waypost.ble.link import LinkError
from waypost.ble.radio import Sighting
from waypost.errors import WaypostError

REQUESTS, REPLIES, SYSTEM_ID, STATUS = (short_uuid(n) for n in (0xFEA1, 0xFEA2, 0x2A23, 0x2080))
_LOGIN, _REQUEST, _REPLY = 1, 2, 3
_FIRST, _MIDDLE, _LAST, _ONLY = range(4)
_DONE, _NEXT_CHUNK, _RESULT_FOLLOWS, _WORKING = 0, 4, 5, 7
_SLOT_OFF, _SLOT_IBEACON = 0, 5
_LARGEST_REPLY = 4096
_MOST_FRAMES = 1000  # A 4,096-byte reply takes 241 at the smallest MTU.
_FAILURES = {
    0x102: "authentication unsupported",
    0x103: "bad value",
    0x104: "feature unsupported",
    0x105: "bad JSON",
    0x106: "unknown parameter",
    0x107: "execution failed",
    0x108: "no such slot",
    0x109: "slot used by a trigger",
    0x10A: "duplicate frame type",
    0x10C: "busy",
}

Json = dict[str, Any]


def proof(mac: bytes, challenge: bytes, password: str, *, short: bool = False) -> bytes:
    """The answer to a login challenge. The short form fits the smallest MTU."""
    digest = hashlib.md5(mac[::-1] + b"\xa9\xb1" + challenge + password.encode()).digest()
    return bytes(a ^ b for a, b in zip(digest[:8], digest[8:], strict=True)) if short else digest


def request_chunk(message: bytes, offset: int, size: int) -> bytes:
    is_last = offset + size >= len(message)
    position = (_LAST if is_last else _MIDDLE) if offset else (_ONLY if is_last else _FIRST)
    return struct.pack(">BH", _REQUEST << 4 | position, offset) + message[offset : offset + size]


def mac_from_system_id(system_id: bytes) -> bytes:
    return (system_id[:3] + system_id[5:8])[::-1]


class KBeacon(Driver):
    name = "kbeacon"
    factory_password = "0" * 16
    mac_prefix = bytes.fromhex("bc5729")

    _mac: bytes
    _chunk_size: int

    @classmethod
    def recognises(cls, sighting: Sighting) -> bool:
        return cls.owns(sighting.address) or STATUS in sighting.service_data

    @staticmethod
    def advertised_battery(sighting: Sighting) -> int | None:
        status = sighting.service_data.get(STATUS)
        return min(status[0], 100) if status else None

    @staticmethod
    def check(config: Config, passwords: list[str]) -> None:
        if not 100 <= config.interval_ms <= 40_000:
            raise WaypostError(
                f"A KBeacon cannot advertise every {config.interval_ms} ms",
                "Give an --interval from 100 to 40000.",
            )
        if not -80 <= config.measured_power <= 0:
            raise WaypostError(
                f"A KBeacon cannot announce a measured power of {config.measured_power} dBm",
                "Give a --tx-power from -80 to 0.",
            )
        if config.radio_power is not None and config.radio_power % 1:
            raise WaypostError("A KBeacon's radio power is whole dBm", "Round --radio-power.")
        if not all(8 <= len(password) <= 16 for password in passwords):
            raise WaypostError("A KBeacon's password is 8 to 16 characters", "Check the password.")

    async def login(self, password: str) -> None:
        await self._link.subscribe(REPLIES)
        self._mac = self._sighting.mac or mac_from_system_id(await self._link.read(SYSTEM_ID))
        ours = secrets.token_bytes(4)
        answer = await self._login_step(b"\x01" + ours)
        short = answer.startswith(b"\x0b")
        if not hmac.compare_digest(answer[5:], proof(self._mac, ours, password, short=short)):
            raise PasswordError
        verdict = await self._login_step(
            (b"\x0c" if short else b"\x02") + proof(self._mac, answer[1:5], password, short=short)
        )
        if not verdict.startswith(b"\x02"):
            raise PasswordError
        mtu = max(verdict[1], 23) if len(verdict) > 1 else 23
        self._chunk_size = min(mtu - 3, self._link.largest_write(REQUESTS)) - 3

    async def details(self) -> Details:
        settings = await self._settings()
        battery = settings.get("btPt")
        return Details(
            self._mac,
            str(settings.get("model", "KBeacon")),
            str(settings.get("ver", "")),
            battery_percent=min(battery, 100) if type(battery) is int and battery >= 0 else None,
        )

    async def write(self, config: Config) -> None:
        settings = await self._settings()
        slot = {
            "slot": _choose_slot(settings),
            "type": _SLOT_IBEACON,
            "uuid": str(config.identity.uuid).upper(),
            "majorID": config.identity.major,
            "minorID": config.identity.minor,
            "advPrd": config.interval_ms,
            "conn": 1,  # With no connectable slot, only the button lets anyone in again.
            "trAdv": 0,
        }
        if config.radio_power is not None:
            slot["txPwr"] = _checked_radio_power(int(config.radio_power), settings)
        await self._call({"msg": "cfg", "meaPwr": config.measured_power, "advObj": [slot]})

    async def read(self) -> Config | None:
        settings = await self._settings()
        slot = _slot_of_type(settings, _SLOT_IBEACON)
        if slot is None or slot.get("trAdv"):
            return None
        try:
            identity = Identity(UUID(slot["uuid"]), slot["majorID"], slot["minorID"])
            return Config(identity, settings["meaPwr"], round(slot["advPrd"]), slot.get("txPwr"))
        except (KeyError, TypeError, ValueError) as error:
            raise ProtocolError(f"The beacon's settings are incomplete: {error}") from error

    async def change_password(self, password: str) -> None:
        await self._call({"msg": "cfg", "pwd": password})

    async def _login_step(self, body: bytes) -> bytes:
        await self._send(b"\x13" + body)
        reply = await self._link.reply(self._timing.long_reply)
        if len(reply) < 2 or reply[0] >> 4 != _LOGIN:
            raise ProtocolError(f"The beacon answered the login with {reply.hex()}")
        return reply[1:]

    async def _settings(self) -> Json:
        reply = await self._call({"msg": "getPara", "type": 3})
        try:
            settings = json.loads(reply)
        except (ValueError, RecursionError):
            settings = None
        if not isinstance(settings, dict):
            raise ProtocolError(f"The beacon's settings are not a JSON object: {reply[:40]!r}")
        if not _is_well_formed(settings):
            raise ProtocolError("The beacon's settings hold a value of the wrong kind")
        return settings

    async def _call(self, request: Json) -> bytes:
        message = json.dumps(request, separators=(",", ":"), ensure_ascii=False).encode()
        await self._send(request_chunk(message, 0, self._chunk_size))
        for _ in range(_MOST_FRAMES):
            ack = await self._link.reply(self._timing.long_reply)
            if len(ack) < 7 or ack[0] >> 4 != _REQUEST:
                continue  # A repeat of the previous reply's last chunk.
            offset, _window, cause = struct.unpack_from(">HHH", ack, 1)
            if cause == _DONE:
                return ack[7:]
            if cause == _RESULT_FOLLOWS:
                return await self._long_reply(ack[7:])
            if cause == _NEXT_CHUNK:
                await self._send(request_chunk(message, offset, self._chunk_size))
            elif cause != _WORKING:
                raise _failure(cause)
        raise ProtocolError("The beacon never finished taking the request")

    async def _long_reply(self, received: bytes) -> bytes:
        if received:
            await self._acknowledge(len(received), in_order=True)
        for _ in range(_MOST_FRAMES):
            chunk = await self._link.reply(self._timing.long_reply)
            if len(chunk) >= 7 and chunk[0] >> 4 == _REQUEST:
                cause = int.from_bytes(chunk[5:7])
                if cause == _DONE:
                    return received + chunk[7:]
                if cause not in (_WORKING, _RESULT_FOLLOWS):
                    raise _failure(cause)
            elif len(chunk) >= 3 and chunk[0] >> 4 == _REPLY:
                in_order = int.from_bytes(chunk[1:3]) == len(received)
                received += chunk[3:] if in_order else b""
                if len(received) > _LARGEST_REPLY:
                    break
                await self._acknowledge(len(received), in_order=in_order)
                if in_order and chunk[0] & 0x0F in (_LAST, _ONLY):
                    return received
        raise ProtocolError("The beacon's reply never ended")

    async def _acknowledge(self, count: int, *, in_order: bool) -> None:
        await self._send(struct.pack(">BHHH", _REPLY << 4 | _ONLY, count, 1000, not in_order))

    async def _send(self, data: bytes) -> None:
        await self._link.write(REQUESTS, data, response=False)


def _failure(cause: int) -> WaypostError:
    reason = _FAILURES.get(cause, "an unknown cause")
    kind = LinkError if reason == "busy" else ProtocolError
    return kind(f"The beacon refused the request: {reason} ({cause:04X})")


def _is_well_formed(settings: Json) -> bool:
    """Whether the values that are read, where present, are of their kind."""

    def holds(values: Json, kinds: tuple[type, ...], *names: str) -> bool:
        present = [values[name] for name in names if name in values]
        return all(type(value) in kinds and abs(value) < 1e9 for value in present)

    slots = settings.get("advObj", [])
    return (
        holds(settings, (int,), "maxSlot", "meaPwr", "minPwr", "maxPwr")
        and isinstance(slots, list)
        and all(
            isinstance(slot, dict)
            and "slot" in slot
            and holds(slot, (int,), "slot", "majorID", "minorID")
            and holds(slot, (int, float), "advPrd", "txPwr")
            and isinstance(slot.get("uuid", ""), str)
            for slot in slots
        )
    )


def _slot_of_type(settings: Json, kind: int) -> Json | None:
    return next((slot for slot in settings.get("advObj", []) if slot.get("type") == kind), None)


def _choose_slot(settings: Json) -> int:
    slot = _slot_of_type(settings, _SLOT_IBEACON) or _slot_of_type(settings, _SLOT_OFF)
    if slot:
        return int(slot["slot"])
    listed = {slot.get("slot") for slot in settings.get("advObj", [])}
    for number in range(settings.get("maxSlot", 1)):
        if number not in listed:
            return number
    raise WaypostError("The beacon has no free slot", "Switch one off in the maker's app.")


def _checked_radio_power(power: int, settings: Json) -> int:
    lowest, highest = settings.get("minPwr", power), settings.get("maxPwr", power)
    if not lowest <= power <= highest:
        raise WaypostError(
            f"This KBeacon cannot transmit at {power} dBm",
            f"Give a --radio-power from {lowest} to {highest}.",
        )
    return power
