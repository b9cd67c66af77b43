"""The interface that each make of beacon implements."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from waypost.ble.adverts import Identity, parse_mac
from waypost.ble.link import Link
from waypost.ble.radio import Sighting
from waypost.errors import WaypostError


@dataclass(frozen=True)
class Config:
    """What a beacon broadcasts, and how."""

    identity: Identity
    measured_power: int = -59
    """The RSSI at one metre that the frame announces; `TxPower` in the HTTP API."""
    interval_ms: int = 400
    radio_power: float | None = None
    """Transmit power in dBm. None leaves it as it is."""


@dataclass(frozen=True)
class Details:
    """What a beacon says of itself over GATT."""

    mac: bytes
    model: str
    firmware: str
    battery_percent: int | None = None
    battery_mv: int | None = None


@dataclass(frozen=True)
class Timing:
    """Waits, in seconds."""

    find: float = 10
    connect: float = 20
    reply: float = 5
    long_reply: float = 15
    between_commands: float = 0.2
    after_apply: float = 2
    reconnects: tuple[float, ...] = (3, 6, 9)
    verify: float = 10


class PasswordError(WaypostError):
    def __init__(self, message: str = "The beacon refused the password") -> None:
        super().__init__(message, "Give its password with --password, or reset the beacon.")


class ProtocolError(WaypostError):
    """The beacon refused a command, or answered what its protocol does not allow."""

    def __init__(self, message: str) -> None:
        super().__init__(message, "Check the model and its settings in the maker's app.")


class Driver(ABC):
    """One session with one beacon: `login` comes first."""

    name: ClassVar[str]
    factory_password: ClassVar[str]
    mac_prefix: ClassVar[bytes]

    def __init__(self, link: Link, sighting: Sighting, timing: Timing) -> None:
        self._link = link
        self._sighting = sighting
        self._timing = timing

    @classmethod
    def owns(cls, address: str) -> bool:
        return (parse_mac(address) or b"").startswith(cls.mac_prefix)

    @classmethod
    @abstractmethod
    def recognises(cls, sighting: Sighting) -> bool:
        """Whether the advertisement comes from this make."""

    @staticmethod
    def advertised_battery(sighting: Sighting) -> int | None:
        """Battery percent, for makes that broadcast it."""
        return None

    @staticmethod
    @abstractmethod
    def check(config: Config, passwords: list[str]) -> None:
        """Refuse what the model cannot do, before anything is written."""

    @abstractmethod
    async def login(self, password: str) -> None: ...

    @abstractmethod
    async def details(self) -> Details: ...

    @abstractmethod
    async def write(self, config: Config) -> None:
        """Store and apply `config`. Doing so twice is harmless."""

    @abstractmethod
    async def read(self) -> Config | None:
        """The stored configuration, or None unless it is a continuous iBeacon."""

    @abstractmethod
    async def change_password(self, password: str) -> None: ...
