"""Rules, acknowledgements and silences, and what the channels are told."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from tests.alerts.support import active, evaluate, report, silent_meter
from tests.metering.support import refusal
from tests.support.system import eventually

URL = "json://user:hunter2@127.0.0.1:9/"


def notices(db):
    """Takes what waits for the channels."""
    evaluate(db)
    query = "select message from pgmq.pop('alert_notices', 100) order by msg_id"
    return [(each["channel"], each["title"]) for each in db.column(query)]


def test_an_alert_opens_once_however_workers_race(db, connect):
    silent_meter(db)
    db.execute("select alert.set_channel(null, 'ops', %s)", URL)
    first, second = connect(), connect()
    with ThreadPoolExecutor() as pool:
        with first.conn.transaction():
            first.execute("select alert.evaluate('default')")
            db.drain()
            waiting = pool.submit(second.execute, "select alert.evaluate('default')")
            eventually(db.has_lock_waits)
        waiting.result()
    assert notices(db) == [("ops", "Waypost warning: silent_meter m")]
    report(db)
    assert notices(db) == [("ops", "Waypost closed: silent_meter m")]
    assert db.rows("select state, closed_because from alert.alerts") == [("closed", "cause_ended")]


def test_acknowledging_names_the_first_who_did_and_closes_nothing(db):
    silent_meter(db)
    (alert,) = active(db, "silent_meter", "alert_id")
    for who in ("alex", "sam"):
        db.execute("select set_config('waypost.actor', %s, false)", who)
        db.execute("select alert.acknowledge('default', %s, %s)", alert, f"{who} goes")
    assert active(db, "silent_meter", "state, acknowledged_by, note") == [
        ("acknowledged", "alex", "alex goes")
    ]


def test_a_silence_holds_notices_back_until_it_ends(db):
    db.execute("select alert.set_channel('default', 'ops', %s)", URL)
    db.execute("select alert.silence('default', '1 hour', 'rewiring', rule => 'silent_meter')")
    silent_meter(db, "brief")
    silent_meter(db, "lasting")
    assert active(db, "silent_meter", "state") == ["silenced", "silenced"]
    report(db, "brief")
    assert notices(db) == []
    db.execute("update alert.silence set until = now()")
    assert notices(db) == [("ops", "Waypost warning: silent_meter lasting")]

    (alert,) = active(db, "silent_meter", "alert_id")
    silence = db.value("select alert.silence('default', '1 day', alert_id => %s)", alert)
    assert db.column("select state from alert.list_alerts('default')") == ["silenced"]
    db.execute("select alert.unsilence('default', %s)", silence)
    assert db.column("select state from alert.list_alerts('default')") == ["open"]
    assert notices(db) == []


def test_a_tenants_rule_takes_the_place_of_the_shared_one(db):
    db.execute("select core.create_tenant('north')")
    silent_meter(db)
    silent_meter(db, tenant="north")
    evaluate(db)
    rule = "select alert.set_rule('north', 'silent_meter', {})"
    db.execute(rule.format("severity => 'critical'"))
    assert active(db, "silent_meter", "alert_id, severity") == [(1, "warning"), (2, "critical")]
    db.execute(rule.format("enabled => false"))
    assert active(db, "silent_meter", "tenant") == ["default"]
    assert db.value("select closed_because from alert.alerts where alert_id = 2") == "rule_removed"
    db.execute(rule.format("delay => '31 days'"))
    assert active(db, "silent_meter", "tenant") == ["default"]
    db.execute("select alert.remove_rule('north', 'silent_meter')")
    assert active(db, "silent_meter", "tenant") == ["default", "north"]

    db.execute("update alert.alert set opened_at = now() - interval '3 years'")
    db.execute("update alert.alert set closed_at = opened_at where closed_at is not null")
    assert db.value("select alert._expire()") == 1


def test_channels_hear_their_own_tenant_and_severity_in_one_notice(db, login):
    db.execute("select core.create_tenant('north')")
    for n in range(25):
        silent_meter(db, f"m{n:02}")
    db.execute("select alert.set_channel(null, 'all', %s)", URL)
    db.execute("select alert.set_channel(null, 'pager', %s, 'critical')", URL)
    db.execute("select alert.set_channel('north', 'theirs', %s)", URL)
    digest = "Waypost warning: silent_meter m00, and 24 more"
    assert notices(db) == [("all", digest)]
    db.execute("select alert.set_channel('default', 'late', %s)", URL)
    assert notices(db) == [("late", digest)]

    analyst = login("waypost_analyst", "north")
    assert analyst.rows("select name, service from alert.channels") == [("theirs", "json")]
    assert analyst.rows("select from alert.alerts") == []
    assert analyst.column("select distinct tenant from alert.rules") == ["north"]
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        analyst.execute("select alert.set_channel('north', 'mine', %s)", URL)
    assert "hunter2" not in str(db.rows("table core.audit_trail") + db.rows("table alert.channels"))


def test_a_kind_that_fails_keeps_its_alerts_and_stops_no_other(db):
    silent_meter(db)
    evaluate(db)
    db.execute("drop function alert._find_silent_meter")
    for _ in range(2):
        db.execute("select alert.evaluate('default')")
    assert db.rows("select kind, subject from alert.list_alerts('default')") == [
        ("failing_job", "alert.silent_meter"),
        ("silent_meter", "m"),
    ]


def test_bad_input_is_refused(db):
    for call, status in {
        "set_rule('default', 'no such kind')": 400,
        "set_rule('default', 'site_demand')": 400,
        "set_rule('default', 'site_demand', threshold => 'nan')": 400,
        "set_rule('default', 'site_demand', subject => 'Nowhere', threshold => 1)": 404,
        "set_rule('default', 'silent_meter', subject => 'nobody')": 404,
        "set_rule('default', 'silent_meter', threshold => 1)": 400,
        "set_rule('default', 'silent_meter', delay => '-1 s')": 400,
        "set_rule('default', 'silent_meter', severity => 'loud')": 400,
        "set_rule('default', 'low_battery', delay => '1 hour')": 400,
        "set_rule('nobody', 'silent_meter')": 404,
        "remove_rule('default', 'silent_meter')": 404,
        "acknowledge('default', 1)": 404,
        "silence('default', '0')": 400,
        "silence('default', '1 hour', rule => 'none')": 404,
        "unsilence('default', 1)": 404,
        "list_alerts('default', 'ajar')": 400,
        "set_channel(null, 'ops', 'ops@example.com')": 400,
        "test_channel(null, 'ops')": 404,
    }.items():
        assert refusal(db, f"select alert.{call}") == f"WP{status}", call
