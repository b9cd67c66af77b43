"""Which beacons are in range, and what the server knows of them."""

from collections import defaultdict
from dataclasses import replace
from statistics import median_low
from uuid import UUID

from waypost.ble.adverts import APPLE, Frame
from waypost.ble.client import Api, Json
from waypost.ble.configure import driver_for
from waypost.ble.radio import Sighting, scanning
from waypost.errors import WaypostError

MOST_BEACONS = 1000  # As many as the server takes in one request.


async def survey(seconds: float) -> list[Sighting]:
    """Each frame of each iBeacon or configurable beacon, with its median RSSI, strongest first."""
    async with scanning() as radio:
        heard = await radio.collect(seconds)
    by_frame: dict[tuple[str, Frame | None], list[Sighting]] = defaultdict(list)
    for sighting in heard:
        by_frame[sighting.address, sighting.frame].append(sighting)
    framed = {address for address, frame in by_frame if frame}
    beacons = [
        replace(own[-1], rssi=median_low(each.rssi for each in own))
        for (address, frame), own in by_frame.items()
        if frame or (address not in framed and driver_for(own[-1]))
    ]
    return sorted(beacons, key=lambda beacon: -beacon.rssi)[:MOST_BEACONS]


def address_of(sighting: Sighting) -> Json:
    if sighting.frame is None:
        return {}
    identity = sighting.frame.identity
    return {"UUID": str(identity.uuid), "Major": identity.major, "Minor": identity.minor}


def as_report(sighting: Sighting) -> Json:
    """A sighting in the fields that the API takes."""
    driver, frame = driver_for(sighting), sighting.frame
    return address_of(sighting) | {
        "HardwareId": sighting.address,
        "RSSI": sighting.rssi,
        "TxPower": frame and frame.measured_power,
        "CompanyId": frame and frame.company_id,
        "BatteryPercent": driver and driver.advertised_battery(sighting),
    }


def describe(sighting: Sighting) -> Json:
    driver, frame = driver_for(sighting), sighting.frame
    if frame is None:
        note = "sends no iBeacon frame"
    elif frame.company_id != APPLE:
        note = f"wrong company id 0x{frame.company_id:04X}: phones ignore it"
    else:
        note = None
    return {
        "address": sighting.address,
        "driver": driver and driver.name,
        "rssi": sighting.rssi,
        "uuid": frame and str(frame.identity.uuid),
        "major": frame and frame.identity.major,
        "minor": frame and frame.identity.minor,
        "battery": driver and driver.advertised_battery(sighting),
        "note": note,
    }


async def places(api: Api, beacons: list[Sighting]) -> dict[Frame | None, str]:
    """The business and service point of each frame that resolves, or would the right way round."""
    frames = [beacon.frame for beacon in beacons if beacon.frame]
    found: dict[Frame | None, str] = {}
    for order, remark in ((-1, " (but its UUID is sent backwards)"), (1, "")):
        addresses = [
            {"UUID": str(UUID(bytes=at.uuid.bytes[::order])), "Major": at.major, "Minor": at.minor}
            for at in (frame.identity for frame in frames)
        ]
        answer = await api.post("resolve_servicepoint", Beacons=addresses)
        found |= {
            frame: f"{result['BusinessName']}, {result['ServicePointName']}{remark}"
            for frame, result in zip(frames, answer["Results"], strict=True)
            if result["Found"]
        }
    return found


async def report(api: Api, beacons: list[Sighting]) -> int:
    """Feed the health view, and return how many of the frames are of beacons that it knows."""
    if any(beacon.mac is None for beacon in beacons):
        raise WaypostError(
            "This computer hides the beacons' MACs, by which the server knows them",
            "Report from Linux, Windows, or macOS 11 or later.",
        )
    sightings = [as_report(beacon) for beacon in beacons if beacon.frame]
    return int((await api.post("report_sightings", Sightings=sightings))["Recorded"])
