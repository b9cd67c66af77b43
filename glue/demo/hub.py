"""A hub in a second database, which the demo's site pushes to."""

import asyncio
import logging
from dataclasses import replace

from waypost.demo.sign_in import demo_link
from waypost.errors import WaypostError
from waypost.fleet.config import Config
from waypost.postgres import database, migrate
from waypost.runtime import Ready, Runtime, listen_on, supervise
from waypost.services import api, pusher, worker

DATABASE = "waypost_hub"
CUSTOMER = "DEMO0001"


def _port_beside(runtime: Runtime) -> int:
    """The port after the site's, or any other if that is taken."""
    try:
        listener = listen_on(runtime.host, min(runtime.port + 1, 65535), "--port")
    except WaypostError:
        listener = listen_on(runtime.host, 0, "--port")
    with listener:
        return int(listener.getsockname()[1])


def _push_token(hub: Runtime) -> str:
    """A new one on each start, since the last cannot be shown again."""
    with database.connect(hub.database_url, "demo") as db:
        if db.execute("select from fleet.customers where code = %s", [CUSTOMER]).rowcount:
            issued = db.execute("select fleet.rotate_token(%s)", [CUSTOMER])
        else:
            issued = db.execute("select fleet.register_customer(%s, 'The demo site')", [CUSTOMER])
        return str(database.value(issued))


async def run(runtime: Runtime, ready: Ready) -> None:
    if not (server := runtime.embedded):
        return
    # Two lines for each push would soon scroll the start-up message away.
    for name in ("waypost.fleet", "waypost.api.routes.fleet"):
        logging.getLogger(name).setLevel(logging.WARNING)
    await asyncio.to_thread(server.create_database, DATABASE)
    await asyncio.to_thread(migrate.migrate, server.url(DATABASE), "hub")
    hub = replace(
        runtime, database_url=server.service_url(DATABASE), mode="hub", port=_port_beside(runtime)
    )
    link = Config(f"{hub.http_url}/api/fleet/ingest", _push_token(hub), interval=5)

    async def push(_: Runtime, started: Ready) -> None:
        await pusher.run_with(runtime, link, started)

    lines = {"Hub": hub.http_url, "Hub sign in": demo_link(hub)}
    await supervise(hub, [api.run, worker.run, push], lambda _: ready(lines))
