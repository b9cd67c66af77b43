"""A consumer of the feed, and a receiver of webhooks on loopback."""

import asyncio
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

from tests.shipments.site import at
from waypost.services import notifier

VIEWS = {
    "movement": "tracking.movements",
    "load": "tracking.loads",
    "trip": "tracking.trips",
    "alert": "alert.alerts",
}


def _sorted(rows):
    return sorted(json.dumps(row, sort_keys=True) for row in rows)


def contents(db, tenant="default"):
    query = "select to_jsonb(v) - 'tenant' - 'page_key' from {} v where tenant = %s"
    return {name: _sorted(db.column(query.format(view), tenant)) for name, view in VIEWS.items()}


class Consumer:
    """Keeps a copy as the manual tells a consumer to."""

    def __init__(self, cursor=None, tenant="default"):
        self.cursor, self.tenant, self.rows, self.seen = cursor, tenant, {}, []

    def apply(self, changes):
        for change in changes:
            self.seen.append(change)
            self.cursor = change["cursor"]
            if change["op"] == "put":
                self.rows[change["entity"], change["key"]] = change["data"]
            else:
                self.rows.pop((change["entity"], change["key"]), None)
        return changes

    def read(self, db, size=100):
        query = "select * from feed.read(%s, %s, %s)"
        return self.apply(db.dicts(query, self.tenant, self.cursor, size))

    def catch_up(self, db, size=100):
        while self.read(db, size):
            pass
        return self

    @property
    def contents(self):
        return {
            name: _sorted(row for (entity, _), row in self.rows.items() if entity == name)
            for name in VIEWS
        }


def move(site, *epcs):
    """One movement for each."""
    site.read("wash", at(0), *epcs)
    site.read("gantry", at(1), *epcs)


def send(db):
    """One run of the worker, and one of the sender with no rights but the service's."""
    db.drain()
    asyncio.run(notifier.run_once(db.url.replace("waypost@", "waypost_service@")))


class Receiver(ThreadingHTTPServer):
    """Answers with `status`, unless `answer` is set to a function of the handler."""

    def __init__(self, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.requests, self.status, self.answer = [], 204, None
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """A sender that hangs up is part of the tests."""

    @property
    def changes(self):
        return [c for each in self.requests for c in json.loads(each.body)["data"]["changes"]]


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        self.server.requests.append(
            SimpleNamespace(path=self.path, headers=dict(self.headers), body=body)
        )
        if self.server.answer:
            self.server.answer(self)
        self.send_response(self.server.status)
        self.send_header("location", "http://inner.example/")
        self.end_headers()

    def log_message(self, *_):
        pass
