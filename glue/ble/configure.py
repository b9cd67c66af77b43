"""Finding one beacon and writing its configuration, through the driver of its make."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace

from waypost.ble import stale_links
from waypost.ble.adverts import APPLE, Frame, parse_mac
from waypost.ble.cp27 import CP27
from waypost.ble.driver import Config, Details, Driver, PasswordError, ProtocolError, Timing
from waypost.ble.kbeacon import KBeacon
from waypost.ble.link import Link, LinkError
from waypost.ble.radio import Sighting, scanning
from waypost.errors import WaypostError

DRIVERS: dict[str, type[Driver]] = {driver.name: driver for driver in (CP27, KBeacon)}


def driver_for(sighting: Sighting) -> type[Driver] | None:
    return next((driver for driver in DRIVERS.values() if driver.recognises(sighting)), None)


def same_device(one: str, other: str) -> bool:
    return (parse_mac(one) or one.upper()) == (parse_mac(other) or other.upper())


async def find_beacon(address: str | None, seconds: float) -> Sighting:
    """Find the beacon at `address`, or else the only configurable one in range."""

    def is_wanted(other: str) -> bool:
        if address:
            return same_device(other, address)
        return any(driver.owns(other) for driver in DRIVERS.values())

    def matches(sighting: Sighting) -> bool:
        return is_wanted(sighting.address) if address else bool(driver_for(sighting))

    def found(sightings: list[Sighting]) -> bool:
        # A beacon alternates its frames, and only some of them tell its make.
        return any(matches(last) and driver_for(last) and last.frame for last in sightings[-1:])

    await stale_links.release(is_wanted)
    async with scanning() as radio:
        heard = await radio.collect(seconds, found if address else None)
    candidates = {sighting.address: sighting for sighting in heard if matches(sighting)}
    if not candidates and parse_mac(address or "") and any(not each.mac for each in heard):
        raise WaypostError(
            f"This computer hides the beacons' MACs, so {address} cannot be picked out",
            "Give --beacon the address that `waypost beacon scan` shows for it.",
        )
    if not candidates:
        raise WaypostError(
            f"{address or 'A CP27 or KBeacon'} was not heard in {seconds:g} s",
            "Switch it on, disconnect other apps from it, and check `waypost beacon scan`.",
        )
    if len(candidates) > 1:
        raise WaypostError(
            f"{len(candidates)} configurable beacons are in range: {', '.join(sorted(candidates))}",
            "Name one with --beacon.",
        )
    return candidates.popitem()[1]


def frame_of(config: Config) -> Frame:
    """What a beacon with this configuration is heard to send."""
    return Frame(config.identity, config.measured_power, APPLE)


@dataclass
class Configurator:
    """Brings one beacon to a configuration, over as many connections as that takes.

    `on_login` sees the beacon before anything is written, and may raise to stop there.
    """

    driver: type[Driver]
    sighting: Sighting
    config: Config
    timing: Timing
    on_login: Callable[[Details], Awaitable[None]]
    on_retry: Callable[[str], None]
    password: str | None = None
    new_password: str | None = None
    wrote: bool = False

    async def run(self) -> Details:
        self.driver.check(self.config, self._passwords())
        for pause in self.timing.reconnects:
            try:
                return await self._try_passwords()
            except LinkError as error:
                self.on_retry(f"{error.message}; connecting again in {pause:g} s")
            await asyncio.sleep(pause)
            await self._find_again()
        return await self._try_passwords()

    def _passwords(self) -> list[str]:
        # An interrupted run may have changed the password already.
        known = (self.password or self.driver.factory_password, self.new_password)
        return list(dict.fromkeys(password for password in known if password))

    async def _find_again(self) -> None:
        # BlueZ may forget a device that it is neither connected to nor scanning for.
        self.sighting = await find_beacon(self.sighting.address, self.timing.find)

    async def _try_passwords(self) -> Details:
        *earlier, last = self._passwords()
        for password in earlier:
            try:
                return await self._session(password)
            except PasswordError:
                await self._find_again()
        return await self._session(last)

    async def _session(self, password: str) -> Details:
        link = Link(self.sighting.device, self.timing.connect)
        async with link.connected():
            beacon = self.driver(link, self.sighting, self.timing)
            await beacon.login(password)
            details = await beacon.details()
            await self.on_login(details)
            # Settings that read back well are not enough: they may never have been applied.
            applied = self.wrote or self.sighting.frame == frame_of(self.config)
            if not (applied and self._is_wanted(await beacon.read())):
                await self._write(beacon)
            if self.new_password and self.new_password != password:
                await beacon.change_password(self.new_password)
            return details

    async def _write(self, beacon: Driver) -> None:
        await beacon.write(self.config)
        self.wrote = True
        stored = await beacon.read()
        if not self._is_wanted(stored):
            held = _describe(stored) if stored else "no continuous iBeacon frame"
            raise ProtocolError(
                f"The beacon acknowledged {_describe(self.config)}, but reads back {held}"
            )

    def _is_wanted(self, stored: Config | None) -> bool:
        if stored and self.config.radio_power is None:
            stored = replace(stored, radio_power=None)
        return stored == self.config


def _describe(config: Config) -> str:
    return f"{config.identity} ({config.measured_power} dBm, every {config.interval_ms} ms)"
