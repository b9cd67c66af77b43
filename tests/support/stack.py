"""A whole installation on loopback, as it is deployed, with fsync on.

Mosquitto -> two listeners -+
                   the API -+-> PgBouncer -> the site's PostgreSQL
  two workers, the pusher --+
the pusher -> a link that can be cut -> the hub -> the hub's PostgreSQL
"""

import os
import shutil
import signal
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import psycopg

from tests.support.db import Db
from tests.support.link import Link
from tests.support.mosquitto import Mosquitto
from tests.support.pgbouncer import PgBouncer
from tests.support.processes import COMMAND, Process
from tests.support.system import eventually, free_port
from waypost.postgres.embedded import EmbeddedPostgres
from waypost.postgres.migrate import migrate

CUSTOMER = "acme"


def backlog(site):
    """Queued messages, and rows that the hub has not answered for."""
    return site.row(
        "select (select sum(messages)::bigint from core.list_queues()),"
        " backlog_measurements + backlog_items from fleet.links"
    )


class Service:
    """A `waypost` command that is started again when it has ended, as systemd would."""

    def __init__(self, *arguments, **options):
        self._start = lambda: Process(*arguments, **options)
        self.process = None
        self.output = ""
        self.crashes = 0

    def is_serving(self):
        """Start it unless it runs. To give up at the start, with no database, is no crash."""
        if self.process and self.process.popen.poll() is not None:
            self.crashes += "Ctrl-C stops it" in self.process.output
            self.kill()
        self.process = self.process or self._start()
        return "Ctrl-C stops it" in self.process.output

    def kill(self):
        if self.process:
            with self.process as ended:
                ended.kill()
                self.output += ended.output
            self.process = None

    @property
    def log(self):
        return self.output + (self.process.output if self.process else "")


class Stack:
    """`listener` is the listeners' command. With `group` they share the messages."""

    def __init__(self, listener=COMMAND, group=""):
        self._listener, self._group = listener, group
        self.services = {}

    def __enter__(self):
        with ExitStack() as parts:
            self.folder = Path(tempfile.mkdtemp(prefix="waypost-stack-"))
            parts.callback(shutil.rmtree, self.folder)
            self.folder.chmod(0o755)
            self.servers = {
                mode: parts.enter_context(EmbeddedPostgres(self.folder / mode))
                for mode in ("site", "hub")
            }
            with ThreadPoolExecutor() as pool:
                list(pool.map(self._install, self.servers))
            self.pooler = parts.enter_context(PgBouncer(self.folder / "pool", self.servers["site"]))
            self.broker = parts.enter_context(Mosquitto(self.folder / "broker"))
            self.api_port, hub_port = free_port(), free_port()
            self.link = parts.enter_context(Link(hub_port))
            self.services = self._services(hub_port)
            for service in self.services.values():
                parts.callback(service.kill)
            self.revive()
            self._parts = parts.pop_all()
        return self

    def __exit__(self, *_):
        self._parts.close()

    def _install(self, mode):
        """Each server also gets an unused copy of its database, named spare."""
        server = self.servers[mode]
        server.create_database()
        migrate(server.url(), mode)
        server.service_url()
        with Db(server.url("postgres")) as db:
            db.execute("create database spare template waypost")

    def _services(self, hub_port):
        with self.connect("hub") as hub:
            token = hub.value("select fleet.register_customer(%s, 'Acme')", CUSTOMER)
        site = {"DATABASE_URL": self.pooler.url()}
        listening = site | {"MQTT_URL": f"{self.broker.url}?group={self._group}"}
        return {
            **{
                name: Service("listen", "--client-id", name, command=self._listener, **listening)
                for name in ("listener-1", "listener-2")
            },
            "worker-1": Service("work", **site),
            "worker-2": Service("work", **site),
            "api": Service("serve", "--port", self.api_port, **site),
            "pusher": Service(
                "push",
                WAYPOST_FLEET_URL=f"http://127.0.0.1:{self.link.port}/api/fleet/ingest",
                WAYPOST_FLEET_TOKEN=token,
                WAYPOST_FLEET_INTERVAL_SECONDS=0.3,
                **site,
            ),
            "hub": Service("up", "--port", hub_port, DATABASE_URL=self.servers["hub"].url()),
        }

    def connect(self, mode="site", user="waypost"):
        """A direct connection, once the server takes one."""

        def attempt():
            with suppress(psycopg.OperationalError):
                return Db(self.servers[mode].url(user=user))

        return eventually(attempt, timeout=120)

    def crash(self, mode):
        """kill -9 a server and all of its processes."""
        if not (postmaster := self.servers[mode].process()):
            return
        os.kill(postmaster.pid, signal.SIGSTOP)  # So that it starts no further child.
        for process in [*postmaster.children(), postmaster]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        eventually(lambda: not self.servers[mode].process())

    def revive(self):
        """Start whatever is down, and wait until all of it serves."""
        self.link.state = "up"
        for part in (self.broker, self.pooler):
            if part.popen.poll() is not None:
                part.start()
        for server in self.servers.values():
            server.ensure_running()
        services = self.services.values()
        eventually(lambda: sum(each.is_serving() for each in services) == len(services), 120)

    def complaints(self):
        """What no fault excuses: a process that ended by itself, or an error nobody expected."""
        for name, service in self.services.items():
            if service.crashes:
                yield f"{name} ended by itself {service.crashes} times: {service.log[-500:]}"
            if tracebacks := [line for line in service.log.splitlines() if "Traceback" in line]:
                yield f"{name} logged {len(tracebacks)} tracebacks: {tracebacks[0][-1500:]}"
