"""Leases items from a queue, delivers them side by side, and records how each went."""

import asyncio
import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, LiteralString

from waypost.postgres import database

log = logging.getLogger(__name__)

# A delivery is given up on before its lease ends, and another sender may take the item.
LEASE_SECONDS = 45
PATIENCE_SECONDS = 40
SLOTS = 200
REST_SECONDS = 0.5


class Undelivered(Exception):
    """Why a delivery failed, in words that hold no secret."""


@dataclass
class Sender:
    """`deliver` gets the columns of a leased row. It may block: no transaction is open then."""

    lease: LiteralString
    settle: LiteralString
    deliver: Callable[..., None]
    # Kept across connections, so that what was delivered during an outage is still settled.
    _running: dict[asyncio.Task[str | None], int] = field(default_factory=dict)

    async def run(self, db: database.AsyncConnection, until_idle: bool = False) -> None:
        while True:
            for task in [task for task in self._running if task.done()]:
                await db.execute(self.settle, [self._running[task], task.result()])
                del self._running[task]
            cursor = await db.execute(self.lease, [SLOTS - len(self._running), LEASE_SECONDS])
            for row in await cursor.fetchall():
                message_id = row.pop("message_id")
                self._running[asyncio.create_task(self._attempt(row))] = message_id
            if self._running:
                await asyncio.wait(
                    self._running, timeout=REST_SECONDS, return_when=asyncio.FIRST_COMPLETED
                )
            elif until_idle:
                return
            else:
                await asyncio.sleep(REST_SECONDS)

    async def _attempt(self, row: dict[str, Any]) -> str | None:
        """The error, if any. The thread is a daemon, so that a stuck one never delays an exit."""
        outcome: Future[str | None] = Future()
        outcome.set_running_or_notify_cancel()
        threading.Thread(target=lambda: outcome.set_result(self._try(row)), daemon=True).start()
        try:
            return await asyncio.wait_for(asyncio.wrap_future(outcome), PATIENCE_SECONDS)
        except TimeoutError:
            return "it did not answer in time"

    def _try(self, row: dict[str, Any]) -> str | None:
        try:
            self.deliver(**row)
        except Undelivered as error:
            return str(error)
        except Exception as error:
            # Its text may quote the URL.
            log.error("a delivery failed with %s", type(error).__name__)
            return f"an unexpected {type(error).__name__}"
        return None
