"""Carries MQTT messages into the database, and acknowledges them once they are committed."""

import asyncio
import logging
import time
from contextlib import suppress
from datetime import datetime, timedelta

import aiomqtt
import psycopg
from psycopg.types.json import Jsonb

from waypost.mqtt.address import Address
from waypost.mqtt.filters import Filters
from waypost.mqtt.session import Message, Session, open_session
from waypost.postgres import database
from waypost.runtime import Ready, Runtime

log = logging.getLogger(__name__)

_ROUTES_REST = 2.0
_COPIES_WITHIN = timedelta(seconds=1)


class Listener:
    def __init__(self, runtime: Runtime) -> None:
        self._url = runtime.database_url
        self._address = Address.parse(runtime.mqtt_url)
        self._client_id = runtime.mqtt_client_id
        self._filters = Filters(self._address.group)
        # Each topic's last message, as a hash and a time; and the topics since the last report.
        self._latest: dict[str, tuple[int, datetime]] = {}
        self._heard: set[str] = set()
        self._has_connected = False
        self._serving = False

    async def run(self, ready: Ready) -> None:
        """Listen for ever. Only a broker that fails at the start is an error."""
        if self._address.group:
            log.warning(
                "sharing messages in the group %s. A broker that does not save shared "
                "subscriptions, such as Mosquitto 2.0, loses messages after each of its restarts.",
                self._address.group,
            )
        await database.keep_connected(self._url, "listen", lambda db: self._listen(db, ready))

    async def leave(self) -> None:
        """Store what the broker holds for this listener, and end its session for good."""
        async with database.connect_async(self._url, "listen") as db:
            client_id = await self._name(db)
            try:
                async with open_session(self._address, client_id) as session:
                    await self._open(db, session, client_id)
                    self._filters.want(await self._patterns(db))
                    self._filters.want([])
                    leaving = asyncio.create_task(self._filters.settle(session))
                    while await self._store(db, session) or not leaving.done():
                        pass
                    await leaving
                async with open_session(self._address, client_id, keep=False):
                    pass
            except aiomqtt.MqttError as error:
                raise self._address.unusable(error) from error
            await db.execute("select core.forget_listener(%s)", [client_id])

    async def _listen(self, db: database.AsyncConnection, ready: Ready) -> None:
        # A database error leaves this function and so the broker, which then holds the messages:
        # an outage of any length costs this process no memory.
        client_id = await self._name(db)
        rest = 0.1
        while True:
            began = time.monotonic()
            try:
                async with open_session(self._address, client_id) as session:
                    self._has_connected = True
                    await self._open(db, session, client_id)
                    await self._relay(db, session, client_id, ready)
            except aiomqtt.MqttError as error:
                if not self._has_connected:
                    raise self._address.unusable(error) from error
                log.warning(
                    "lost the broker and will reconnect: %s. If this repeats, check that no "
                    "other listener has the --client-id %s.",
                    error.__cause__ or error,
                    client_id,
                )
            rest = 0.1 if time.monotonic() - began > 10 else min(rest * 2, 3)
            await asyncio.sleep(rest)

    async def _open(self, db: database.AsyncConnection, session: Session, client_id: str) -> None:
        held = []
        if self._address.watched:
            cursor = await db.execute(
                "select core._open_listener(%s, %s, %s, %s) as held",
                [client_id, str(self._address), session.resumed, session.expiry],
            )
            held = (await cursor.fetchall())[0]["held"]
        self._filters.resume(held)

    async def _relay(
        self, db: database.AsyncConnection, session: Session, client_id: str, ready: Ready
    ) -> None:
        """Filters are settled beside the storing, since answers may wait behind a backlog."""
        settling: asyncio.Task[None] | None = None
        try:
            while True:
                self._filters.want(await self._patterns(db))
                await self._report(db, client_id)
                if not settling or settling.done():
                    settling = asyncio.create_task(self._settle(session, ready))
                until = time.monotonic() + _ROUTES_REST
                while time.monotonic() < until:
                    await self._store(db, session)
        finally:
            if settling:
                # A lost connection reaches it within a moment, and it notes the filter at fault.
                await asyncio.wait([settling], timeout=0.1)
                settling.cancel()

    async def _settle(self, session: Session, ready: Ready) -> None:
        # The storing meets a lost connection too, once it has stored what came before.
        with suppress(aiomqtt.MqttError):
            before = dict(self._filters.held)
            await self._filters.settle(session)
            for pattern, refusal in self._filters.held.items() - before.items():
                if refusal:
                    log.warning("the broker refuses the filter %s: %s", pattern, refusal)
            if not self._serving:
                self._serving = True
                ready({})

    async def _report(self, db: database.AsyncConnection, client_id: str) -> None:
        heard = {each for topic in self._heard for each in self._filters.matching(topic)}
        self._latest = {topic: self._latest[topic] for topic in self._heard}
        self._heard = set()
        if self._address.watched:
            await db.execute(
                "select core._report_listener(%s, %s, %s)",
                [client_id, Jsonb(dict(self._filters.held)), list(heard)],
            )

    def _receipt(self, message: Message) -> datetime:
        """A broker may send a copy for each filter that matches. With one time, they count once."""
        self._heard.add(message.topic)
        digest, last = hash((message.payload, message.retained)), self._latest.get(message.topic)
        if (
            last
            and last[0] == digest
            and message.received_at - last[1] < _COPIES_WITHIN
            and len(self._filters.matching(message.topic)) > 1
        ):
            return last[1]
        self._latest[message.topic] = digest, message.received_at
        return message.received_at

    async def _store(self, db: database.AsyncConnection, session: Session) -> int:
        """Commit and acknowledge the next batch; 0 if none came within a second."""
        batch = await session.next_batch(timeout=1)
        receipts = [self._receipt(message) for message in batch]
        while batch:
            try:
                cursor = await db.execute(
                    "select * from core.ingest_messages(%b, %b, %b, %b)",
                    [
                        [message.topic for message in batch],
                        [message.payload for message in batch],
                        receipts,
                        [message.retained for message in batch],
                    ],
                )
            except psycopg.errors.DeadlockDetected:
                continue
            log.debug("stored %d messages: %s", len(batch), await cursor.fetchone())
            session.acknowledge(batch)
            break
        return len(batch)

    async def _name(self, db: database.AsyncConnection) -> str:
        """A client id that is the same after a restart, and differs between installations."""
        cursor = await db.execute("select installation_id from core.describe_installation()")
        installation = (await cursor.fetchall())[0]["installation_id"].hex[:12]
        return self._client_id or f"waypost-{installation}"

    @staticmethod
    async def _patterns(db: database.AsyncConnection) -> set[str]:
        cursor = await db.execute("select core.subscriptions() as pattern")
        return {row["pattern"] for row in await cursor.fetchall()}


async def run(runtime: Runtime, ready: Ready) -> None:
    if runtime.mqtt_url:
        await Listener(runtime).run(ready)
