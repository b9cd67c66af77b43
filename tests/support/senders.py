"""Devices that behave as the promise asks: each sends a message until it is acknowledged."""

import json
import queue
import threading
from collections import Counter
from typing import NamedTuple

import httpx
import psycopg
from paho.mqtt.client import CallbackAPIVersion, Client


class Parcel(NamedTuple):
    """`kind` is reads, cameras, meters or manifests, and `path` mqtt, http or sql.

    With a `mapping`, the body is in that mapping's shape, and the topic is that of its route.
    """

    path: str
    kind: str
    device: str
    body: str
    mapping: str = ""

    @property
    def topic(self):
        return f"{self.mapping or f'waypost/default/{self.kind}'}/{self.device}"

    def ingest(self, connection):
        """Hand it to the database, whatever its path."""
        if self.kind == "manifests":
            issued_at = json.loads(self.body)[0]["revised_at"]
            query = "select iot.ingest_manifest('default', %s, %s, %s)"
            connection.execute(query, [self.device, self.body, issued_at])
        elif (self.path, self.kind, self.mapping) == ("sql", "meters", ""):
            connection.execute("select metering.ingest('default', %s::json)", [self.body])
        else:
            query = "select core.ingest_messages(array[%s], array[%b])"
            connection.execute(query, [self.topic, self.body.encode()])


class Senders:
    """Each path keeps its order. The path "operator" is SQL too, on a connection of its own."""

    def __init__(self, stack):
        self.sent, self.acknowledged = Counter(), Counter()
        self.complaints = []
        self.last_failures = {}
        self._stack = stack
        self._closed = threading.Event()
        self._queues = {path: queue.SimpleQueue() for path in ("http", "sql", "operator")}
        self._connections = {}
        with stack.connect() as site:
            self._http = httpx.Client(
                base_url=f"http://127.0.0.1:{stack.api_port}",
                headers={"Authorization": f"Bearer {site.token('ingest')}"},
                timeout=30,
                trust_env=False,
            )
        self._mqtt = Client(CallbackAPIVersion.VERSION2)
        self._mqtt.max_inflight_messages_set(200)
        self._mqtt.reconnect_delay_set(0.02, 0.1)
        self._mqtt.on_publish = lambda *_: self._count("mqtt")

    def __enter__(self):
        self._mqtt.connect("127.0.0.1", self._stack.broker.port)
        self._mqtt.loop_start()
        for path in self._queues:
            threading.Thread(target=self._deliver, args=[path], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._closed.set()
        for waiting in self._queues.values():
            waiting.put(None)
        self._mqtt.disconnect()
        self._mqtt.loop_stop()

    def have_delivered(self, sent):
        """Whether all is acknowledged that had been sent when `sent` was copied."""
        return all(self.acknowledged[path] >= count for path, count in sent.items())

    def send(self, parcel):
        self.sent[parcel.path] += 1
        if parcel.path == "mqtt":
            self._mqtt.publish(parcel.topic, parcel.body, qos=1)
        else:
            self._queues[parcel.path].put(parcel)

    def _count(self, path):
        self.acknowledged[path] += 1

    def _deliver(self, path):
        attempt = self._post if path == "http" else self._call
        for parcel in iter(self._queues[path].get, None):
            while not self._closed.is_set() and not attempt(parcel):
                self._closed.wait(0.1)
            self._count(path)

    def _post(self, parcel):
        try:
            answer = self._http.post(
                f"/api/iot/{parcel.kind}/{parcel.device}",
                params={"mapping": parcel.mapping} if parcel.mapping else None,
                content=parcel.body,
            )
        except httpx.TransportError as error:
            self.last_failures["http"] = repr(error)
            return False
        if answer.status_code not in (200, 503) and not self._stack.is_upgrading:
            self.complaints.append(f"the API answered {answer.status_code}: {answer.text}")
        return answer.status_code < 500

    def _call(self, parcel):
        try:
            if parcel.path not in self._connections:
                self._connections[parcel.path] = psycopg.connect(
                    self._stack.pooler.url(), autocommit=True, prepare_threshold=None
                )
            parcel.ingest(self._connections[parcel.path])
        except psycopg.OperationalError as error:
            self.last_failures[parcel.path] = repr(error)
            # After a reset, psycopg may leave a connection unusable and yet not `closed`.
            if connection := self._connections.pop(parcel.path, None):
                connection.close()
            return False
        except psycopg.Error as error:
            if self._stack.is_upgrading:
                return False
            self.complaints.append(f"a call in SQL failed: {error}; for {str(parcel)[:300]}")
        return True
