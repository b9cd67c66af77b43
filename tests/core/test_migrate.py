"""Migrations, and bringing functions and views up to date."""

import os
import shutil
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import processes
from tests.support.db import Db
from tests.support.system import ROOT, eventually
from waypost.errors import WaypostError
from waypost.postgres import database, dbmate, embedded, migrate, schema

OBJECTS = """
    select c.oid::regclass::text from pg_class c
    where relnamespace::regnamespace::text !~ '^(pg_|information_schema|public)'
        and relkind in ('r', 'v', 'p')
    union all
    select p.oid::regprocedure::text || md5(prosrc) || coalesce(proacl::text, '') from pg_proc p
    where pronamespace::regnamespace::text !~ '^(pg_|information_schema|public)'
    order by 1
"""


@pytest.fixture
def empty(new_database):
    with Db(new_database(None)) as db:
        yield db


@pytest.fixture
def release(db, tmp_path):
    """Migrates to a release that has one more function file."""
    root = shutil.copytree(schema.ROOT, tmp_path / "db")

    def install(text):
        (root / "functions/core/99_extra.sql").write_text(text)
        migrate.migrate(db.url, schema=schema.Schema(root))

    return install


def waypost(db, *arguments):
    return processes.run(*arguments, DATABASE_URL=db.url)


def test_status_before_and_after(empty):
    before = waypost(empty, "migrate", "status")
    assert (before.returncode, "applied" in before.stdout) == (1, False)
    assert 'Run "waypost migrate"' in waypost(empty, "work", "--once").stderr
    assert "Applied 0001_core" in waypost(empty, "migrate").stdout
    after = waypost(empty, "migrate", "status")
    assert (after.returncode, "pending" in after.stdout) == (0, False)
    assert waypost(empty, "migrate").stdout == "Nothing to do.\n"
    assert empty.value("select pgmq_version from core.describe_installation()")[0].isdigit()


def test_every_migration_rolls_back_and_comes_again(db):
    objects = db.column(OBJECTS)
    migrations = migrate.SCHEMA.migrations
    assert waypost(db, "migrate", "rollback").returncode == 1, "it asks first"
    assert waypost(db, "migrate", "rollback", "--yes").returncode == 0
    for expected in reversed(migrations[:-1]):
        assert migrate.rollback(db.url) == expected
    assert [name for name in db.column(OBJECTS) if not name.startswith("pgmq.")] == []
    assert db.rows("select * from pgmq.meta") == []
    migrate.migrate(db.url)
    assert db.column(OBJECTS) == objects


def test_a_rollback_does_not_take_a_users_view(db):
    db.execute("create view mine as select * from tracking.assets")
    with pytest.raises(WaypostError, match=r"public\.mine"):  # noqa: PT012
        for _ in migrate.SCHEMA.migrations:
            migrate.rollback(db.url)
    assert db.rows("select * from mine") == []


def test_the_printed_sql_makes_the_same_database(db, empty):
    script = processes.run("migrate", "sql", "--all", "--mode", "hub").stdout
    psql = [embedded.program("psql"), "-Xqv", "ON_ERROR_STOP=1", empty.url]
    subprocess.run(psql, input=script, text=True, check=True)
    assert empty.column(OBJECTS) == db.column(OBJECTS)
    with database.connect(empty.url, "test") as connection:
        assert migrate.require_current(connection) == "hub"
    assert "create schema core" not in waypost(empty, "migrate", "sql").stdout


def test_plain_dbmate_agrees(db, empty):
    with database.connect(empty.url, "test") as connection:
        env = os.environ | {"DATABASE_URL": dbmate.url_of(connection)}
    subprocess.run([dbmate.program(), "--no-dump-schema", "up"], cwd=ROOT, env=env, check=True)
    assert migrate.migrate(empty.url).pending == []
    assert empty.column(OBJECTS) == db.column(OBJECTS)


def test_several_migrations_at_once(db, empty):
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(migrate.migrate, [empty.url] * 3))
    assert sorted(before.current for before in results) == [False, True, True]
    assert empty.column(OBJECTS) == db.column(OBJECTS)


@pytest.mark.parametrize(
    "change",
    [
        "insert into schema_migrations values ('9999')",
        "update core.installation set code_version = '99.0.0'",
    ],
)
def test_older_code_refuses_a_newer_schema(db, change):
    db.execute(change)
    for command in (["migrate"], ["work", "--once"], ["serve"]):
        done = waypost(db, *command)
        assert (done.returncode, "newer schema" in done.stderr) == (1, True)


def test_a_database_refuses_the_other_mode(db):
    assert "this is a site database" in waypost(db, "migrate", "--mode", "hub").stderr


def test_what_the_files_no_longer_define_is_removed(db, release):
    release("""
        create or replace function core.old() returns bigint language sql as 'select 0::bigint';
        create or replace view core.olds as select core.old();
        call core._register_job('core.old', 'core.old', '1 hour');
    """)
    db.execute("""
        create view core.mine as select * from tracking.assets;
        create function core.my_function() returns integer language sql as 'select 1';
        grant select on tracking.assets to pg_monitor;
    """)
    release("")
    assert db.row("select to_regproc('core.old'), to_regclass('core.olds')") == (None, None)
    assert db.rows("select from core.job where name = 'core.old'") == []
    assert db.row("select count(*), core.my_function() from core.mine") == (0, 1)
    assert db.value("select has_table_privilege('pg_monitor', 'tracking.assets', 'select')")


@pytest.mark.parametrize(
    "successor",
    ["f(a int, out x int, out y int)", "f(a int, b int default 0, out x int, out y int)"],
)
def test_a_function_grows_and_keeps_users_grants_and_views(db, release, successor):
    release("create or replace function core.f(a int, out x int) language sql as 'select 1';")
    db.execute(
        "grant execute on function core.f to pg_monitor; create view mine as select core.f(0)"
    )
    definition = f"create or replace function core.{successor} language sql as 'select 2, 3';"
    release(definition)
    assert db.row("select * from core.f(0)") == (2, 3)
    assert db.value("select has_function_privilege('pg_monitor', 'core.f'::regproc, 'execute')")
    assert db.row("select * from mine") == (1,)

    db.execute("drop view mine")
    release(f"{definition} -- the next release")
    assert db.rows("select from pg_proc where proname like '%retired\\_%'") == []


def test_a_broken_release_changes_nothing(db, release):
    objects = db.column(OBJECTS)
    with pytest.raises(Exception, match="nowhere"):
        release("create function core.f() returns int language sql as 'select 1'; table nowhere;")
    assert db.column(OBJECTS) == objects


def test_an_upgrade_that_fails_leaves_the_older_release_whole(db, release, tmp_path):
    (tmp_path / "db/migrations/9999_extra.sql").write_text("create table core.extra ();")
    with pytest.raises(Exception, match="nowhere"):
        release("table nowhere;")
    assert db.value("select to_regclass('core.extra')") is None
    with database.connect(db.url, "test") as connection:
        assert migrate.require_current(connection) == "site"


def test_a_message_that_arrives_during_an_upgrade_is_no_dead_letter(db, connect, release, tmp_path):
    """For a while after the migration, the old functions would not find their table."""
    (tmp_path / "db/migrations/9999_extra.sql").write_text("alter table iot.tag_read rename to x;")
    message = ["waypost/default/reads/r"], [b'{"epc": "AB01", "time": 1772439330}']
    holder, listener = connect(), connect()
    holder.execute("select pg_advisory_lock(1)")
    waits = "select from pg_locks where not granted and pid = %s"
    sleeps = "select from pg_stat_activity where wait_event = 'PgSleep' and datname = %s"
    with ThreadPoolExecutor() as pool:
        upgrading = pool.submit(
            release,
            "do $$ begin while not pg_try_advisory_xact_lock(1) loop perform pg_sleep(0.05);"
            " end loop; end $$; alter table iot.x rename to tag_read;",
        )
        eventually(lambda: db.rows(sleeps, db.conn.info.dbname))
        query = "select accepted, rejected from core.ingest_messages(%s, %s)"
        storing = pool.submit(listener.row, query, *message)
        eventually(lambda: storing.done() or db.rows(waits, listener.conn.info.backend_pid))
        holder.execute("select pg_advisory_unlock(1)")
    upgrading.result()
    assert storing.result() == (1, 0)


def test_functions_are_replaced_under_traffic(db, connect, release):
    db.execute("select tracking.map_device('default', 'r', 'door')")
    over = threading.Event()

    def traffic(connection, lane):
        count = 0
        while not over.wait(0.005):
            count += 1
            read = {"epc": f"{lane:02X}{count:06X}", "time": 1772439330}
            connection.execute("select iot.ingest_tag_reads('default', 'r', %s)", read)
            connection.execute("select core.work()")
            connection.execute("select count(*) from tracking.assets")
        return count

    def read(connection):
        while not over.wait(0.005):
            connection.execute("select count(*) from tracking.assets")

    with ThreadPoolExecutor(3) as pool:
        lanes = [pool.submit(traffic, connect(), lane) for lane in range(2)]
        reader = pool.submit(read, connect())
        try:
            for number in range(3):
                release(f"-- release {number}")
        finally:
            over.set()
    reader.result()
    db.drain()
    assert db.value("select count(*) from tracking.assets") == sum(lane.result() for lane in lanes)
