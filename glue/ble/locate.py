"""The live lock: what an app does, with this computer's radio."""

import time
from collections.abc import Callable

from waypost.ble.adverts import APPLE
from waypost.ble.client import Api, Json, UnreachableError
from waypost.ble.radio import scanning
from waypost.ble.survey import MOST_BEACONS, address_of


async def locate(
    api: Api,
    profile: str,
    seconds: float,
    on_change: Callable[[Json], None],
    on_outage: Callable[[str], None],
    scan_seconds: float = 1,
) -> None:
    """Feed the lock a scan at a time for `seconds`, riding out a server that is away."""
    # Only the pool's beacons leave this computer.
    pool = {shard["UUID"] for shard in (await api.get("get_shard_pool"))["Shards"]}
    state, reachable, start = None, True, time.monotonic()
    async with scanning() as radio:
        while time.monotonic() - start < seconds:
            scan = [
                address_of(each) | {"RSSI": each.rssi}
                for each in await radio.collect(scan_seconds)
                if each.frame
                and each.frame.company_id == APPLE
                and str(each.frame.identity.uuid) in pool
            ]
            at_ms = round((time.monotonic() - start) * 1000)
            try:
                state = await api.post(
                    "lock_step", State=state, Scan=scan[-MOST_BEACONS:], AtMs=at_ms, Profile=profile
                )
            except UnreachableError as error:
                if reachable:
                    on_outage(error.message)
                reachable = False
            else:
                reachable = True
                if state["reason"]:
                    on_change(state)


def place_of(state: Json) -> str:
    names = [state["business_name"], state["service_point_name"]]
    return ", ".join(filter(None, names)) or "nowhere"
