"""What Citus asks of the schema, checked on a PostgreSQL that has no Citus."""

import re

import psycopg
import pytest

from waypost.postgres.migrate import migrate
from waypost.postgres.schema import Schema

read = Schema().read
ROUTED = re.findall(
    r"^call cluster\._route\('([\w.]+)'", read("distribute/functions/40_routing.sql"), re.M
)
REPLACED = re.findall(r"function (core\.\w+)\(", read("distribute/functions/10_references.sql"))
SPREAD = "(select cluster._tenant_tables())"


@pytest.fixture
def on_citus():
    return False


@pytest.fixture
def hub(db):
    db.execute("create schema cluster")
    db.execute(read("distribute/tables/05_tenant_tables.sql"))
    return db


def test_every_table_that_grows_with_a_hubs_traffic_is_distributed(hub):
    staying = hub.column(f"""
        select oid::regclass::text from pg_class
        where relnamespace in ('metering'::regnamespace, 'fleet'::regnamespace)
            and relkind in ('r', 'p') and not relispartition and oid not in {SPREAD}
    """)
    of_a_site = hub.column("""
        select conrelid::regclass::text from pg_constraint where confrelid = 'fleet.link'::regclass
    """)
    assert set(staying) - set(of_a_site) == {
        "fleet.abandoned_link",
        "fleet.customer",
        "fleet.customer_change",
        "fleet.headline",
        "fleet.identity",
        "fleet.link",
        "fleet.removed_tenant",
    }


def test_an_integer_tenant_id_leads_every_unique_key(hub):
    keys = hub.rows(f"""
        select i.indrelid, i.indisprimary, a.attname, a.atttypid::regtype::text
        from pg_index i
        left join pg_attribute a on (a.attrelid, a.attnum) = (i.indrelid, i.indkey[0])
        where i.indrelid in {SPREAD} and (i.indisunique or i.indisexclusion)
    """)
    assert {key[2:] for key in keys} == {("tenant_id", "integer")}
    # A shard moves under traffic only if it has a primary key.
    assert {key[0] for key in keys if key[1]} == set(
        hub.column("select cluster._tenant_tables()::oid")
    )


def test_foreign_keys_stay_within_a_tenant(hub):
    keys = hub.rows(f"""
        select conrelid in {SPREAD} and confrelid in {SPREAD} and confrelid < conrelid,
            pg_get_constraintdef(oid)
        from pg_constraint
        where contype = 'f' and (conrelid in {SPREAD} or confrelid in {SPREAD})
            and confrelid <> 'core.tenant'::regclass
    """)
    assert keys
    for both_distributed, definition in keys:
        assert both_distributed, definition
        assert re.match(r"FOREIGN KEY \(tenant_id\b.* REFERENCES [\w.]+\(tenant_id\b", definition)


def test_distributed_tables_have_no_sequence_or_trigger(hub):
    found = hub.column(f"""
        select attrelid::regclass::text from pg_attribute
        where attrelid in {SPREAD} and attnum > 0 and not attisdropped
            and pg_get_serial_sequence(attrelid::regclass::text, attname) is not null
        union all
        select tgrelid::regclass::text from pg_trigger
        where tgrelid in {SPREAD} and not tgisinternal
    """)
    assert found == []


def test_no_view_calls_a_function_of_a_distributed_tables_row_type(hub):
    circular = hub.column(f"""
        select p.oid::regprocedure::text
        from pg_depend d
        join pg_proc p on d.classid = 'pg_rewrite'::regclass and d.refobjid = p.oid
        join pg_type t on array[t.oid, t.typarray] && (p.proargtypes::oid[] || p.prorettype)
        where t.typrelid in {SPREAD}
    """)
    assert circular == []


def test_no_view_both_calls_a_function_of_a_type_and_names_the_type_s_fields(hub):
    circular = hub.column("""
        select distinct r.ev_class::regclass::text
        from pg_rewrite r
        join pg_depend calls on (calls.classid, calls.objid) = (r.tableoid, r.oid)
        join pg_depend names on (names.classid, names.objid) = (r.tableoid, r.oid)
        join pg_proc p on (calls.refclassid, calls.refobjid) = (p.tableoid, p.oid)
        join pg_class c on (names.refclassid, names.refobjid) = (c.tableoid, c.oid)
        where c.relkind = 'c' and c.reltype = any(p.proargtypes::oid[] || p.prorettype)
            and c.relnamespace::regnamespace::text in ('core', 'metering', 'fleet')
    """)
    assert circular == []


def test_no_view_joins_a_distributed_table_to_the_coordinators_tenants(hub):
    def readers(tables, avoiding="0"):
        return set(hub.column(f'''
            with recursive reader (oid) as (
                select t::oid from {tables} s (t)
                union
                select r.ev_class from reader
                join pg_depend d on d.refobjid = reader.oid and d.classid = 'pg_rewrite'::regclass
                join pg_rewrite r on r.oid = d.objid and r.ev_class <> {avoiding}
            )
            select oid::regclass::text from reader
        '''))  # fmt: skip

    local = readers("(select 'core.tenant'::regclass)", "'core._visible_on_nodes'::regclass")
    assert {"metering.daily", "fleet.customers"} < readers(SPREAD)
    assert {view for view in readers(SPREAD) & local if "._" not in view} == set()


def test_what_runs_on_a_node_names_no_table_of_the_coordinator(hub):
    sources = dict(hub.rows("""
        select pronamespace::regnamespace || '.' || proname, string_agg(prosrc, ' ')
        from pg_proc where pronamespace::regnamespace::text in ('core', 'metering', 'fleet')
        group by 1
    """))  # fmt: skip
    local = set(hub.column(f"""
        select oid::regclass::text from pg_class
        where relkind = 'r' and not relispartition and oid not in {SPREAD}
    """)) | {"core._visible_tenants", "core._settings"}  # fmt: skip
    # Nothing is published without a subscriber, and a node has none.
    seen, pending = {*REPLACED, "core._publish"}, set(ROUTED)
    while pending:
        name = pending.pop()
        seen.add(name)
        code = re.sub(r"--.*|'(?:[^']|'')*'", "", sources[name])
        named = set(re.findall(r"\w+\.\w+", code))
        assert named & local == set(), name
        pending |= named & sources.keys() - seen
    assert {"metering._add_hours", "metering._pack_block", "fleet._log"} < seen


def test_distributing_needs_citus_and_changes_nothing_without(new_database):
    url = new_database(None)
    with pytest.raises(psycopg.Error, match="does not have the extension citus") as raised:
        migrate(url, distribute=True)
    assert "create extension citus" in str(raised.value)
    assert migrate(url, "site").mode is None


def test_a_site_is_not_distributed(db, cli):
    done = cli("migrate", "--distribute", DATABASE_URL=db.url)
    assert done.returncode == 1
    assert "only a hub can be distributed" in done.stderr
