"""Devices that behave as the promise asks: each sends a message until it is acknowledged."""

import json
import queue
import threading
from typing import NamedTuple

import httpx
import psycopg
from paho.mqtt.client import CallbackAPIVersion, Client


class Parcel(NamedTuple):
    """`kind` is reads, cameras, meters or manifests, and `path` mqtt, http or sql."""

    path: str
    kind: str
    device: str
    body: str

    @property
    def topic(self):
        return f"waypost/default/{self.kind}/{self.device}"

    def ingest(self, connection):
        """Hand it to the database, whatever its path."""
        if self.kind == "manifests":
            issued_at = json.loads(self.body)[0]["revised_at"]
            query = "select iot.ingest_manifest('default', %s, %s, %s)"
            connection.execute(query, [self.device, self.body, issued_at])
        elif (self.path, self.kind) == ("sql", "meters"):
            connection.execute("select metering.ingest('default', %s::json)", [self.body])
        else:
            query = "select core.ingest_messages(array[%s], array[%b])"
            connection.execute(query, [self.topic, self.body.encode()])


class Senders:
    def __init__(self, stack):
        self.sent = 0
        self.acknowledged = dict.fromkeys(["mqtt", "http", "sql"], 0)
        self.complaints = []
        self.last_failures = {}
        self._stack = stack
        self._closed = threading.Event()
        self._queues = {"http": queue.SimpleQueue(), "sql": queue.SimpleQueue()}
        self._connection = None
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
        for lane in (("http", self._post), ("sql", self._call)):
            threading.Thread(target=self._deliver, args=lane, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._closed.set()
        for waiting in self._queues.values():
            waiting.put(None)
        self._mqtt.disconnect()
        self._mqtt.loop_stop()

    @property
    def unacknowledged(self):
        return self.sent - sum(self.acknowledged.values())

    def send(self, parcel):
        self.sent += 1
        if parcel.path == "mqtt":
            self._mqtt.publish(parcel.topic, parcel.body, qos=1)
        else:
            self._queues[parcel.path].put(parcel)

    def _count(self, path):
        self.acknowledged[path] += 1

    def _deliver(self, path, attempt):
        for parcel in iter(self._queues[path].get, None):
            while not self._closed.is_set() and not attempt(parcel):
                self._closed.wait(0.1)
            self._count(path)

    def _post(self, parcel):
        try:
            answer = self._http.post(f"/api/iot/{parcel.kind}/{parcel.device}", content=parcel.body)
        except httpx.TransportError as error:
            self.last_failures["http"] = repr(error)
            return False
        if answer.status_code not in (200, 503):
            self.complaints.append(f"the API answered {answer.status_code}: {answer.text}")
        return answer.status_code < 500

    def _call(self, parcel):
        try:
            if not self._connection:
                self._connection = psycopg.connect(
                    self._stack.pooler.url(), autocommit=True, prepare_threshold=None
                )
            parcel.ingest(self._connection)
        except psycopg.OperationalError as error:
            self.last_failures["sql"] = repr(error)
            # After a reset, psycopg may leave a connection unusable and yet not `closed`.
            if self._connection:
                self._connection.close()
            self._connection = None
            return False
        except psycopg.Error as error:
            self.complaints.append(f"an ingest in SQL failed: {error}")
        return True
