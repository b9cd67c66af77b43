"""Customers who push to a real hub, and what that costs its database servers in CPU time."""

import json
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from uuid import UUID

import httpx
import psutil

from tests.release.frozen import serving
from tests.support.db import Db

METERS = 4


def postmaster(db: Db) -> psutil.Process:
    return psutil.Process(psutil.Process(db.value("select pg_backend_pid()")).ppid())


def _cpu_ms(server: psutil.Process) -> float:
    """Of a server's living processes, and of those that have ended."""
    total = 0.0
    for process in [server, *server.children()]:
        with suppress(psutil.NoSuchProcess):
            total += sum(process.cpu_times()[:4])
    return total * 1000


class Customers:
    """Each has four meters, and pushes their next readings as a site does."""

    def __init__(self, db: Db, count: int) -> None:
        self.db = db
        self._start = datetime.now(UTC) - timedelta(days=2)
        self._sent = [0] * count
        db.drain()
        with db.conn.transaction():
            self._tokens = [self._register(f"P{n}") for n in range(count)]

    def _register(self, code: str) -> str:
        token = str(self.db.value("select fleet.register_customer(%s, 'x')", code))
        site = str(UUID(int=0))
        meters = [{"id": str(UUID(int=n)), "site_id": site} for n in range(METERS)]
        for kind, rows in (("sites", [{"id": site, "name": "Plant"}]), ("devices", meters)):
            query = "select accepted from fleet.ingest(%s, %s, %s)"
            assert self.db.value(query, token, kind, json.dumps(rows).encode()) == len(rows)
        return token

    @contextmanager
    def served(self, **env: str) -> Iterator[httpx.Client]:
        with serving(self.db, **env) as url, httpx.Client(trust_env=False, timeout=60) as http:
            http.base_url = httpx.URL(url).join(".")
            yield http

    def _push(self, http: httpx.Client, customer: int, rows: int) -> None:
        first = self._sent[customer]
        self._sent[customer] += rows // METERS
        readings = [
            {
                "device_id": str(UUID(int=meter)),
                "time": (self._start + timedelta(minutes=n)).isoformat(),
                "active_power_kw": round(3 + math.sin(n), 3),
                "voltage_v": round(230 + math.cos(n), 1),
                "energy_imported_kwh": round(100 + n / 20, 3),
            }
            for meter in range(METERS)
            for n in range(first, self._sent[customer])
        ]
        headers = {
            "X-Customer-Token": self._tokens[customer],
            "X-Batch-Type": "measurements",
            "X-Field-Names": "snake_case",
            "X-Installation": str(UUID(int=customer)),
            "X-Batch-Number": str(first),
        }
        body = json.dumps(readings, separators=(",", ":"))
        assert http.post("ingest", headers=headers, content=body).json()["accepted"] == rows

    def cost(
        self,
        http: httpx.Client,
        servers: Sequence[psutil.Process],
        rows: int = METERS,
        who: range | None = None,
    ) -> list[float]:
        """Each server's milliseconds for a push, as all of these customers push once."""
        who = who or range(len(self._tokens))
        before = [_cpu_ms(server) for server in servers]
        for customer in who:
            self._push(http, customer, rows)
        return [(_cpu_ms(s) - was) / len(who) for s, was in zip(servers, before, strict=True)]
