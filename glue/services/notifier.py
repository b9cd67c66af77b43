"""Sends alerts to their channels, and the change feed to its webhooks."""

import asyncio
import os
from functools import partial

from waypost.notify import channels, webhooks
from waypost.notify.addresses import Allowed
from waypost.notify.sender import Sender
from waypost.postgres import database
from waypost.runtime import Ready, Runtime


def _senders() -> dict[str, Sender]:
    allowed = Allowed.parse(os.environ.get("WAYPOST_WEBHOOK_NETWORKS", ""))
    return {
        "channels": Sender(
            "select * from alert._lease_notices(%s, %s)",
            "select alert._settle_notice(%s, %s)",
            channels.notify,
        ),
        "webhooks": Sender(
            "select * from feed._lease_requests(%s, %s)",
            "select feed._settle_request(%s, %s)",
            partial(webhooks.post, allowed),
        ),
    }


async def _stand_in_for_worker(db: database.AsyncConnection) -> None:
    while True:
        await asyncio.sleep(5)
        await db.execute("select alert._stand_in()")


async def run(runtime: Runtime, ready: Ready) -> None:
    loops = {name: sender.run for name, sender in _senders().items()}
    ready({})
    async with asyncio.TaskGroup() as group:
        for name, loop in [*loops.items(), ("alerts", _stand_in_for_worker)]:
            group.create_task(database.keep_connected(runtime.database_url, f"notify {name}", loop))


async def run_once(database_url: str) -> None:
    """Sends all that is due."""
    async with database.connect_async(database_url, "notify") as db:
        for sender in _senders().values():
            await sender.run(db, until_idle=True)
