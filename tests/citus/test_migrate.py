"""Converting a hub, and upgrading it afterwards."""

import shutil

import pytest

from tests.citus.support import add_customer
from tests.fleet.support import contents, ingest, readings
from tests.release import frozen, history
from tests.support import processes
from tests.support.db import Db
from waypost.postgres.database import connect
from waypost.postgres.migrate import migrate, rollback, status
from waypost.postgres.schema import ROOT, Schema

pytestmark = pytest.mark.timeout(300)
CODES = ["A", "B", "C", "D"]


def test_a_filled_hub_keeps_all_that_it_has(empty_url):
    migrate(empty_url, "hub")
    with Db(empty_url) as db:
        for code in CODES:
            add_customer(db, code, rows=200)
        db.execute("select metering.compress('0')")
        for code in CODES:
            ingest(db, readings(100, first=200), code)
            ingest(db, readings(3, first=300), code)
        db.execute("select core.set_setting('A', 'core.earliest_time', '2025-01-01')")
        db.execute("create view public.mine as select tenant, kwh_imported from metering.daily")
        before = [contents(db, code) for code in CODES], sorted(db.rows("table mine"))

        done = processes.run("migrate", "--distribute", DATABASE_URL=empty_url)
        assert (done.stdout, done.stderr) == ("The hub is distributed.\n", "")

        assert ([contents(db, code) for code in CODES], sorted(db.rows("table mine"))) == before
        assert db.value("select pg_relation_size('metering.block')") == 0
        assert ingest(db, readings(10, first=298), "B") == (5, 5, 0)
        assert ingest(db, readings(1, first=400), "A") == (0, 0, 1)
    again = processes.run("migrate", "--distribute", DATABASE_URL=empty_url)
    assert again.stdout == "Nothing to do.\n"


def test_tables_are_co_located_and_the_small_ones_are_references(db):
    groups = db.rows("""
        select colocationid, column_to_column_name(logicalrelid, partkey)
        from cluster._tenant_tables() t left join pg_dist_partition on logicalrelid = t
        group by 1, 2
    """)
    anchor = (
        "select colocationid from pg_dist_partition where logicalrelid = 'cluster.anchor'::regclass"
    )
    assert groups == [(db.value(anchor), "tenant_id")]
    others = "select logicalrelid::text, repmodel from pg_dist_partition where partmethod <> 'h'"
    assert dict(db.rows(others)) == dict.fromkeys(
        ["cluster.tenant", "cluster.setting", "cluster.tenant_grant", "fleet.customer"], "t"
    )


def test_a_later_release_reaches_the_nodes(db, tmp_path):
    add_customer(db, "A", rows=5)
    root = shutil.copytree(ROOT, tmp_path / "db")
    (root / "migrations/9000_notes.sql").write_text(
        "-- migrate:up\n"
        "create table metering.note (tenant_id integer primary key, accepted integer);\n"
        "alter table metering.gap add column reason text;\n"
        "-- migrate:down\n"
        "drop table metering.note;\n"
    )
    (root / "functions/metering/99_later.sql").write_text(
        "create or replace function metering._is_local_time(value text) returns boolean"
        " language plpgsql immutable as $$ begin raise 'on port %', inet_server_port(); end $$;"
    )
    migrate(db.url, schema=Schema(root))

    assert db.value("select cluster._is_managed('metering.note')")
    with pytest.raises(Exception, match="on port") as raised:
        ingest(db, [{"device": "m1", "time": "noon", "active_power_kw": 1}], "A")
    assert f"on port {db.conn.info.port}" not in str(raised.value)
    assert ingest(db, readings(6), "A") == (1, 5, 0)


def test_the_fleet_schema_can_be_rolled_back_and_applied_again(db):
    while "fleet" not in rollback(db.url).path.stem:
        pass
    migrate(db.url)
    with connect(db.url, "test") as connection:
        assert status(connection).current
    assert db.value("select cluster._is_managed('fleet.ingest_event')")
    add_customer(db, "A", rows=5)


def test_a_hub_that_the_release_distributed_is_upgraded(empty_url, tmp_path):
    released = history.install(frozen.releases()[0].read("about")["commit"], tmp_path)
    frozen.succeed(processes.run("migrate", "--distribute", DATABASE_URL=empty_url, **released))
    days = "select day, kwh_imported, samples from metering.daily where tenant = 'A'"
    with Db(empty_url) as db:
        add_customer(db, "A", rows=200)
        before = db.rows(days)
        migrate(empty_url)
        assert db.rows(days) == before
        db.drain()
        assert (db.rows(days), db.rows("select * from core.dead_letters")) == (before, [])
        assert ingest(db, readings(10, first=195), "A") == (5, 5, 0)
