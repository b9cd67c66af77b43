"""A site and its hub, and a relay between them that can misbehave."""

import asyncio
import json
import threading
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx

from tests.support import processes
from tests.support.db import Db
from waypost.fleet import push, verify
from waypost.fleet.config import Config
from waypost.postgres.embedded import OWNER, SERVICE

START = datetime(2024, 3, 30, tzinfo=UTC)
MINUTE = timedelta(minutes=1)


def as_service(db):
    return db.url.replace(f"{OWNER}@", f"{SERVICE}@")


def readings(count, device="m1", first=0, step=MINUTE, start=START):
    """Readings whose values follow from their number, so that any part can be made again."""
    return [
        {
            "device": device,
            "time": start + n * step,
            "active_power_kw": 1 + n % 7 / 3,
            "energy_imported_kwh": 100 + n / 60,
        }
        for n in range(first, first + count)
    ]


def ingest(db, rows, tenant="default"):
    text = json.dumps(rows, default=datetime.isoformat)
    return db.row("select * from metering.ingest(%s, %s)", tenant, text)


def imported(site, rows, replaces=False):
    number = site.value("select metering._open_import('default', 'a file', %s)", replaces)
    text = json.dumps(rows, default=datetime.isoformat)
    site.execute("select metering._import_rows('default', %s, %s)", text, number)
    site.execute("select metering._close_import('default', %s)", number)
    return number


def contents(db, tenant):
    """All that a tenant's meters hold and add up to."""
    views = ("sites", "devices", "measurements", "hourly", "daily", "corrections")
    query = (
        "select count(*), md5(string_agg(j::text, '' order by j::text)) from ("
        " select to_jsonb(v) - 'tenant' - 'updated_at' - 'correction_id'"
        " from metering.{} v where tenant = %s) s (j)"
    )
    return {view: db.row(query.format(view), tenant) for view in views}


def tables_holding(db, tenant_id):
    tables = db.column(
        "select attrelid::regclass::text from pg_attribute join pg_class c on c.oid = attrelid"
        " where attname = 'tenant_id' and relkind in ('r', 'p')"
    )
    return [t for t in tables if db.rows(f"select from {t} where tenant_id = %s", tenant_id)]


@dataclass
class Fleet:
    site: Db
    hub: Db
    config: Config

    def via(self, url, **changes):
        return replace(self, config=replace(self.config, url=url, **changes))

    def having(self, **changes):
        return self.via(self.config.url, **changes)

    def _with_pusher(self, work, opening=True):
        async def main():
            async with push.connect(as_service(self.site), self.config) as pusher:
                if opening:
                    await pusher.open_link(at_once=True)
                return await work(pusher) or pusher

        return asyncio.run(main())

    def open(self):
        self._with_pusher(lambda _: asyncio.sleep(0))

    def drain(self):
        return self._with_pusher(lambda pusher: pusher.drain())

    def tick(self):
        """One tick of a pusher that is already running."""
        return self._with_pusher(lambda pusher: pusher.tick(), opening=False)

    def compare(self):
        return self._with_pusher(lambda pusher: verify.compare(pusher, None, False), opening=False)

    @property
    def env(self):
        return {
            "DATABASE_URL": as_service(self.site),
            "WAYPOST_FLEET_URL": self.config.url,
            "WAYPOST_FLEET_TOKEN": self.config.token,
        }

    def cli(self, *arguments, **env):
        return processes.run(*arguments, **self.env | env)

    @property
    def link(self):
        (link,) = self.site.dicts("select *, next_attempt_at - now() as wait from fleet.links")
        return link

    @property
    def hub_rows(self):
        return self.hub.value("select count(*) from fleet.power_measurements")

    def end_wait(self):
        self.site.execute("update fleet.link set next_attempt_at = now()")

    def assert_same(self, rows):
        here = contents(self.site, "default")
        assert here["measurements"][0] == rows
        assert contents(self.hub, "ABC0001") == here
        assert (self.link["backlog_measurements"], self.link["backlog_items"]) == (0, 0)


@dataclass
class Seen:
    headers: dict
    body: bytes

    @property
    def kind(self):
        return self.headers["x-batch-type"]

    @property
    def rows(self):
        return json.loads(self.body)


class Relay:
    """Passes batches to the hub, unless `meddle(seen)` gives (status, headers, body) instead."""

    def __init__(self, hub_url):
        self.hub_url = hub_url
        self.seen = []
        self.meddle = lambda seen: None
        self._http = httpx.Client(trust_env=False, timeout=60)
        relay = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                headers = {name.lower(): value for name, value in self.headers.items()}
                seen = Seen(headers, self.rfile.read(int(headers["content-length"])))
                relay.seen.append(seen)
                status, headers, body = relay.meddle(seen) or relay.forward(seen)
                if status:
                    self.send_response(status)
                    for name, value in headers.items():
                        self.send_header(name, value)
                    self.end_headers()
                    self.wfile.write(body)

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}/api/fleet/ingest"

    def forward(self, seen):
        reply = self._http.post(self.hub_url, headers=seen.headers, content=seen.body)
        kept = {k: v for k, v in reply.headers.items() if k in ("x-customer-id", "retry-after")}
        return reply.status_code, kept, reply.content

    def answer(self, status, headers=None, body=b""):
        self.meddle = lambda seen: (status, headers or {}, body)

    def behave(self):
        self.meddle = lambda seen: None
        self.seen.clear()

    @property
    def kinds(self):
        return [seen.kind for seen in self.seen]

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()
        self._http.close()
