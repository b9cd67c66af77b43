"""What a beacon says on air, decoded."""

import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from uuid import UUID

APPLE = 0x004C
_IBEACON_PREFIX = b"\x02\x15"
_MAC = re.compile(r"[0-9A-F]{12}")


@dataclass(frozen=True)
class Identity:
    """An iBeacon address."""

    uuid: UUID
    major: int
    minor: int

    def __str__(self) -> str:
        return f"{self.uuid} {self.major}/{self.minor}"


@dataclass(frozen=True)
class Frame:
    """An iBeacon body, and the company id that it came under. Phones accept only `APPLE`."""

    identity: Identity
    measured_power: int | None
    company_id: int


def parse_frame(manufacturer_data: Mapping[int, bytes]) -> Frame | None:
    """Find the iBeacon body in an advertisement, preferring one under Apple's id."""
    for company_id in sorted(manufacturer_data, key=lambda company: company != APPLE):
        body = manufacturer_data[company_id]
        if body.startswith(_IBEACON_PREFIX) and 22 <= len(body) <= 24:
            uuid, major, minor = struct.unpack_from(">16sHH", body, 2)
            power = int.from_bytes(body[22:23], signed=True) if len(body) > 22 else None
            return Frame(Identity(UUID(bytes=uuid), major, minor), power, company_id)
    return None


def parse_mac(text: str) -> bytes | None:
    """Read a MAC written in any case and with any separator."""
    digits = re.sub(r"[\s:._-]", "", text).upper()
    return bytes.fromhex(digits) if _MAC.fullmatch(digits) else None


def format_mac(mac: bytes) -> str:
    return mac.hex(":").upper()


def short_uuid(number: int) -> str:
    """Expand a 16-bit Bluetooth UUID."""
    return f"0000{number:04x}-0000-1000-8000-00805f9b34fb"
