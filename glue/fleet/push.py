"""Carries batches from the outbox to the hub, and its answers back.

Each call to the database is a transaction of its own, so none is open while the hub is awaited.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, LiteralString, NoReturn

import psycopg
from psycopg.rows import DictRow
from psycopg.types.json import Jsonb

from waypost.errors import WaypostError
from waypost.fleet import client
from waypost.fleet.config import Config
from waypost.postgres import database

log = logging.getLogger(__name__)

BATCHES_PER_TICK = 3
# The rest after a tick that left work behind. It halves with each further one.
_FIRST_SHORT_REST = 4.0
# A drain sits out a 429 for this many seconds, so many times running.
_PATIENCE, _PATIENT_TRIES = 30, 5
_REMEDIES = {
    "unauthorized": "Check WAYPOST_FLEET_TOKEN, and that the hub has the customer enabled.",
    "throttled": "Nothing is lost. Push again later, or raise the hub's rate limit.",
    "refused": "Nothing is lost: this site keeps its backlog.",
    "failing": "Nothing is lost. Check WAYPOST_FLEET_URL and the hub, and push again.",
}


@dataclass(frozen=True)
class Tick:
    """How a tick ended: idle, behind, or with the outcome that holds the link off."""

    ending: str
    error: str = ""
    wait: float = 0


class Pusher:
    def __init__(self, config: Config, db: database.AsyncConnection, hub: client.Hub) -> None:
        self._back_within = timedelta()
        self._config = config
        self._db = db
        self.hub = hub
        self.sent: Counter[str] = Counter()
        self.given_up = 0

    async def rows(self, query: LiteralString, *arguments: Any) -> list[DictRow]:
        """Run a query whose first argument is the tenant."""
        cursor = await self._db.execute(query, [self._config.tenant, *arguments], binary=True)
        return await cursor.fetchall()

    async def open_link(self, at_once: bool) -> None:
        query = "select from fleet._open_link(%s, %s, %s, %s)"
        await self.rows(query, self._config.url, self._config.token_digest, at_once)

    async def tick(self, eager: bool = False, cap: int | None = BATCHES_PER_TICK) -> Tick:
        """Send what is due, until `cap` batches of one type have landed."""
        landed: Counter[str] = Counter()
        (identity,) = await self.rows("select fleet._identify(%s) as ids")
        self.hub.introduce(identity["ids"], self._back_within)
        batch = await self._next_batch(eager)
        while batch:
            kind = batch["batch_type"]
            landed[kind] += 1
            is_last = landed[kind] == cap
            answer, following = await self._exchange(
                batch, eager, look_ahead=kind == "measurements" and not is_last
            )
            if answer["outcome"] in _REMEDIES:
                return Tick(answer["outcome"], answer["error"], answer["wait"].total_seconds())
            if answer["outcome"] == "smaller":
                landed[kind] -= 1
            elif is_last or answer["outcome"] == "rejected":
                return Tick("behind")
            batch = following or await self._next_batch(eager)
        return Tick("idle")

    async def _next_batch(self, eager: bool, ahead: bool = False) -> DictRow | None:
        batches = await self.rows(
            "select * from fleet._next_batch(%s, %s, %s, %s, %s)",
            self._config.batch_size,
            self._config.batch_max_bytes,
            ahead,
            eager,
        )
        if not batches:
            return None
        (batch,) = batches
        request = await self.hub.pack(
            batch["batch_type"], batch["batch_number"], batch["push_cursor"], batch["body"]
        )
        return batch | {"request": request}

    async def _exchange(
        self, batch: DictRow, eager: bool, look_ahead: bool
    ) -> tuple[DictRow, DictRow | None]:
        """Send a batch. The next is made while the hub works, and kept if this one lands whole."""
        posting = asyncio.create_task(self.hub.send(batch["request"]))
        try:
            following = await self._next_batch(eager, ahead=True) if look_ahead else None
            answer = await self._record(batch, await posting)
        finally:
            posting.cancel()
        return answer, following if answer["outcome"] == "sent" else None

    async def _record(self, batch: DictRow, reply: client.Reply) -> DictRow:
        kind, count = batch["batch_type"], batch["row_count"]
        (answer,) = await self.rows(
            "select * from fleet._record_answer(%s, %s, %s, %s, %b, %s, %s, %s, %s)",
            *(kind, count, Jsonb(batch["ticket"]), batch["body"]),
            *(reply.status, reply.text, reply.retry_after, reply.customer_id),
        )
        if (rejected := answer["rejected"]) is not None:
            self.sent[kind] += count - rejected
            self.given_up += answer["given_up"]
            log.info("pushed %d %s, of which the hub rejected %d", count, kind, rejected)
        if answer["outcome"] in ("rejected", "smaller"):
            log.warning("%s", answer["error"])
        return answer

    async def drain(self) -> None:
        """Send until nothing is left, or raise why that cannot be."""
        refusals = 0
        while True:
            before = self.sent.total()
            tick = await self.tick(eager=True, cap=None)
            refusals = refusals + 1 if self.sent.total() == before else 1
            if tick.ending == "throttled" and tick.wait <= _PATIENCE and refusals <= _PATIENT_TRIES:
                await asyncio.sleep(tick.wait)
            elif tick.ending in _REMEDIES:
                raise WaypostError(f"the push stopped: {tick.error}", _REMEDIES[tick.ending])
            elif tick.ending == "idle" and await self._is_drained():
                return

    async def link(self) -> DictRow | None:
        links = await self.rows(
            "select *, date_part('epoch', next_attempt_at - now()) as wait"
            " from fleet.links where tenant = %s"
        )
        return links[0] if links else None

    async def _is_drained(self) -> bool:
        """The worker may be filing rows, or another pusher may have had the link held off."""
        link = await self.link()
        if not link or not (link["backlog_measurements"] or link["backlog_items"]):
            return True
        if (link["wait"] or 0) > _PATIENCE:
            raise WaypostError(f"the push stopped: {link['last_error']}", _REMEDIES[link["state"]])
        await asyncio.sleep(0.1)
        return False

    async def keep_pushing(self) -> NoReturn:
        """Tick for ever. A site that stays behind ends up not resting at all."""
        interval = rest = self._config.interval
        self._back_within = timedelta(seconds=interval + 2 * self._config.timeout)
        while True:
            await self._note_alive()
            tick = await self.tick()
            if tick.ending in _REMEDIES:
                level = logging.ERROR if tick.ending == "unauthorized" else logging.WARNING
                message = "the hub link is %s, until a try in %d s: %s"
                log.log(level, message, tick.ending, tick.wait, tick.error)
            rest = min(rest / 2, _FIRST_SHORT_REST) if tick.ending == "behind" else interval
            await asyncio.sleep(min(await self._note_alive() or rest, interval))

    async def _note_alive(self) -> float | None:
        """Returns the seconds for which the link is held off, if it is."""
        (row,) = await self.rows("select fleet._note_pusher(%s, %s) as wait", self._back_within)
        return row["wait"].total_seconds() if row["wait"] else None


async def run(database_url: str, config: Config) -> NoReturn:
    """Push for ever over a link that is open. One that is closed meanwhile is opened again."""

    async def push(db: database.AsyncConnection) -> None:
        pusher = Pusher(config, db, hub)
        if not await pusher.rows("select from fleet.links where tenant = %s"):
            await pusher.open_link(at_once=False)
        await pusher.keep_pushing()

    async with client.connect(config) as hub:
        try:
            await database.keep_connected(database_url, "push", push)
        finally:
            await _sign_off(database_url, config.tenant, hub)


async def _sign_off(database_url: str, tenant: str, hub: client.Hub) -> None:
    with suppress(psycopg.Error, TimeoutError):
        async with asyncio.timeout(2), database.connect_async(database_url, "push") as db:
            await db.execute("select fleet._note_pusher(%s, null)", [tenant])
    with suppress(TimeoutError):
        async with asyncio.timeout(2):
            await hub.sign_off()


@asynccontextmanager
async def connect(database_url: str, config: Config) -> AsyncIterator[Pusher]:
    async with database.connect_async(database_url, "push") as db, client.connect(config) as hub:
        yield Pusher(config, db, hub)
