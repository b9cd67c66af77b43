"""A lasting MQTT session whose messages are acknowledged by hand, and held in bounded memory.

aiomqtt 2 acknowledges on receipt and reads without limit, so this module reaches past it to the
paho client underneath. That is why its version is pinned; tests/mqtt guards both behaviours.
"""

import asyncio
import socket
from collections import deque
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple, TypeVar

import aiomqtt
from paho.mqtt.client import ConnectFlags, MQTTMessage
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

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
# An answer may be queued behind a backlog that is only read as batches are stored.
_ANSWER_SECONDS = 3600

T = TypeVar("T")


class Message(NamedTuple):
    topic: str
    payload: bytes
    received_at: datetime
    # Replayed by the broker on subscribing, and so of any age.
    retained: bool
    mid: int
    qos: int


class Session:
    def __init__(self, client: aiomqtt.Client) -> None:
        self._client = client
        self._paho = client._client
        self._paho.manual_ack_set(True)
        self._paho.on_message = self._on_message
        self._paho.disable_logger()
        self._paho.on_connect = self._on_connect
        self.resumed = False
        # The seconds for which the broker keeps the session, if it names a limit.
        self.expiry: int | None = None
        self._waiting: deque[Message] = deque()
        self._waiting_bytes = 0
        self._news = asyncio.Event()
        self._paused = False

    async def subscribe(self, pattern: str) -> str | None:
        """Why the broker does not grant a filter at QoS 1, or None if it does."""
        (code,) = await self._answer(self._client.subscribe(pattern, 1, timeout=_ANSWER_SECONDS))
        assert isinstance(code, ReasonCode)
        if code.is_failure:
            return str(code).lower()
        return "it grants QoS 0 only" if code.value == 0 else None

    async def unsubscribe(self, pattern: str) -> None:
        await self._answer(self._client.unsubscribe(pattern, timeout=_ANSWER_SECONDS))

    async def _answer(self, call: Coroutine[Any, Any, T]) -> T:
        """aiomqtt would wait out its timeout on a connection that has closed."""
        request = asyncio.ensure_future(call)
        either: list[asyncio.Future[Any]] = [request, self._client._disconnected]
        try:
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            if request.done():
                return request.result()
            raise aiomqtt.MqttError("disconnected")
        finally:
            request.cancel()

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

    def _on_connect(
        self, client: Any, data: Any, flags: ConnectFlags, code: ReasonCode, properties: Any
    ) -> None:
        self.resumed = flags.session_present
        expiry = getattr(properties, "SessionExpiryInterval", _NEVER_EXPIRES)
        self.expiry = None if expiry == _NEVER_EXPIRES else expiry
        self._client._on_connect(client, data, flags, code, properties)

    def _on_message(self, _client: Any, _data: Any, message: MQTTMessage) -> None:
        # A broker should refuse such a topic. One that does not would send it again for ever.
        topic = message._topic.decode(errors="replace").replace("\0", "\ufffd")
        payload = bytes(message.payload[:_KEPT_BYTES])
        self._waiting.append(
            Message(topic, payload, datetime.now(UTC), message.retain, message.mid, message.qos)
        )
        self._waiting_bytes += len(payload)
        self._news.set()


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
    session = Session(client)
    try:
        async with client:
            session.start_reading()
            yield session
    finally:
        # aiomqtt leaves the socket open when the broker does not answer in time. A late answer
        # would then make a second connection under this client id.
        client._client._sock_close()
