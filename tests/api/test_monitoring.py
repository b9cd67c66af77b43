"""Liveness, readiness and metrics."""

import json

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support import processes
from tests.support.db import Db
from tests.support.system import eventually


def scrape(client):
    text = client.get("/metrics").raise_for_status().text
    return {
        (sample.name, *sorted(sample.labels.values())): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


def test_metrics_follow_rates_queues_and_dead_letters(db, api):
    read = {"epc": "AAAA", "time": 1772439330}
    db.execute("select iot.ingest_tag_reads('default', 'r', %s)", [read, read, read, {}])
    db.execute("update pgmq.q_tracking_reads set enqueued_at = now() - interval '1 hour'")
    metrics = scrape(api("read"))
    assert metrics["waypost_ingested_rows_total", "accepted", "reads"] == 1
    assert metrics["waypost_ingested_rows_total", "duplicate", "reads"] == 2
    assert metrics["waypost_queue_messages", "tracking_reads"] == 1
    assert metrics["waypost_queue_oldest_age_seconds", "tracking_reads"] >= 3599
    assert metrics["waypost_dead_letters", "dead", "iot.tag_reads"] == 1
    db.drain()
    assert scrape(api("read"))["waypost_queue_messages", "tracking_reads"] == 0


def test_metrics_are_not_for_other_tenants(db, api):
    other = db.value("select core.create_tenant('other')")
    assert api("admin", other).get("/metrics").status_code == 403


def test_it_stays_live_but_not_ready_while_the_database_is_away(db, server, api):
    client, name = api(), db.conn.info.dbname
    assert client.get("/health").json() == {"status": "ok"}
    with Db(server.url("postgres", "postgres")) as admin:
        admin.execute(f"alter database {name} allow_connections false")
        admin.execute(
            "select pg_terminate_backend(pid, 10000) from pg_stat_activity where datname = %s", name
        )
        away = client.get("/health/ready")
        assert (away.status_code, away.json()["error"]) == (503, "unavailable")
        assert client.get("/health/live").status_code == 200
        admin.execute(f"alter database {name} allow_connections true")
    assert eventually(lambda: client.get("/health/ready").is_success)


@pytest.mark.parametrize(
    ("mode", "name"), [("site", "push_lag_seconds"), ("hub", "customer_max_silence_seconds")]
)
def test_push_lag_is_measured_at_both_ends(demo, name):
    demo.http.headers["Authorization"] = f"Bearer {demo.db.token('read')}"
    assert 0 <= scrape(demo.http)[f"waypost_{name}",] < 3600


def test_status_shows_the_link_and_fails_when_it_is_down(demo):
    demo.db.execute("update fleet.link set state = 'unauthorized', last_error = 'HTTP 401'")
    done = processes.run("status", "--json", DATABASE_URL=demo.db.url)
    report = json.loads(done.stdout)
    assert (done.returncode, [link["state"] for link in report["link"]]) == (1, ["unauthorized"])
    assert any("WAYPOST_FLEET_TOKEN" in each["remedy"] for each in report["problems"])
