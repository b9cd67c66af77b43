"""What waypost backup and waypost restore add to PostgreSQL's own programs."""

import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

from tests.metering.support import add_meter, ingest, series
from tests.support import processes
from tests.support.db import Db
from tests.support.system import eventually, free_port, need
from waypost.errors import WaypostError
from waypost.postgres.backup import backup, restore
from waypost.postgres.embedded import LOG_BYTES
from waypost.postgres.migrate import migrate


@pytest.fixture
def file(tmp_path):
    (tmp_path / "backups").mkdir()
    return tmp_path / "backups/a site's dump"


def test_roles_are_made_and_grants_hold(db, login, new_server, file):
    analyst = login("waypost_analyst", "default").value("select current_user")
    odd = f'Odd "{analyst}"; name'
    quoted = '"{}"'.format(odd.replace('"', '""'))
    db.execute(f"create role {quoted}; grant select on tracking.assets to {quoted}")
    assert processes.run("backup", file, DATABASE_URL=db.url).returncode == 0
    assert file.stat().st_mode & 0o777 == 0o600

    new = new_server("new")
    done = processes.run("restore", file, DATABASE_URL=new.url())
    assert done.stdout.strip().endswith(f"again: {odd}, {analyst}"), done.stderr
    with Db(new.url()) as owner, Db(new.service_url()) as service:
        assert owner.value("select has_table_privilege(%s, 'tracking.assets', 'select')", odd)
        assert not owner.value(
            "select has_function_privilege(%s, 'core.work(text)', 'execute')", odd
        )
        assert service.rows("select from tracking.assets") == []


def test_a_bad_file_changes_nothing_and_a_restore_overwrites_nothing(db, new_database, file):
    backup(db.url, file)
    whole, empty = file.read_bytes(), new_database(None)
    for content in (b"", b"select 1;\n", whole[: len(whole) // 2], whole[:-200]):
        file.write_bytes(content)
        with pytest.raises(WaypostError, match=r"cannot read|changed nothing"):
            restore(empty, file)
        with Db(empty) as target:
            assert (
                target.rows("select from pg_namespace where nspowner = current_user::regrole") == []
            )

    file.write_bytes(whole)
    assert restore(empty, file) == []
    with pytest.raises(WaypostError, match="never overwrites it"):
        restore(empty, file)


def test_a_failed_backup_leaves_the_last_good_one(db, connect, service_url, new_database, file):
    file.write_bytes(b"last night's")
    # pg_dump reads this table, and fails halfway through its rows.
    connect("postgres").execute("""
        create table public.damaged as select 'a'::text as word;
        update pg_attribute set atttypid = 'pg_ddl_command'::regtype
        where attrelid = 'public.damaged'::regclass and attname = 'word';
        grant select on public.damaged to public
    """)
    for url, cause in (
        (service_url, "may not read"),
        (new_database(None), "does not contain Waypost"),
        (db.url, "pg_dump failed: .*damaged"),
    ):
        with pytest.raises(WaypostError, match=cause):
            backup(url, file)
        assert [each.read_bytes() for each in file.parent.iterdir()] == [b"last night's"]


def test_compression_during_a_backup_loses_no_reading(db, connect, new_database, file):
    """pg_dump takes its snapshot before its locks, and TRUNCATE does not respect snapshots."""
    add_meter(db)
    db.drain()
    ingest(db, series(range(50), start=datetime.now(UTC) - timedelta(days=2)))
    blocker = connect()
    with ThreadPoolExecutor(1) as pool:
        with blocker.conn.transaction():
            blocker.execute("select metering.compress('0'), metering._tend_partitions()")
            blocker.execute("lock table metering.reading")
            dumping = pool.submit(backup, db.url, file)
            eventually(lambda: db.rows("select from pg_locks where not granted"))
        dumping.result()
    restore(url := new_database(None), file)
    with Db(url) as restored:
        assert restored.value("select count(*) from metering.measurements") == 50


def test_a_postgresql_15_with_tls_and_a_password(new_server, postgres_15, open_folder, file):
    key, certificate, rules = (open_folder / name for name in ("key", "certificate", "rules"))
    request = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=x"]
    subprocess.run([need("openssl"), *request, "-keyout", key, "-out", certificate], check=True)
    rules.write_text("local all all trust\nhostssl all all 127.0.0.1/32 scram-sha-256\n")
    port = free_port()
    settings = {"listen_addresses": "127.0.0.1", "port": port, "hba_file": rules}
    server = new_server("tls", postgres_15, **settings)
    os.chown(key, (server.folder / "postgres").stat().st_uid, -1)
    with Db(server.url("postgres", "postgres")) as admin:
        admin.execute("alter role waypost password 'p@ss word'")
        for name, value in (("ssl_key_file", key), ("ssl_cert_file", certificate), ("ssl", "on")):
            admin.execute(f"alter system set {name} = '{value}'")
        admin.execute("select pg_reload_conf()")
        eventually(lambda: admin.value("show ssl") == "on")
    migrate(server.url(), "hub")
    server.create_database("copy")

    address = f"postgresql://waypost:p%40ss%20word@127.0.0.1:{port}"
    refused = processes.run("backup", file, DATABASE_URL=f"{address}/waypost", PATH="/nowhere")
    assert "Install PostgreSQL 15's client programs" in refused.stderr
    backup(f"{address}/waypost", file)
    restore(f"{address}/copy", file)
    with Db(server.url("copy")) as copy:
        assert copy.value("select mode from core.describe_installation()") == "hub"


def test_the_embedded_servers_log_is_bounded(new_server):
    server = new_server("noisy")
    older = server.log.with_suffix(".log.1")
    with Db(server.url()) as db:
        for word in "abc":
            db.execute(f"do $$ begin raise log '%', repeat('{word}', {LOG_BYTES}); end $$")
            eventually(lambda word=word: older.exists() and word * 99 in older.read_text())
        db.execute("do $$ begin raise log 'still here'; end $$")
    assert "still here" in server.log.read_text()
    assert server.log.stat().st_size < 10_000
    assert older.stat().st_size == LOG_BYTES
