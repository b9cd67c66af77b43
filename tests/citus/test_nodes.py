"""Where work runs, and what a reader can get out of a node."""

import json
import re
import threading

import psycopg
import pytest

from tests.citus.support import add_customer, placement
from tests.fleet.support import ingest, readings
from tests.fleet.wire import Client, reading
from tests.metering import tariffs
from tests.support.db import Db


def remote_commands(db, query, *parameters):
    """What the coordinator sends to nodes for a statement, transaction control aside."""
    notices = []
    db.conn.add_notice_handler(lambda notice: notices.append(notice.message_primary))
    db.execute("set citus.log_remote_commands = on")
    db.execute(query, *parameters)
    db.execute("reset citus.log_remote_commands")
    words = ("SELECT", "INSERT", "UPDATE", "DELETE", "WITH", "COPY")
    return [text for text in notices if text.removeprefix("issuing ").startswith(words)]


def test_a_push_is_one_call_on_the_customers_node(db):
    token = add_customer(db, "A")
    meter = str(db.value("select uuid from metering.devices"))
    body = json.dumps([{"device_id": meter, "time": "2024-01-01T00:00:00Z", "active_power_kw": 2}])
    push = "select fleet.ingest(%s, 'measurements', %s)"
    claim, call = remote_commands(db, push, token, body.encode())
    assert "DELETE FROM cluster.anchor" in claim
    assert "fleet._ingest(" in call
    assert db.rows("select samples, avg_power_kw from metering.hourly") == [(1, 2)]
    assert db.value("select sum(messages) from core.list_queues()") == 0


def test_a_push_over_http_leaves_the_coordinator_out(db, api_url, connect):
    client = Client(api_url, db.value("select fleet.register_customer('A', 'A')"))
    with client.http:
        client.introduce()
        admin = connect("postgres")
        last_used = """
            select max(query_start) from pg_stat_activity
            where datname = current_database() and application_name = 'waypost serve'
        """
        before = admin.column(last_used)
        assert client.post("measurements", [reading(0)]).json()["accepted"] == 1
        assert before == admin.column(last_used)
        assert client.status("nobody's") == 401
    assert db.value("select count(*) from metering.measurements") == 1


def test_on_its_node_a_push_names_the_shard_s_own_tables(db, cluster):
    token = add_customer(db, "A", rows=5)
    shard, *node = placement(db, "A")
    with cluster.admin(db.conn.info.dbname, node) as admin:
        copies = admin.column(
            "select prosrc from pg_proc where pronamespace::regnamespace::text ~ %s", f"_{shard}$"
        )
        tables = "|".join(db.column("select logicalrelid::text from pg_dist_partition"))
        assert len(copies) > 50
        assert re.findall(rf"(?:from|join|into|update) ({tables})\b", " ".join(copies)) == []
        push = "select fleet.ingest(%s, 'sites', '[]')"
        assert remote_commands(admin, push, token) == []


def test_compression_runs_on_the_customers_node(db):
    add_customer(db, "A", rows=100)
    sent = remote_commands(db, "select metering._compress_due()")
    assert [each for each in sent if "metering._compress_tenant(" in each]
    assert not [each for each in sent if "metering.block" in each or "metering.run" in each]
    assert db.value("select sum(readings) from metering.block") == 100


def test_a_rollback_takes_back_what_a_node_did(db):
    add_customer(db, "A")
    with db.conn.transaction(force_rollback=True):
        assert ingest(db, readings(5), "A") == (5, 0, 0)
    assert db.rows("select * from metering.measurements") == []


def test_a_commit_that_fails_on_the_node_is_not_acknowledged(db, cluster):
    add_customer(db, "A")
    _, *node = placement(db, "A")
    db.execute("begin")
    db.execute(
        "select metering._ingest_rows(core._tenant_id('A'), %s)",
        json.dumps(readings(5), default=str),
    )
    with cluster.admin(node=node) as admin:
        admin.execute(
            "select pg_terminate_backend(pid, 5000) from pg_stat_activity"
            " where datname = %s and state = 'idle in transaction'",
            db.conn.info.dbname,
        )
    with pytest.raises(psycopg.Error, match="could not commit"):
        db.execute("commit")


def test_a_push_and_an_operator_number_meters_under_one_lock(db, connect):
    token = add_customer(db, "A")
    site = str(db.value("select uuid from metering.sites"))
    body = json.dumps([{"id": site, "site_id": site, "external_id": "pushed"}]).encode()
    other, statuses = connect(), []
    push = "select status from fleet.ingest(%s, 'devices', %s)"
    pusher = threading.Thread(target=lambda: statuses.append(other.value(push, token, body)))
    with db.conn.transaction():
        db.execute("select core._lock('metering.catalog', core._tenant_id('A'))")
        pusher.start()
        pusher.join(1)
        assert pusher.is_alive()
        db.execute("select metering.add_device('A', 'Plant', 'added')")
    pusher.join()
    assert statuses == [200]
    assert db.column("select device from metering.meter order by meter_id") == [
        "m1",
        "added",
        "pushed",
    ]


def test_the_nodes_filter_and_sum_every_metering_view(db):
    views = db.column(
        "select viewname from pg_views where schemaname = 'metering' and viewname !~ '^_'"
    )
    assert "site_monthly" in views
    for view in views:
        plan = db.column(f"explain select * from metering.{view} where tenant = 'A'")
        assert "Distributed Subplan" not in "".join(plan), view


@pytest.fixture
def analyst(db, login):
    add_customer(db, "north", rows=3)
    add_customer(db, "south", rows=5)
    db.execute("select metering.add_device('south', 'Plant', 'secret')")
    db.execute("select metering.update_device('north', 'm1', new_device => '7')")
    return login("waypost_analyst", "north")


def test_one_tenant_s_days_come_from_one_shard_and_join_with_other_views(db, analyst):
    for view in ("daily", "monthly", "site_daily", "site_monthly"):
        query = f"select sum(samples) from metering.{view} where tenant = 'south'"
        (command,) = remote_commands(db, query)
        assert f"anchor_{placement(db, 'south')[0]}" in command
        assert (db.value(query), analyst.value(query)) == (5, None)
    joined = """
        select tenant, d.samples
        from metering.daily d join metering.devices m using (tenant, device) order by 1
    """
    assert (db.rows(joined), analyst.rows(joined)) == ([("north", 3), ("south", 5)], [("north", 3)])
    with pytest.raises(psycopg.Error, match="not granted"):
        analyst.execute("select * from metering._daily_of(2, 'south')")


def test_a_read_only_session_needs_no_shard_s_copies(db, analyst, cluster):
    tariffs.set_tariff(db, tariffs.terms(tariffs.energy(price=30)), tenant="north")
    tariffs.assign(db, tenant="north", site="Plant")
    queries = [
        "select amount from metering.bills where month = '2024-03-01'",
        "select amount from fleet.list_costs('2024-03-01')",
        "select round(kwh_consumed * 30) from metering.site_monthly",
        "select round(peak_demand_kw * 7.5) from metering.daily",
        "select count(*) / 3 from metering.list_measurements('north', '7')",
    ]
    assert [analyst.value(query) for query in queries] == [1] * 5
    with cluster.admin(db.conn.info.dbname, placement(db, "north")[1:]) as node:
        node.execute("select cluster._drop_shard_code()")
    analyst.execute("set default_transaction_read_only = on")
    assert [analyst.value(query) for query in queries] == [1] * 5


def test_an_analyst_sees_granted_tenants_in_every_view(analyst):
    views = analyst.column(
        "select table_schema || '.' || table_name from information_schema.columns"
        " where column_name = 'tenant'"
    )
    for view in views:
        assert set(analyst.column(f"select tenant from {view}")) <= {"north"}, view
    assert analyst.value("select count(*) from fleet.power_measurements") == 3
    assert analyst.column("select code from fleet.list_customers()") == ["north"]
    # The cast would fail on "secret", and show it in the error.
    assert analyst.column("select device from metering.devices where device::integer > 0") == ["7"]


def test_a_materialized_view_holds_its_owner_s_tenants_whoever_refreshes_it(analyst, connect):
    dba = connect("postgres")
    dba.execute(f"create schema reports authorization {analyst.conn.info.user}")
    queries = [
        "select tenant from metering.daily",
        "select tenant from metering.hourly",
        "select code from cluster.tenant",
        "select code from fleet.list_customers()",
        "select 'north' from fleet.overview where customers = 1",
    ]
    for n, query in enumerate(queries):
        analyst.execute(f"create materialized view reports.v{n} as {query} with no data")
        dba.execute(f"refresh materialized view reports.v{n}")
        assert set(analyst.column(f"table reports.v{n}")) == {"north"}, query


def test_tables_show_granted_tenants_only_even_on_a_node(db, analyst, cluster):
    user, name = analyst.conn.info.user, db.conn.info.dbname
    _, *node = placement(db, "south")
    with Db(cluster.url(name, user, node)) as on_node:
        for reader in (analyst, on_node):
            assert reader.column("select device from metering.meter") == ["7"]
            assert reader.column("select code from cluster.tenant") == ["north"]
            for query in (
                "table metering.reading_other",
                "delete from metering.meter",
                "select token_digest from fleet.customer",
            ):
                with pytest.raises(psycopg.errors.InsufficientPrivilege):
                    reader.execute(query)


def test_a_function_checks_its_caller_on_the_coordinator(analyst):
    analyst.execute("set citus.enable_local_execution = off")
    assert len(analyst.rows("select * from metering.list_measurements('north', '7')")) == 3
    with pytest.raises(psycopg.Error, match="not granted"):
        analyst.execute("select * from metering.list_measurements('south', 'm1')")


def test_grants_apply_at_once_also_to_a_prepared_statement(db, analyst):
    def tenants():
        return [analyst.column("execute seen") for _ in range(7)][-1]

    user = analyst.conn.info.user
    analyst.execute("prepare seen as select distinct tenant from metering.daily order by 1")
    assert tenants() == ["north"]
    db.execute("select core.grant_tenant(%s, '*')", user)
    assert tenants() == ["north", "south"]
    db.execute("select core.revoke_tenant(%s, unnest(array['*', 'north']))", user)
    assert tenants() == []


def test_a_decommissioned_customer_leaves_no_row_on_any_node(db, analyst):
    tenant_id = db.value("select core._tenant_id('north')")
    db.execute("select fleet.decommission_customer('north')")
    for table in [*db.column("select cluster._tenant_tables()::text"), "cluster.tenant"]:
        assert db.rows(f"select * from {table} where tenant_id = %s", tenant_id) == [], table
    assert db.rows("table cluster.tenant_grant") == []
    assert db.value("select count(*) from metering.measurements") == 5
