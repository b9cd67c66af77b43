import json

import psycopg
import pytest
from argon2 import PasswordHasher

from waypost.postgres.target import whoever_runs_this

TRAIL = "select tenant, action, arguments, actor from core.audit_trail order by entry_id"


def test_a_change_is_recorded_with_its_arguments_and_login(db):
    db.execute("select core.set_setting('default', 'tracking.bounce_window', '1 minute')")
    db.execute("select core.set_setting(null, 'iot.quiet_after', '1 hour')")
    db.execute("select tracking.map_device('default', 'dock-1', 'Dock')")
    assert db.rows(TRAIL) == [
        (
            "default",
            "core.set_setting",
            {"key": "tracking.bounce_window", "value": "1 minute"},
            "waypost",
        ),
        (None, "core.set_setting", {"key": "iot.quiet_after", "value": "1 hour"}, "waypost"),
        ("default", "tracking.map_device", {"device": "dock-1", "location": "Dock"}, "waypost"),
    ]


def test_refusals_data_and_upkeep_leave_no_entry(db):
    with pytest.raises(psycopg.Error):
        db.execute("select core.set_setting('default', 'tracking.bounce_window', 'soon')")
    read = [{"epc": "AAAA", "time": "2026-03-02T08:00:00Z"}]
    db.execute("select iot.ingest_tag_reads('default', 'dock-1', %s)", read)
    db.drain()
    assert db.rows(TRAIL) == []


def test_secrets_are_hidden_and_long_values_are_only_measured(db):
    token = db.token("admin")
    db.execute("select console.add_operator('alex', 'admin', %s)", PasswordHasher().hash("secret"))
    ids = list(range(1, 10_000))
    db.execute("select core.discard_dead_letters('default', null, %s)", ids)
    trail = json.dumps(db.rows(TRAIL))
    assert token not in trail
    assert "argon2" not in trail
    assert f'"ids": "({len(json.dumps(ids))} characters)"' in trail


def test_every_public_function_that_writes_is_recorded_or_known_not_to_be(db):
    unrecorded = db.column("""
        select distinct p.oid::regproc::text from pg_proc p
        join core.managed_object m on m.identity = p.oid::regprocedure::text
        where provolatile = 'v' and proname !~ '^(_|ingest|list_|get_)'
            and prosrc !~ 'core._record_call'
        order by 1
    """)
    assert unrecorded == [
        "beacon.report_sightings",
        "beacon.verify_broadcast",
        "core.try_message",
        "core.work",
        "metering.compress",
        "metering.reject_rows",
    ]


def test_a_tenant_sees_its_own_entries_and_none_of_a_namesake(db, login):
    db.execute("select core.create_tenant('north')")
    db.execute("select tracking.map_device('north', 'old-gate', 'Yard')")
    db.execute("select fleet.remove_tenant('north', 'closed')")
    db.execute("select core.create_tenant('north')")
    db.execute("select tracking.map_device('default', 'dock-1', 'Dock')")
    actions = "select action from core.audit_trail order by entry_id"
    own = ["core.create_tenant", "core.grant_tenant"]
    assert login("waypost_analyst", "north").column(actions) == own
    assert db.column("select action from core.list_audit('north')") == own[::-1]
    assert db.column("select tenant from core.list_audit(search => 'OLD-gate')") == ["north"]


@pytest.mark.parametrize("mode", ["hub"])
def test_a_token_is_named(db, api):
    db.execute("select fleet.register_customer('ABC', 'A customer')")
    token = db.value("select core.issue_token('default', 'admin', 'billing')")
    http = api()
    http.headers["Authorization"] = f"Bearer {token}"
    assert http.delete("/api/admin/tenants/ABC?reason=left").status_code == 200
    (entry,) = http.get("/api/admin/audit?search=left").json()["items"]
    assert (entry["tenant"], entry["actor"]) == ("ABC", "token 1 (billing)")
    assert entry["login"] == "waypost_service"
    assert db.column("select removed_by from fleet.removed_tenants") == ["token 1 (billing)"]
    assert [each["action"] for each in http.get("/api/audit").json()["items"]] == [
        "core.issue_token"
    ]


@pytest.mark.one_server("the command is a site's")
def test_a_command_names_its_user(db, cli):
    cli("readers", "map", "dock-1", "Dock")
    (entry,) = json.loads(cli("audit", "--json").stdout)
    assert (entry["action"], entry["actor"]) == ("tracking.map_device", whoever_runs_this())
