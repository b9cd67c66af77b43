"""Allocation and resolution in a full pool against one of 1,000, and resolution over HTTP."""

import os
import random
import re
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import LiteralString

from litestar import Litestar, get

from bench._harness import Bench, seconds
from waypost.api.store import Store
from waypost.postgres import database

SHARD_SIZE = 65_536
SMALL = 1000
WITH_TABLES = 250
LAST = 500  # This many addresses are allocated one at a time, and timed.

_LOAD = """
    insert into beacon.business (tenant_id, business_id, name, shard_id, major)
    select core_id, n - 1, 'Business ' || n - 1, shard_id, major
    from core._tenant_id('default') core_id,
        beacon._take_addresses(core_id, %s) with ordinality a (shard_id, uuid, major, n)
"""
_INDEXES_AND_KEYS = """
    select format('alter table %s add constraint %I %s', conrelid::regclass, conname,
        pg_get_constraintdef(oid)) as command, contype = 'f' as is_reference
    from pg_constraint where conindid = 'beacon.business_pkey'::regclass
    union all
    select pg_get_indexdef(name::regclass), false
    from unnest('{beacon.business_address, beacon.business_name}'::text[]) name
    order by is_reference
"""
_ONBOARD = """
    select count(*) from beacon.onboard_businesses(
        'default',
        array(select generate_series(%(first)s::bigint, %(last)s)),
        array(select 'Business ' || generate_series(%(first)s::bigint, %(last)s))
    )
"""


class Pool:
    """A database in which business n has the nth address, and the last few have none yet."""

    def __init__(self, db: database.Connection, filled: int) -> None:
        self.db, self.filled, self._dice = db, filled, random.Random(1)
        self.shards = database.value(
            db.execute("select uuids from beacon.get_shard_pool('default')")
        )
        self.with_tables = self._dice.sample(range(filled), WITH_TABLES)

    def fill(self) -> None:
        """The allocator hands out every address, and the unique index proves them distinct.

        For speed, all shards but the last are stored before the indexes are built.
        """
        loaded = self.filled // SHARD_SIZE * SHARD_SIZE
        with self._indexes_built_after():
            self.db.execute(_LOAD, [loaded])
        self.db.execute(_ONBOARD, {"first": loaded, "last": self.filled - 1})
        self.db.execute(
            "select beacon.add_business('default', n, 'Late') from unnest(%s::bigint[]) n",
            [list(range(self.filled, self.filled + LAST))],
        )
        self.db.execute(
            "select beacon.onboard_service_points('default', n, '{1,2,3,4}', '{a,b,c,d}')"
            " from unnest(%s::bigint[]) n",
            [self.with_tables],
        )
        self.db.execute("vacuum analyze beacon.business, beacon.service_point, beacon.shard")

    @contextmanager
    def _indexes_built_after(self) -> Iterator[None]:
        restore = [row["command"] for row in self.db.execute(_INDEXES_AND_KEYS)]
        self.db.execute(
            "set work_mem = '512MB'; set maintenance_work_mem = '1GB';"
            "alter table beacon.business set (autovacuum_enabled = off),"
            " drop constraint business_pkey cascade;"
            "drop index beacon.business_address, beacon.business_name"
        )
        yield
        for command in restore:
            self.db.execute(command)
        self.db.execute("reset work_mem")

    def address(self, business: int) -> list[object]:
        return [self.shards[business // SHARD_SIZE], business % SHARD_SIZE]

    def allocate(self) -> None:
        self._one("beacon.allocate_business_namespace('default', %s)", self.filled)
        self.filled += 1

    def resolve_business(self) -> None:
        address = self.address(self._dice.randrange(self.filled))
        self._one("beacon.resolve_business('default', %s, %s)", *address)

    def resolve_service_point(self) -> None:
        address = self.address(self._dice.choice(self.with_tables))
        self._one("beacon.resolve_service_point('default', %s, %s, 2)", *address)

    def list_page(self) -> None:
        after = self._dice.randrange(self.filled - 50)
        self._one("beacon.list_businesses('default', null, %s, 50) limit 1", after)

    def search(self) -> None:
        name = f"business {self._dice.randrange(SMALL)}"
        self._one("beacon.list_businesses('default', %s, null, 50) limit 1", name)

    def _one(self, source: LiteralString, *arguments: object) -> None:
        database.one(self.db.execute("select * from " + source, arguments))


def run(bench: Bench) -> None:
    size = bench.size(full=64 * SHARD_SIZE, quick=2 * SHARD_SIZE)
    with (
        bench.database() as small_url,
        bench.database() as url,
        database.connect(small_url, "bench") as small_db,
        database.connect(url, "bench") as db,
    ):
        small, full = Pool(small_db, SMALL), Pool(db, size - LAST)
        small.fill()
        bench.figure(f"filling {size:,} businesses", seconds(full.fill), "s")
        bench.checkpoint()
        compare = partial(_compare, bench, small, full)
        compare("allocating the last addresses", Pool.allocate, LAST, "<= 1.5")
        free = database.value(db.execute("select sum(available) from beacon.shards"))
        bench.note(f"addresses left in the pool: {free:,}")
        compare("resolving a business", Pool.resolve_business, 3000, "<= 1.5")
        compare("resolving a service point", Pool.resolve_service_point, 3000, "<= 1.5")
        compare("a page of businesses", Pool.list_page, 100)
        compare("a search by name", Pool.search, 50)
        _over_http(bench, url, full)


def _compare(
    bench: Bench,
    small: Pool,
    full: Pool,
    label: str,
    work: Callable[[Pool], None],
    calls: int,
    target: str = "",
) -> None:
    """Medians of calls that alternate, so that a change in the machine's load meets both."""
    pairs = [[seconds(partial(work, pool)) for pool in (full, small)] for _ in range(calls)]
    ours, baseline = (1e6 * statistics.median(times) for times in zip(*pairs, strict=True))
    bench.ratio(label, ours, baseline, "µs", f"{SMALL:,} businesses", target)


def bare_app() -> Litestar:
    """The baseline: one route, no token, `select 1` on the same kind of pool."""
    store = Store(os.environ["DATABASE_URL"])

    @get("/")
    async def select_one() -> dict[str, int]:
        return await store.row("select 1 as one")

    async def connect() -> None:
        await store.pool.open()

    async def disconnect() -> None:
        await store.pool.close()

    return Litestar([select_one], on_startup=[connect], on_shutdown=[disconnect])


def _over_http(bench: Bench, url: str, pool: Pool) -> None:
    if not shutil.which("wrk"):
        bench.note("HTTP is skipped: it needs wrk")
        return
    bare_server = ["uvicorn", "--factory", f"{__name__}:bare_app", "--log-level=warning"]
    with (
        _serving(url, "waypost", "serve") as ours,
        _serving(url, *bare_server, "--no-server-header") as bare,
        tempfile.TemporaryDirectory() as folder,
    ):
        script = Path(folder, "resolve.lua")
        script.write_text(_requests(pool))
        loads = [[f"--script={script}", f"{ours}/api/beacon-sharding/resolve_servicepoint"], [bare]]
        # Simultaneous look-ups share a statement, so a lone connection is the harder case.
        for connections, target in ((16, ">= 0.6"), (1, "")):
            rounds = [
                [_rate(load, connections) for load in loads]
                for _ in range(1 + bench.size(3, quick=1))
            ]
            rate, baseline = map(statistics.median, zip(*rounds[1:], strict=True))
            label = f"HTTP resolution, {connections} at a time"
            bench.ratio(label, rate, baseline, "requests/s", "a bare route", target)


def _requests(pool: Pool) -> str:
    """A script for wrk that asks for a table of each business that has some, in turn."""
    token = database.value(pool.db.execute("select core.issue_token('default', 'resolve')"))
    bodies = ",".join(
        f"""'{{"UUID":"{uuid}","Major":{major},"Minor":2}}'"""
        for uuid, major in map(pool.address, pool.with_tables)
    )
    return f"""
        wrk.headers["Authorization"] = "Bearer {token}"
        wrk.headers["Content-Type"] = "application/json"
        local all, n = {{{bodies}}}, 0
        function init() for i, b in ipairs(all) do all[i] = wrk.format("POST", nil, nil, b) end end
        function request() n = n % #all + 1; return all[n] end
    """


def _rate(load: list[str], connections: int) -> float:
    command = ["wrk", "--threads=1", f"--connections={connections}", "--duration=1s", *load]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    if "Non-2xx" in report or "Socket errors" in report:
        raise RuntimeError(f"some requests failed:\n{report}")
    return float(re.findall(r"Requests/sec:\s*(\S+)", report)[0])


@contextmanager
def _serving(url: str, *command: str) -> Iterator[str]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    arguments = [sys.executable, "-m", *command, "--host=127.0.0.1", f"--port={port}"]
    environment = os.environ | {"DATABASE_URL": url}
    with subprocess.Popen(arguments, env=environment, stdout=subprocess.DEVNULL) as server:
        try:
            while not _is_listening(port):
                if server.poll() is not None:
                    raise RuntimeError(f"{' '.join(command)} did not start")
                time.sleep(0.1)
            yield f"http://127.0.0.1:{port}"
        finally:
            server.terminate()


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
