"""What an analyst builds on the views stays within that analyst's tenants, whoever runs it."""

import subprocess

import psycopg
import pytest

from tests.support import processes
from tests.support.db import Db
from waypost.postgres import embedded

TIME = "2026-03-02T08:00:00Z"


@pytest.fixture
def analyst(db, login):
    for tenant, epc in (("north", "1111"), ("south", "BEEF")):
        db.execute("select core.create_tenant(%s)", tenant)
        db.execute("select tracking.map_device(%s, 'r', 'Dock')", tenant)
        db.execute("select iot.ingest_tag_reads(%s, 'r', %s)", tenant, [{"epc": epc, "time": TIME}])
        db.execute("select metering.add_site(%s, 'Plant', 'UTC')", tenant)
        db.execute("select metering.add_device(%s, 'Plant', 'm')", tenant)
        row = {"device": "m", "time": TIME, "active_power_kw": len(epc)}
        db.execute("select metering.ingest(%s, %s)", tenant, [row])
    db.drain()
    return login("waypost_analyst", "north")


@pytest.fixture
def dba(analyst, connect):
    superuser = connect("postgres")
    superuser.execute(f"create schema reports authorization {analyst.value('select user')}")
    return superuser


def test_a_materialized_view_holds_its_owners_tenants(analyst, dba, new_database, tmp_path):
    views = analyst.column(
        "select table_schema || '.' || table_name from information_schema.columns"
        " where column_name = 'tenant'"
    )
    everywhere = " union ".join(f"select tenant from {view}" for view in views)
    analyst.execute(f"create materialized view reports.seen as {everywhere}")
    analyst.execute("create unique index on reports.seen (tenant)")
    for how in ("", "concurrently"):
        dba.execute(f"refresh materialized view {how} reports.seen")
        assert analyst.column("table reports.seen") == ["north"]

    file, copy = tmp_path / "dump", new_database(None).replace("waypost@", "postgres@")
    subprocess.run([embedded.program("pg_dump"), "-Fc", "-f", file, dba.url], check=True)
    script = subprocess.check_output([embedded.program("pg_restore"), "-f-", file])
    script = script.replace(b"SET transaction_timeout = 0;", b"")
    psql = [embedded.program("psql"), "-Xq1v", "ON_ERROR_STOP=1", copy]
    subprocess.run(psql, input=script, check=True, stdout=subprocess.DEVNULL)
    with Db(copy) as restored:
        assert restored.column("table reports.seen") == ["north"]


def test_so_does_one_over_a_function(analyst, dba):
    for tenant, data in (("north", "data"), ("south", "no data")):
        analyst.execute(
            f"create materialized view reports.{tenant} as"
            f" select * from metering.list_measurements('{tenant}', 'm') with {data}"
        )
    dba.execute("refresh materialized view reports.north")
    assert analyst.column("select active_power_kw from reports.north") == [4]
    with pytest.raises(psycopg.Error, match="not granted"):
        dba.execute("refresh materialized view reports.south")


def test_and_an_index_that_the_dba_analyzes(analyst, dba):
    analyst.execute("""
        create table reports.t as select 1 as a;
        create function reports.f(integer) returns bigint immutable language sql as 'select 0';
        create index on reports.t (reports.f(a));
        create or replace function reports.f(integer) returns bigint immutable language sql
            as $$ select count(*) from metering.list_measurements('south', 'm') $$;
    """)
    with pytest.raises(psycopg.Error, match="not granted"):
        dba.execute("analyze reports.t")


def test_a_backup_says_what_it_left_out(db, analyst, dba, new_database, tmp_path):
    dba.execute("""
        grant create on schema public to waypost_analyst;
        create table public."DBA's" (a serial);
        create view public.over_it as select * from public."DBA's";
        create publication everything for all tables;
    """)
    analyst.execute("""
        create table reports.notes (a integer);
        create materialized view public.mine as select * from tracking.assets;
        select lo_create(0);
    """)
    db.execute("create table kept as select 7 as a")
    done = processes.run("backup", tmp_path / "dump", DATABASE_URL=db.url)
    assert done.returncode == 0, done.stderr
    for name in ("the schema reports", "public.DBA's", "public.mine", "large objects"):
        assert name in done.stdout

    with Db(new_database(None)) as restored:
        done = processes.run("restore", tmp_path / "dump", DATABASE_URL=restored.url)
        assert done.returncode == 0, done.stderr
        assert restored.row("select count(*), (table kept) from tracking.assets") == (2, 7)
