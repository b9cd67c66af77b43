"""A lasting MQTT session whose messages are acknowledged by hand, and held in bounded memory.

aiomqtt 2 acknowledges on receipt and reads without limit, so this module reaches past it to the
paho client underneath. That is why its version is pinned; tests/mqtt guards both behaviours.
"""

import asyncio
import socket
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple

import aiomqtt
from paho.mqtt.client import MQTTMessage
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from waypost.mqtt.address import Address

BATCH_MESSAGES = 1000
BATCH_BYTES = 1 << 20
# Reading stops while this much waits, and the broker keeps the rest.
WAITING_MESSAGES = 4 * BATCH_MESSAGES
WAITING_BYTES = 8 * BATCH_BYTES
RECEIVE_MAXIMUM = 3 * BATCH_MESSAGES
# Enough of a payload for the database to see that it is past the limit.
_KEPT_BYTES = (4 << 20) + 1
_NEVER_EXPIRES = 0xFFFFFFFF


class Message(NamedTuple):
    topic: str
    payload: bytes
    received_at: datetime
    mid: int
    qos: int


class Session:
    def __init__(self, client: aiomqtt.Client, group: str) -> None:
        self._client = client
        self._paho = client._client
        self._paho.manual_ack_set(True)
        self._paho.on_message = self._on_message
        self._paho.disable_logger()
        self._prefix = f"$share/{group}/" if group else ""
        self._filters: set[str] = set()
        self._waiting: deque[Message] = deque()
        self._waiting_bytes = 0
        self._news = asyncio.Event()
        self._paused = False

    async def follow(self, filters: set[str]) -> None:
        """Be subscribed to these filters, and to no other that this connection asked for."""
        if added := sorted(filters - self._filters):
            # The broker's answer may be queued behind a backlog that is only read as batches
            # are stored, so it is only waited for while there is room to read.
            request = asyncio.ensure_future(
                self._client.subscribe([(self._prefix + each, 1) for each in added], timeout=3600)
            )
            while not (request.done() or self._paused or self._client._disconnected.done()):
                await asyncio.wait([request], timeout=0.05)
            if request.done():
                _check_granted(added, request.result())
            else:
                request.add_done_callback(lambda late: late.cancelled() or late.exception())
        for each in self._filters - filters:
            self._paho.unsubscribe(self._prefix + each)
        self._filters = filters

    async def unsubscribe(self, filters: set[str]) -> None:
        self._filters = filters
        await self.follow(set())

    async def next_batch(self, timeout: float) -> list[Message]:
        """All that waits, up to a batch: batches grow with the load, and add no delay."""
        if not self._waiting and not self._client._disconnected.done():
            self._news.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(timeout):
                    await self._news.wait()
        # What arrived before a disconnection is still stored: QoS 0 would not come again.
        if not self._waiting and self._client._disconnected.done():
            raise aiomqtt.MqttError("disconnected") from self._client._disconnected.exception()
        batch: list[Message] = []
        size = 0
        while self._waiting and len(batch) < BATCH_MESSAGES and size < BATCH_BYTES:
            batch.append(self._waiting.popleft())
            size += len(batch[-1].payload)
        self._waiting_bytes -= size
        if self._paused and not self._full():
            self.start_reading()
        return batch

    def acknowledge(self, batch: list[Message]) -> None:
        for message in batch:
            self._paho.ack(message.mid, message.qos)

    def start_reading(self) -> None:
        self._paused = False
        if isinstance(connection := self._paho.socket(), socket.socket):
            loop = asyncio.get_running_loop()
            loop.add_reader(connection.fileno(), self._read, connection)
            loop.call_soon(self._read, connection)

    def _read(self, connection: socket.socket) -> None:
        """Read packets while they keep coming, which saves a turn of the event loop for each."""
        try:
            for _ in range(200):
                before = len(self._waiting)
                if self._paho.socket() is not connection or self._paused:
                    return
                if self._full():
                    self._paused = asyncio.get_running_loop().remove_reader(connection.fileno())
                    return
                self._paho.loop_read()
                if len(self._waiting) == before:
                    break
            # TLS may have taken more from the socket than was asked for.
            if self._paho.socket() is connection and getattr(connection, "pending", int)():
                asyncio.get_running_loop().call_soon(self._read, connection)
        except Exception as error:
            if not self._client._disconnected.done():
                self._client._disconnected.set_exception(error)
        finally:
            if self._client._disconnected.done():
                self._news.set()

    def _full(self) -> bool:
        return len(self._waiting) >= WAITING_MESSAGES or self._waiting_bytes >= WAITING_BYTES

    def _on_message(self, _client: Any, _data: Any, message: MQTTMessage) -> None:
        payload = bytes(message.payload[:_KEPT_BYTES])
        self._waiting.append(
            Message(message.topic, payload, datetime.now(UTC), message.mid, message.qos)
        )
        self._waiting_bytes += len(payload)
        self._news.set()


def _check_granted(filters: list[str], answers: Any) -> None:
    for pattern, answer in zip(filters, answers, strict=True):
        if answer.is_failure or answer.value == 0:
            raise aiomqtt.MqttError(f"it does not grant {pattern} at QoS 1 ({answer})")


@asynccontextmanager
async def open_session(
    address: Address, client_id: str, keep: bool = True
) -> AsyncIterator[Session]:
    """Resume the broker's session for a client id, or with `keep` off, wipe it."""
    options: dict[str, Any] = {"clean_session": not keep}
    if address.protocol is aiomqtt.ProtocolVersion.V5:
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.SessionExpiryInterval = _NEVER_EXPIRES if keep else 0
        properties.ReceiveMaximum = RECEIVE_MAXIMUM
        options = {"clean_start": not keep, "properties": properties}
    client = address.client(
        identifier=client_id,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        **options,
    )
    session = Session(client, address.group)
    async with client:
        session.start_reading()
        yield session
