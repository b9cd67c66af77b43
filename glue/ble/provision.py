"""The nine steps that put a beacon at a service point.

Each step finds what an earlier run left, on the server or in the beacon, and does only the rest.
So running the same job again resumes it, from any computer.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from uuid import UUID

from waypost.ble.adverts import Identity, format_mac
from waypost.ble.client import Api, Json
from waypost.ble.configure import DRIVERS, Configurator, driver_for, find_beacon, frame_of
from waypost.ble.driver import Config, Details, Timing
from waypost.ble.radio import Sighting, scanning
from waypost.ble.survey import as_report
from waypost.errors import WaypostError

STEPS = (
    "Select the business",
    "Allocate its namespace",
    "Select the service point",
    "Allocate its minor",
    "Connect to the beacon",
    "Write its configuration",
    "Register the hardware",
    "Verify the broadcast",
    "Done",
)
_SAMPLES = 3

Progress = Callable[[int, str], None]


@dataclass(frozen=True)
class Job:
    business: str
    service_point: str | None = None
    service_point_id: int | None = None
    beacon: str | None = None
    driver: str | None = None
    password: str | None = field(default=None, repr=False)
    new_password: str | None = field(default=None, repr=False)
    tx_power: int = Config.measured_power
    interval_ms: int = Config.interval_ms
    radio_power: float | None = None
    move: bool = False
    replaces: str | None = None


class StepError(WaypostError):
    def __init__(self, step: int, cause: WaypostError) -> None:
        super().__init__(
            f"Step {step} ({STEPS[step - 1].lower()}) failed: {cause.message}",
            f"{cause.hint} Then run the command again to resume.".strip(),
        )
        self.step = step


class Provisioner:
    def __init__(self, api: Api, job: Job, progress: Progress, timing: Timing) -> None:
        self._api = api
        self._job = job
        self._progress = progress
        self._timing = timing
        self._step = 1
        self._placement: Json = {"Move": job.move, "Replaces": job.replaces}

    async def run(self) -> Identity:
        try:
            identity = await self._allocate()
            job = self._job
            config = Config(identity, job.tx_power, job.interval_ms, job.radio_power)
            address, details = await self._configure(config)
            await self._register(config, details)
            await self._verify(config, address, details)
        except WaypostError as error:
            raise StepError(self._step, error) from error
        self._finish(9, f"{format_mac(details.mac)} is live as {identity}")
        return identity

    def _finish(self, step: int, outcome: str) -> None:
        self._progress(step, outcome)
        self._step = step + 1

    async def _allocate(self) -> Identity:
        business = await find_business(self._api, self._job.business)
        place = {"BusinessID": business["BusinessID"]}
        self._finish(1, f"{business['Name']} (id {business['BusinessID']})")
        namespace = await self._api.post("allocate_business_namespace", **place)
        self._finish(2, f"{namespace['BeaconShardUUID']}, major {namespace['BeaconMajor']}")
        point = await self._service_point(business["BusinessID"])
        place["ServicePointID"] = point["ServicePointID"]
        self._finish(3, f"{point['Name']} (id {point['ServicePointID']})")
        minor = (await self._api.post("allocate_servicepoint_minor", **place))["BeaconMinor"]
        self._finish(4, f"minor {minor}")
        self._placement |= place
        return Identity(UUID(namespace["BeaconShardUUID"]), namespace["BeaconMajor"], minor)

    async def _service_point(self, business_id: int) -> Json:
        path, job = f"businesses/{business_id}/service_points", self._job
        if job.service_point is None:
            return await self._api.get(f"{path}/{job.service_point_id}")
        return await self._api.post(
            path, ServicePointID=job.service_point_id, Name=job.service_point
        )

    async def _configure(self, config: Config) -> tuple[str, Details]:
        job = self._job
        sighting = await find_beacon(job.beacon, self._timing.find)
        driver = DRIVERS[job.driver] if job.driver else driver_for(sighting)
        if driver is None:
            raise WaypostError(
                f"{sighting.address} does not advertise as a CP27 or a KBeacon",
                "If it is one, say which with --driver.",
            )
        configurator = Configurator(
            driver,
            sighting,
            config,
            self._timing,
            on_login=self._check_placement,
            on_retry=lambda text: self._progress(self._step, text),
            password=job.password,
            new_password=job.new_password,
        )
        details = await configurator.run()
        outcome = "written and read back" if configurator.wrote else "already as it should be"
        if not (job.password or job.new_password):
            outcome += "; it still has its factory password (see --new-password)"
        self._finish(6, outcome)
        return sighting.address, details

    async def _check_placement(self, details: Details) -> None:
        """Never overwrite a beacon that the server would then refuse to register."""
        if self._step == 5:
            self._placement["HardwareId"] = format_mac(details.mac)
            await self._api.post("check_placement", **self._placement)
            self._finish(5, f"{details.model} {format_mac(details.mac)}")

    async def _register(self, config: Config, details: Details) -> None:
        registered = await self._api.post(
            "register_beacon_hardware",
            **self._placement,
            UUID=str(config.identity.uuid),
            Major=config.identity.major,
            Minor=config.identity.minor,
            TxPower=config.measured_power,
            AdvertisingInterval=config.interval_ms,
            Model=_printable(details.model),
            Firmware=_printable(details.firmware),
        )
        self._finish(7, ". ".join(filter(None, map(registered.get, ("Status", "Warning")))))

    async def _verify(self, config: Config, address: str, details: Details) -> None:
        sighting = await _listen_to(address, config, self._timing)
        report = as_report(sighting) | {
            "HardwareId": format_mac(details.mac),
            "BatteryPercent": details.battery_percent,
            "BatteryMv": details.battery_mv,
        }
        verified = await self._api.post("verify_beacon_broadcast", **report)
        self._finish(8, f"{verified['Status']} at {sighting.rssi} dBm")


async def find_business(api: Api, wanted: str) -> Json:
    """A business by its id, its whole name, or a part of its name that no other shares."""
    if wanted.isascii() and wanted.isdigit():
        return await api.get(f"businesses/{wanted}")
    found: list[Json] = (await api.get("businesses", search=wanted, limit=1000))["items"]
    found = [each for each in found if each["Name"].casefold() == wanted.casefold()] or found
    if len(found) == 1:
        return found[0]
    choices = ", ".join(f"{each['Name']} (id {each['BusinessID']})" for each in found[:5])
    raise WaypostError(
        f"Several businesses match {wanted!r}: {choices}"
        if found
        else f"No business is {wanted!r}",
        'Give its id, which "waypost beacon businesses" shows.',
    )


async def _listen_to(address: str, config: Config, timing: Timing) -> Sighting:
    """The advertisement to judge a beacon by: a wrong one, unless the last few were all right."""
    wanted = frame_of(config)

    def latest(sightings: list[Sighting]) -> list[Sighting]:
        return [each for each in sightings if each.address == address and each.frame][-_SAMPLES:]

    def wrong(sightings: list[Sighting]) -> list[Sighting]:
        # A 22-byte frame has no measured power to compare.
        right = (wanted, replace(wanted, measured_power=None))
        return [each for each in latest(sightings) if each.frame not in right]

    def settled(sightings: list[Sighting]) -> bool:
        return len(latest(sightings)) == _SAMPLES and not wrong(sightings)

    seconds = max(timing.verify, (_SAMPLES + 1) * config.interval_ms / 1000)
    async with scanning() as radio:
        heard = await radio.collect(seconds, settled)
    if not (wrong(heard) or settled(heard)):
        raise WaypostError(
            f"Too few iBeacon frames came from the beacon: {len(latest(heard))} in {seconds:g} s",
            "Move closer, and disconnect other apps from it.",
        )
    return (wrong(heard) or latest(heard))[-1]


def _printable(text: str) -> str | None:
    return "".join(filter(str.isprintable, text)).strip()[:200] or None
