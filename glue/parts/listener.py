"""Carries MQTT messages into the database, and acknowledges them once they are committed."""

import asyncio
import logging
import time

import aiomqtt
import psycopg

from waypost import database
from waypost.mqtt.address import Address
from waypost.mqtt.session import Session, open_session
from waypost.runtime import Ready, Runtime

log = logging.getLogger(__name__)

_ROUTES_REST = 2.0


class Listener:
    def __init__(self, runtime: Runtime) -> None:
        self._url = runtime.database_url
        self._address = Address.parse(runtime.mqtt_url)
        self._client_id = runtime.mqtt_client_id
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
                    await session.unsubscribe(await self._filters(db))
                    while await self._store(db, session):
                        pass
                async with open_session(self._address, client_id, keep=False):
                    pass
            except aiomqtt.MqttError as error:
                raise self._address.unusable(error) from error

    async def _listen(self, db: database.AsyncConnection, ready: Ready) -> None:
        # A database error leaves this function and so the broker, which then holds the messages:
        # an outage of any length costs this process no memory.
        client_id = await self._name(db)
        rest = 0.1
        while True:
            began = time.monotonic()
            try:
                async with open_session(self._address, client_id) as session:
                    await self._relay(db, session, ready)
            except aiomqtt.MqttError as error:
                if not self._serving:
                    raise self._address.unusable(error) from error
                log.warning(
                    "lost the broker and will reconnect: %s. If this repeats, check that no "
                    "other listener has the --client-id %s.",
                    error.__cause__ or error,
                    client_id,
                )
            rest = 0.1 if time.monotonic() - began > 10 else min(rest * 2, 3)
            await asyncio.sleep(rest)

    async def _relay(self, db: database.AsyncConnection, session: Session, ready: Ready) -> None:
        while True:
            await session.follow(await self._filters(db))
            if not self._serving:
                self._serving = True
                ready({})
            until = time.monotonic() + _ROUTES_REST
            while time.monotonic() < until:
                await self._store(db, session)

    async def _store(self, db: database.AsyncConnection, session: Session) -> int:
        """Commit and acknowledge the next batch; 0 if none came within a second."""
        batch = await session.next_batch(timeout=1)
        while batch:
            try:
                cursor = await db.execute(
                    "select * from core.ingest_messages(%b, %b, %b)",
                    [
                        [message.topic for message in batch],
                        [message.payload for message in batch],
                        [message.received_at for message in batch],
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
    async def _filters(db: database.AsyncConnection) -> set[str]:
        cursor = await db.execute("select core.subscriptions() as pattern")
        return {row["pattern"] for row in await cursor.fetchall()}


async def run(runtime: Runtime, ready: Ready) -> None:
    if runtime.mqtt_url:
        await Listener(runtime).run(ready)
