"""Pushes a site's meters and measurements to its hub, if it has one."""

import logging

from waypost.errors import WaypostError
from waypost.fleet import config, push
from waypost.postgres import database
from waypost.runtime import Ready, Runtime

log = logging.getLogger(__name__)


async def run(runtime: Runtime, ready: Ready) -> None:
    chosen = config.load()
    if not chosen:
        _mention_idle_links(runtime)
        return
    if runtime.mode == "hub":
        raise WaypostError(
            "a hub does not push", "Unset WAYPOST_FLEET_URL and WAYPOST_FLEET_TOKEN here."
        )
    await run_with(runtime, chosen, ready)


async def run_with(runtime: Runtime, chosen: config.Config, ready: Ready) -> None:
    async with push.connect(runtime.database_url, chosen) as pusher:
        await pusher.open_link(at_once=False)
    ready({"Pushing to": chosen.url})
    await push.run(runtime.database_url, chosen)


def _mention_idle_links(runtime: Runtime) -> None:
    with database.connect(runtime.database_url, "push") as db:
        for link in db.execute("select tenant from fleet.links where not pusher_running"):
            log.warning(
                'tenant "%s" is linked to a hub, and nothing pushes for it: '
                'run "waypost push", or "waypost fleet unlink"',
                link["tenant"],
            )
