"""Tokens, roles, and what one tenant can learn of another."""

import hashlib

import psycopg
import pytest

READ = '{"epc": "%s", "time": "2026-03-02T08:00:00Z"}'


def sqlstate(connection, query, *parameters):
    with pytest.raises(psycopg.Error) as raised:
        connection.execute(query, *parameters)
    return raised.value.sqlstate


@pytest.fixture
def two_tenants(db):
    for tenant, epc in (("north", "1111"), ("south", "BEEF")):
        db.execute("select core.create_tenant(%s)", tenant)
        db.execute("select tracking.map_device(%s, 'r', %s)", tenant, f"{tenant} door")
        db.execute("select iot.ingest_tag_reads(%s, 'r', %s)", tenant, f'[{READ % epc}, "{epc}"]')
    db.drain()


def test_a_token_is_stored_only_as_its_hash(db):
    token = db.token("read")
    assert db.value("select digest from core.token") == hashlib.sha256(token.encode()).digest()
    assert token not in db.value("select t::text from core.token t")


@pytest.mark.parametrize(
    ("held", "covered"),
    [
        ("resolve", {"resolve"}),
        ("ingest", {"ingest"}),
        ("read", {"read", "resolve"}),
        ("admin", {"admin", "read", "ingest", "resolve"}),
    ],
)
def test_scopes(db, held, covered):
    token, query = db.token(held), "select core.authenticate(%s, %s)"
    for scope in covered:
        assert db.value(query, token, scope) == "default"
    for scope in (
        {"resolve", "ingest", "read", "admin", None} - covered - {None if held == "admin" else ""}
    ):
        assert sqlstate(db, query, token, scope) == "WP403"


def test_a_revoked_token_stops_at_once(db):
    token = db.token("read")
    db.execute("select core.revoke_token('default', token_id) from core.list_tokens('default')")
    assert sqlstate(db, "select core.authenticate(%s, 'read')", token) == "WP401"


def test_tenant_codes(db):
    assert db.row("select core.create_tenant('ABC1'), core.create_tenant('ABC1')") == ("ABC1",) * 2
    assert sqlstate(db, "select core.create_tenant('abc1')") == "WP409"
    for code in ("", "a/b", "a+", "x" * 51, None):
        assert sqlstate(db, "select core.create_tenant(%s)", code) == "WP400"


@pytest.mark.usefixtures("two_tenants")
def test_an_analyst_sees_granted_tenants_in_every_view(db, login):
    analyst = login("waypost_analyst", "north")
    views = analyst.column(
        "select table_schema || '.' || table_name from information_schema.columns"
        " where column_name = 'tenant'"
    )
    assert {"tracking.assets", "core.dead_letters", "iot.tag_reads"} < set(views)
    for view in views:
        assert set(analyst.column(f"select tenant from {view}")) <= {"north"}, view
    assert analyst.column("select epc from tracking.assets") == ["1111"]

    db.execute("select core.revoke_tenant(%s, 'north')", analyst.value("select user"))
    assert analyst.rows("select * from tracking.assets") == []


@pytest.mark.usefixtures("two_tenants")
@pytest.mark.parametrize("view", ["tracking.assets", "iot.tag_reads"])
def test_a_filter_never_sees_another_tenants_rows(login, view):
    analyst = login("waypost_analyst", "north")
    # The cast would fail on BEEF, and show it in the error.
    assert analyst.column(f"select epc from {view} where epc::integer > 0") == ["1111"]


@pytest.mark.usefixtures("two_tenants")
def test_an_analyst_can_only_read_views(login):
    analyst = login("waypost_analyst", "north")
    for query in (
        "select * from tracking.asset",
        "select * from pgmq.q_tracking_reads",
        "select core.grant_tenant(user, 'south')",
        "select core.issue_token('north', 'admin')",
        "select iot.ingest_tag_reads('north', 'r', '[]')",
        "set role waypost_app",
    ):
        assert sqlstate(analyst, query) == "42501", query


@pytest.mark.usefixtures("two_tenants")
def test_an_ingest_agent_writes_only_to_granted_tenants(login):
    agent, query = (
        login("waypost_ingest", "north"),
        "select * from iot.ingest_tag_reads(%s, 'r', %s)",
    )
    assert agent.row(query, "north", READ % "2222") == (1, 0, 0)
    assert sqlstate(agent, query, "south", READ % "2222") == "WP404"
    assert sqlstate(agent, query, "south", "{broken") == "WP404"
    assert sqlstate(agent, "select * from tracking.assets") == "42501"
    assert sqlstate(agent, "select core.ingest_messages('{}', '{}')") == "42501"


@pytest.mark.usefixtures("two_tenants")
def test_a_grant_to_a_group_reaches_its_members(login):
    group = login("waypost_analyst", "south").value("select user")
    assert login(group).column("select epc from tracking.assets") == ["BEEF"]


@pytest.mark.usefixtures("two_tenants")
def test_a_grant_of_all_tenants_reaches_later_ones(db, login):
    analyst, other = login("waypost_analyst", "*", "north"), login("waypost_analyst")
    db.execute("select core.create_tenant('west')")
    tenants = "select tenant from core.tenants order by 1"
    assert analyst.column(tenants) == ["default", "north", "south", "west"]
    assert other.column(tenants) == []

    db.execute("select core.revoke_tenant(%s, '*')", analyst.value("select user"))
    assert analyst.column(tenants) == ["north"]


@pytest.mark.usefixtures("two_tenants")
def test_set_role_narrows_even_the_superuser(login, connect):
    superuser = connect("postgres")
    superuser.execute(f"set role {login('waypost_analyst', 'north').value('select user')}")
    assert superuser.column("select tenant from tracking.assets") == ["north"]


def test_dead_letters_of_no_tenant_are_hidden_from_analysts(db, login):
    db.execute("select core.ingest_messages('{somewhere}', '{secret}')")
    assert login("waypost_app").column("select tenant from core.dead_letters") == [None]
    assert login("waypost_analyst", "default").rows("select * from core.dead_letters") == []
