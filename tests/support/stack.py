"""A whole installation on loopback, as it is deployed, with fsync on.

Mosquitto -> two listeners -+
                   the API -+-> PgBouncer -> the site's PostgreSQL
  two workers, the pusher --+
the pusher -> a link that can be cut -> the hub -> the hub's PostgreSQL
"""

import compileall
import shutil
import signal
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import psycopg

from tests.release import history
from tests.support import processes
from tests.support.db import Db
from tests.support.disk import Disk
from tests.support.link import Link
from tests.support.mosquitto import Mosquitto
from tests.support.pgbouncer import PgBouncer
from tests.support.processes import COMMAND, Process
from tests.support.system import ROOT, eventually, free_port
from waypost.postgres.embedded import EmbeddedPostgres

CUSTOMER = "acme"


def backlog(site):
    """Queued messages, and rows that the hub has not answered for."""
    return site.row(
        "select (select sum(messages)::bigint from core.list_queues()),"
        " backlog_measurements + backlog_items from fleet.links"
    )


class Service:
    """A `waypost` command that is started again when it has ended, as systemd would."""

    def __init__(self, log, code, *arguments, **options):
        """The output of ended processes goes to `log`. `code` is read anew at each start."""
        self._start = lambda: Process(*arguments, **code, **options)
        self._log = log
        self._log.touch()
        self.process = None
        self.crashes = 0

    def is_serving(self):
        """Start it unless it runs. To give up at the start, with no database, is no crash."""
        if self.process and self.process.popen.poll() is not None:
            self.crashes += "Ctrl-C stops it" in self.process.output
            self.kill()
        self.process = self.process or self._start()
        return "Ctrl-C stops it" in self.process.output

    def kill(self, number=signal.SIGKILL):
        if self.process:
            with self.process as ended, self._log.open("a") as log:
                status = ended.stop(number)
                log.write(f"{ended.output}-- ended with {status} at {time.strftime('%T')}\n")
            self.process = None

    @property
    def log(self):
        return self._log.read_text() + (self.process.output if self.process else "")


class Stack:
    """`listener` is the listeners' command. With `group` they share the messages.

    With `release`, a commit, it starts on that code and schema. With `disk_bytes`, each server has
    a disk of that size. Set `keep`, and the folder stays, with the databases and all logs.
    """

    def __init__(self, listener=COMMAND, group="", release=None, disk_bytes=None):
        self._listener, self._group = listener, group
        self._release, self._disk_bytes = release, disk_bytes
        self._code, self._asking = {}, {}
        self.services, self.disks = {}, {}
        self.keep = self.is_upgrading = False

    def __enter__(self):
        with ExitStack() as parts:
            self.folder = Path(tempfile.mkdtemp(prefix="waypost-stack-"))
            parts.callback(lambda: self.keep or shutil.rmtree(self.folder))
            self.folder.chmod(0o755)
            self._prepare_code()
            self.servers = {mode: EmbeddedPostgres(self.folder / mode) for mode in ("site", "hub")}
            for mode in self.servers if self._disk_bytes else []:
                disk = Disk(self.folder / mode / "postgres", self._disk_bytes)
                self.disks[mode] = parts.enter_context(disk)
            with ThreadPoolExecutor() as pool:
                list(pool.map(parts.enter_context, self.servers.values()))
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
        for db in self._asking.values():
            db.conn.close()
        for disk in self.disks.values():
            disk.keep = self.keep
        self._parts.close()

    def _prepare_code(self):
        """Compiled, as an installed package is, or each restart would compile it again."""
        folders = [ROOT / "glue", ROOT / "api"]
        if self._release:
            (self.folder / "release").mkdir()
            self._code |= history.install(self._release, self.folder / "release")
            folders.append(self._code["PYTHONPATH"])
        for folder in folders:
            compileall.compile_dir(folder, quiet=1)

    def _install(self, mode):
        self.servers[mode].create_database()
        self._migrate(mode, **self._code)
        self.servers[mode].service_url()

    def _migrate(self, mode, **code):
        url = self.servers[mode].url()
        done = processes.run("migrate", "--mode", mode, DATABASE_URL=url, **code)
        assert done.returncode == 0, f"waypost migrate failed at the {mode}: {done.stderr}"

    def upgrade(self):
        """Migrate under the release's running processes. Each is today's from its next start."""
        self.is_upgrading = True
        with ThreadPoolExecutor() as pool:
            list(pool.map(self._migrate, self.servers))
        self._code.clear()

    def end_release(self):
        """Stop the release's processes and set their logs aside: the upgrade fails their calls."""
        for service in self.services.values():
            service.kill(signal.SIGTERM)
        for name in self.services:
            (self.folder / f"{name}.log").rename(self.folder / f"release/{name}.log")
            (self.folder / f"{name}.log").touch()
        self.is_upgrading = False

    def _services(self, hub_port):
        with self.connect("hub") as hub:
            token = hub.value("select fleet.register_customer(%s, 'Acme')", CUSTOMER)
        site = {"DATABASE_URL": self.pooler.url()}
        listening = site | {
            "MQTT_URL": f"{self.broker.url}?group={self._group}",
            "command": self._listener,
        }
        pushing = site | {
            "WAYPOST_FLEET_URL": f"http://127.0.0.1:{self.link.port}/api/fleet/ingest",
            "WAYPOST_FLEET_TOKEN": token,
            "WAYPOST_FLEET_INTERVAL_SECONDS": 0.3,
        }
        commands = {
            "listener-1": (["listen", "--client-id", "listener-1"], listening),
            "listener-2": (["listen", "--client-id", "listener-2"], listening),
            "worker-1": (["work"], site),
            "worker-2": (["work"], site),
            "api": (["serve", "--port", self.api_port], site),
            "pusher": (["push"], pushing),
            "hub": (["up", "--port", hub_port], {"DATABASE_URL": self.servers["hub"].url()}),
        }
        return {
            name: Service(self.folder / f"{name}.log", self._code, *arguments, **options)
            for name, (arguments, options) in commands.items()
        }

    def connect(self, mode="site", user="waypost"):
        """A direct connection, once the server takes one."""

        def attempt():
            with suppress(psycopg.OperationalError):
                return Db(self.servers[mode].url(user=user))

        return eventually(attempt, timeout=120)

    def ask(self, question, mode="site"):
        """`question(db)` on a kept connection, and again whenever the server fails it."""

        def attempt():
            self.servers[mode].ensure_running()
            try:
                if mode not in self._asking:
                    self._asking[mode] = Db(self.servers[mode].url())
                return [question(self._asking[mode])]
            except psycopg.OperationalError:
                if db := self._asking.pop(mode, None):
                    db.conn.close()

        return eventually(attempt, timeout=120)[0]

    def crash(self, mode):
        """kill -9 a server and all of its processes."""
        if not (postmaster := self.servers[mode].process()):
            return
        with suppress(psutil.NoSuchProcess):  # A full disk may have ended it just now.
            postmaster.suspend()  # So that it starts no further child.
            for process in [*postmaster.children(), postmaster]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        eventually(lambda: not self.servers[mode].process())

    def revive(self):
        """Start whatever is down, and wait until all of it serves."""
        self.link.state = "up"
        for disk in self.disks.values():
            disk.free()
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
