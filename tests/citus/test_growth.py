"""A worker joins, takes shards and is killed, all while sites push.

The test starts that worker itself, from the programs that the coordinator runs.
"""

import itertools
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from tests.citus.support import placement
from tests.fleet.support import Fleet, ingest, readings
from tests.fleet.wire import METER_ID, Client
from tests.support.db import Db
from tests.support.system import eventually, free_port
from waypost.fleet.config import Config
from waypost.postgres.embedded import EmbeddedPostgres, program


class Sender:
    """A customer that sends each batch until it is acknowledged."""

    def __init__(self, db, api_url, code):
        self.code, self.acknowledged, self.refusals = code, 0, set()
        self.client = Client(api_url, db.value("select fleet.register_customer(%s, 'x')", code))
        self.client.introduce()

    def run(self, stop):
        with closing(self.client.http):
            while not stop.wait(0.3):
                rows = [
                    {"DeviceId": METER_ID, "Time": row["time"].isoformat(), "EnergyImportedKwh": n}
                    for n, row in enumerate(
                        readings(20, first=self.acknowledged), self.acknowledged + 1
                    )
                ]
                while (reply := self.client.post("measurements", rows)).status_code != 200:
                    self.refusals.add(reply.status_code)
                    if stop.wait(0.3):
                        return
                assert reply.json()["accepted"] == 20
                self.acknowledged += 20


@contextmanager
def sending(senders):
    stop = threading.Event()
    with ThreadPoolExecutor(len(senders)) as pool:
        running = [pool.submit(sender.run, stop) for sender in senders]
        try:
            yield
        finally:
            stop.set()
            for each in running:
                each.result()


def await_progress(senders):
    marks = [(sender, sender.acknowledged) for sender in senders]
    eventually(lambda: all(sender.acknowledged > mark for sender, mark in marks), 90)


def copy_roles(coordinator_url, worker_url):
    dump = [program("pg_dumpall"), "--roles-only", "--dbname", coordinator_url]
    roles = subprocess.run(dump, capture_output=True, check=True).stdout
    subprocess.run([program("psql"), worker_url], input=roles, capture_output=True, check=True)


def kill(server):
    postmaster = server.process()
    postmaster.suspend()
    for process in [*postmaster.children(), postmaster]:
        with suppress(psutil.NoSuchProcess):
            process.kill()


@pytest.fixture
def spare(cluster, db, tmp_path):
    """A durable server with Citus and a database of the hub's name, and its address."""
    with cluster.admin() as admin:
        programs = Path(admin.value("select setting from pg_config where name = 'BINDIR'"))
    if cluster.coordinator[0] != "127.0.0.1" or not programs.exists():
        pytest.skip("needs a cluster on 127.0.0.1")
    node = ("127.0.0.1", free_port())
    settings = {
        "listen_addresses": node[0],
        "port": str(node[1]),
        "shared_preload_libraries": "citus",
        "citus.enable_statistics_collection": "off",
        "citus.local_hostname": node[0],
        "wal_level": "logical",
    }
    with EmbeddedPostgres(tmp_path, programs, settings) as server:
        server.create_database(db.conn.info.dbname)
        with cluster.admin(db.conn.info.dbname, node) as admin:
            admin.execute("create extension citus")
        yield server, node


@pytest.fixture
def fleet(new_database, db, api_url):
    """A real site, which pushes as the customer ABC0001."""
    token = db.value("select fleet.register_customer('ABC0001', 'Bakery')")
    with Db(new_database("site")) as site:
        site.execute("select metering.add_site('default', 'Plant')")
        site.execute("select metering.add_device('default', 'Plant', 'm1')")
        yield Fleet(site, db, Config(f"{api_url}/api/fleet/ingest", token))


@pytest.mark.timeout(400)
def test_nothing_is_lost_when_a_worker_joins_and_is_killed(db, cluster, spare, fleet, api_url):
    server, node = spare
    senders, shards = [], set()
    for n in itertools.takewhile(lambda _: len(shards) < 4, itertools.count()):
        db.execute("select core.create_tenant(%s)", f"C{n}")
        if placement(db, f"C{n}")[0] not in shards:
            shards.add(placement(db, f"C{n}")[0])
            senders.append(Sender(db, api_url, f"C{n}"))
    ingest(fleet.site, readings(500))
    fleet.drain()

    with sending(senders), cluster.admin(db.conn.info.dbname) as admin:
        await_progress(senders)
        copy_roles(admin.url, server.url("postgres", "postgres"))
        admin.execute("select citus_add_node(%s, %s)", *node)
        admin.execute("select rebalance_table_shards(rebalance_strategy => 'by_shard_count')")
        assert any(placement(db, sender.code)[1:] == node for sender in senders)
        shard, *home = placement(db, "ABC0001")
        if tuple(home) != node:
            admin.execute(
                "select citus_move_shard_placement(%s, %s, %s, %s, %s)", shard, *home, *node
            )
        await_progress(senders)

        moved = [sender for sender in senders if placement(db, sender.code)[1:] == node]
        kill(server)
        ingest(fleet.site, readings(500, first=500))
        fleet.tick()
        assert (fleet.link["state"], fleet.link["backlog_measurements"]) == ("failing", 500)
        await_progress([sender for sender in senders if sender not in moved])
        eventually(lambda: all(503 in sender.refusals for sender in moved), 30)

        server.ensure_running()
        await_progress(senders)

    fleet.drain()
    fleet.assert_same(1000)
    for sender in senders:
        assert sender.refusals <= {500, 503}
        stored = "select sum(samples), sum(kwh_imported) from metering.daily where tenant = %s"
        count = "select count(*) from metering.measurements where tenant = %s"
        assert db.value(count, sender.code) == sender.acknowledged
        assert db.row(stored, sender.code) == (
            sender.acknowledged,
            pytest.approx(sender.acknowledged - 1),
        )
