"""Calls core.work() for ever."""

import asyncio
import logging
from functools import partial

from waypost.postgres import database
from waypost.runtime import Ready, Runtime

log = logging.getLogger(__name__)

# Each lane's shortest and longest rest, in seconds. They have a connection each, so that a long
# job never delays a tag read. Polling needs no LISTEN, which a pooler would break.
_LANES = {"queues": (0.005, 0.1), "jobs": (0.2, 0.5)}


async def _work(lane: str, db: database.AsyncConnection) -> None:
    shortest, longest = _LANES[lane]
    rest = shortest
    db.add_notice_handler(lambda notice: log.warning("%s", notice.message_primary))
    while True:
        cursor = await db.execute("select core.work(%s) as done", [lane])
        if (await cursor.fetchall())[0]["done"]:
            rest = shortest
        else:
            await asyncio.sleep(rest)
            rest = min(rest * 1.3, longest)


async def run(runtime: Runtime, ready: Ready) -> None:
    ready({})
    async with asyncio.TaskGroup() as lanes:
        for lane in _LANES:
            lanes.create_task(
                database.keep_connected(runtime.database_url, f"work {lane}", partial(_work, lane))
            )
