"""A site is dumped in mid-stream. On a new server it must end as if nothing had happened."""

import subprocess

import pytest

from tests.faults import checks, reference, traffic
from tests.faults.world import World, modernize
from tests.support import processes
from tests.support.db import Db
from waypost.postgres.embedded import EmbeddedPostgres, program
from waypost.postgres.migrate import migrate

WORLD = World(3, 5000)
PENDING = {
    "queued work": "select count(*) from pgmq.q_tracking_reads",
    "the outbox's queue": "select count(*) from pgmq.q_fleet_outbox",
    "the outbox": "select count(*) from fleet.outbox",
    "dead letters": "select count(*) from core.dead_letters",
    "hot readings": "select count(*) from metering.reading",
    "cold readings": "select count(*) from metering.block",
    "readings that wait for their meter": "select count(*) from metering.waiting",
}


@pytest.fixture
def mode():
    return "hub"


class Story:
    """Quarters of a world's traffic: pushed, worked off, only stored, and yet to come."""

    def __init__(self, hub, hub_url, answers):
        self._hub, self._answers = hub, answers
        self._fleet = {
            "WAYPOST_FLEET_URL": f"{hub_url}/api/fleet/ingest",
            "WAYPOST_FLEET_TOKEN": hub.value("select fleet.register_customer('acme', 'Acme')"),
        }
        self._bad = [traffic.cut_off("before"), traffic.cut_off("after")]
        self._chapters, timetable = zip(*traffic.disordered(WORLD), strict=True)
        parcels = [parcel for each in timetable for parcel in each]
        self._quarters = [
            parcels[len(parcels) * n // 4 : len(parcels) * (n + 1) // 4] for n in range(4)
        ]

    def begin(self, url):
        migrate(url)
        with Db(url) as db:
            WORLD.furnish(db)
            modernize(db)
            self._send(db, self._quarters[0])
            self._push(url)
            self._send(db, self._quarters[1])
            db.drain()
            db.execute("select metering.compress('0')")
            self._send(db, [self._bad[0], *self._quarters[2]])
            row = {"device": "new", "time": "2025-01-01T00:00:00Z", "voltage_v": 230}
            db.execute("select metering.ingest('default', %s)", row)
            self._token = db.token("read")
            self._pending = self._count_pending(db)
        assert all(self._pending.values()), self._pending

    def carry_on(self, url):
        with Db(url) as db:
            assert self._count_pending(db) == self._pending
            assert db.value("select core.authenticate(%s, 'read')", self._token) == "default"
            self._send(db, [self._bad[1], *self._quarters[3], *self._quarters[2][-20:]])
            db.drain()
            self._push(url)
            assert [
                *(problem for each in self._chapters for problem in checks.check_reads(each, db)),
                *checks.check_tracking(self._answers, db),
                *checks.check_meters(self._answers, db),
                *checks.check_dead_letters(db, self._bad),
                *checks.check_meters(self._answers, self._hub, "acme"),
            ] == []
        resent = self._hub.value("select sum(duplicates) from core.ingest_totals")
        assert resent == 0, "the outbox carried on, and did not start over"

    @staticmethod
    def _count_pending(db):
        return {what: db.value(query) for what, query in PENDING.items()}

    @staticmethod
    def _send(db, parcels):
        for parcel in parcels:
            parcel.ingest(db.conn)

    def _push(self, url):
        succeed("push", "--once", DATABASE_URL=url, **self._fleet)


def succeed(*arguments, **env):
    done = processes.run(*arguments, **env)
    assert done.returncode == 0, done.stderr


@pytest.fixture(scope="module")
def answers(server):
    """A database with the models' answers."""
    server.create_database("answers")
    migrate(server.url("answers"))
    with Db(server.url("answers")) as db:
        reference.begin(db, WORLD)
        for number in range(WORLD.chapters):
            reference.add(db, WORLD, number)
        yield db


@pytest.fixture
def story(db, api_url, answers):
    return Story(db, api_url, answers)


@pytest.mark.parametrize("pgmq", ["plain SQL", "extension"])
@pytest.mark.slow
def test_plain_pg_dump_and_psql(story, new_server, with_pgmq_extension, tmp_path, pgmq):
    settings = with_pgmq_extension if pgmq == "extension" else {}
    old, new = new_server("old", **settings), new_server("new", **settings)
    story.begin(old.url())
    dump = tmp_path / "dump.sql"
    subprocess.run([program("pg_dump"), "--file", dump, old.url()], check=True)
    assert ("CREATE EXTENSION IF NOT EXISTS pgmq" in dump.read_text()) == (pgmq == "extension")

    roles = [f"--command=create role waypost_{name}" for name in ("app", "ingest", "analyst")]
    psql = [program("psql"), "--no-psqlrc", "--set=ON_ERROR_STOP=1", "--single-transaction"]
    subprocess.run([*psql, *roles, "--file", dump, new.url()], check=True)
    story.carry_on(new.url())


@pytest.mark.slow
def test_backup_and_restore_with_pgmq_as_an_extension(
    story, new_server, with_pgmq_extension, tmp_path
):
    old, new = new_server("old", **with_pgmq_extension), new_server("new", **with_pgmq_extension)
    story.begin(old.url())
    succeed("backup", tmp_path / "file", DATABASE_URL=old.url())

    refused = processes.run("restore", tmp_path / "file", DATABASE_URL=new_server("bare").url())
    assert 'changed nothing: extension "pgmq" is not available' in refused.stderr
    succeed("restore", tmp_path / "file", DATABASE_URL=new.url())
    story.carry_on(new.url())


def test_the_embedded_servers_major_upgrade(story, postgres_15, tmp_path):
    old, new, file = (tmp_path / name for name in ("old", "new", "file"))
    with EmbeddedPostgres(old, postgres_15) as server:
        server.create_database()
        story.begin(server.url())

    refused = processes.run("migrate", "--data", old)
    assert "holds PostgreSQL 15 data" in refused.stderr
    assert "waypost backup FILE --postgres BIN" in refused.stderr
    succeed("backup", file, "--data", old, "--postgres", postgres_15)
    succeed("restore", file, "--data", new)

    with EmbeddedPostgres(new) as server, Db(server.url()) as db:
        assert db.conn.info.server_version >= 180000
        source = db.value("select prosrc from pg_proc where proname = '_casts_to_time'")
        assert "pg_input_is_valid" in source, "functions are those of the new version"
        story.carry_on(server.url())
