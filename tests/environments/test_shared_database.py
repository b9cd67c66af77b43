"""A database that Waypost shares with a DBA's own migrations, roles, extensions and habits."""

import subprocess
import uuid
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from tests.support import processes
from tests.support.db import Db
from tests.support.system import eventually
from waypost.errors import WaypostError
from waypost.postgres import database, dbmate, migrate
from waypost.postgres.migration_record import Record

READ = [{"epc": "AAAA", "time": "2026-03-02T08:00:00Z"}]


@pytest.fixture
def admin(server):
    with Db(server.url("postgres", "postgres")) as connected:
        yield connected


def as_login(url, name):
    return url.replace("waypost@", f"{name}@")


def assert_works(url, service_url):
    """It is current for the service's login, upgrades, and does its work."""
    migrate.rollback(url)
    assert migrate.migrate(url).pending == migrate.SCHEMA.migrations[-1:]
    with database.connect(service_url, "test") as service:
        assert migrate.require_current(service) == "site"
    with Db(service_url) as db:
        db.execute("select tracking.map_device('default', 'r', 'Dock')")
        db.execute("select iot.ingest_tag_reads('default', 'r', %s)", READ)
        db.drain()
        assert db.column("select location from tracking.assets") == ["Dock"]


def test_a_dbas_own_dbmate_migrations_share_the_table(db, service_url, tmp_path):
    (tmp_path / "20260302080000_mine.sql").write_text(
        "-- migrate:up\ncreate table mine (a int);\n-- migrate:down\ndrop table mine;\n"
    )
    with database.connect(db.url, "test") as connection:
        env = {"DATABASE_URL": dbmate.url_of(connection)}
    command = [dbmate.program(), "--no-dump-schema", f"--migrations-dir={tmp_path}", "up"]
    subprocess.run(command, env=env, check=True, cwd=tmp_path)
    assert_works(db.url, service_url)
    assert db.rows("select from mine") == []


@pytest.mark.parametrize(
    "theirs",
    [
        "(version varchar primary key); insert into schema_migrations values ('0001'), ('0042')",
        "(version bigint primary key, dirty boolean not null)",
    ],
    ids=["same numbers", "another tool"],
)
def test_a_record_that_cannot_be_shared_is_left_alone(new_database, template, theirs):
    template("site")
    with Db(new_database(None)) as db:
        db.execute(f"create table schema_migrations {theirs}")
        before = db.rows("table schema_migrations")
        migrate.migrate(db.url)
        assert_works(db.url, as_login(db.url, "waypost_service"))
        assert db.rows("table schema_migrations") == before


def test_an_owner_named_like_a_schema(new_database, template, admin):
    template("site")
    url = new_database(None)
    admin.execute("create role iot login")
    admin.execute(f"alter database {psycopg.conninfo.conninfo_to_dict(url)['dbname']} owner to iot")
    migrate.migrate(as_login(url, "iot"))
    assert_works(as_login(url, "iot"), as_login(url, "waypost_service"))


def test_an_owner_with_a_schema_of_its_own_name(new_database, template):
    template("site")
    with Db(new_database(None)) as db:
        db.execute("create schema waypost")
        migrate.migrate(db.url)
        with database.connect(db.url, "test") as connection:
            assert migrate.status(connection).record.table == Record("waypost").table
        assert_works(db.url, as_login(db.url, "waypost_service"))


@pytest.mark.parametrize("path", ["elsewhere", "core, public", "''"])
def test_a_changed_search_path(db, service_url, path):
    db.execute("create schema elsewhere")
    db.execute(f"alter database {db.conn.info.dbname} set search_path = {path}")
    assert_works(db.url, service_url)


def test_whoever_migrates_the_owner_owns_everything(new_database, template, admin):
    template("site")
    url, login = new_database(None), f"dba_{uuid.uuid4().hex[:12]}"
    admin.execute(f"create role {login} login noinherit in role waypost")
    migrate.migrate(f"{as_login(url, login)}&options=-crole%3Dwaypost")
    assert_works(as_login(url, "postgres"), as_login(url, "waypost_service"))
    with Db(url) as db:
        owners = db.column(
            "select relowner::regrole::text from pg_class where oid >= 16384"
            " union select proowner::regrole::text from pg_proc where oid >= 16384"
        )
    assert owners == ["waypost"]


def test_a_publication_of_all_tables_breaks_nothing(db, connect, service_url):
    connect("postgres").execute("create publication everything for all tables")
    assert_works(db.url, service_url)
    for _ in range(2):
        db.execute("select core.set_setting('default', 'core.max_dead_letters', '5000')")
        db.execute("select tracking.map_device('default', 'r', 'Yard')")
    db.execute("delete from console.attempt; select pgmq.create('x'); select pgmq.drop_queue('x')")


@pytest.mark.parametrize("step", ["migration", "functions"])
def test_migrate_names_the_transaction_in_its_way(db, login, monkeypatch, step):
    analyst = login("waypost_analyst", "default")
    monkeypatch.setattr(migrate, "PATIENCE_SECONDS", 0)
    if step == "migration":
        migrate.rollback(db.url)
    db.execute("update core.installation set code_checksum = null")
    pid, name = analyst.row("select pg_backend_pid(), user")
    with analyst.conn.transaction():
        analyst.rows("table core.settings")
        with pytest.raises(WaypostError, match=f"session {pid} of the login {name}"):
            migrate.migrate(db.url)
    assert not migrate.migrate(db.url).current


def test_doctor_names_a_transaction_that_it_cannot_time(new_database, template, admin):
    template("site")
    url, name = new_database(None), f"owner_{uuid.uuid4().hex[:12]}"
    admin.execute(f"create role {name} login")
    admin.execute(f"alter database {url.split('/')[3].split('?')[0]} owner to {name}")
    migrate.migrate(as_login(url, name))
    with Db(url) as other, other.conn.transaction():
        pid = other.value("select pg_backend_pid()")
        said = processes.run("doctor", DATABASE_URL=as_login(url, name)).stdout
        assert f"session {pid} of the login waypost" in said
        assert f"grant pg_read_all_stats to {name}" in said
        admin.execute(f"grant pg_read_all_stats to {name}")
        assert "session" not in processes.run("doctor", DATABASE_URL=as_login(url, name)).stdout


def test_of_two_racing_settings_the_later_still_rebuilds(db, connect):
    db.execute("""
        create table rebuilt (value text);
        create function rebuild(id integer) returns void language sql
            as $$ insert into public.rebuilt values (core._setting(id, 'x')) $$;
        call core._define_setting('x', 'integer', '1', 'A test.', on_change => 'public.rebuild');
    """)
    change = "select core.set_setting(%s, 'x', %s)"
    first, second = connect(), connect()
    for tenant, value in (("default", "2"), (None, "3")):
        db.execute("select core.set_setting('default', 'x', null); truncate rebuilt")
        with ThreadPoolExecutor(1) as pool:
            with first.conn.transaction():
                first.execute(change, tenant, value)
                later = pool.submit(second.execute, change, "default", "1")
                eventually(db.has_lock_waits)
            later.result()
        assert db.column("table rebuilt") == [value, "1"]
