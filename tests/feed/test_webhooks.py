"""Webhooks are signed, in order and at least once."""

import threading

import pytest
from standardwebhooks import Webhook

from tests.alerts.support import metric, problems
from tests.feed.support import Consumer, Receiver, contents, move, send
from tests.support.system import eventually

LETTERS = "select state, attempts, last_error from core.dead_letters order by dead_letter_id"
DUE = "update core.dead_letter set next_attempt_at = now() where next_attempt_at is not null"


@pytest.fixture(autouse=True)
def loopback_is_allowed(monkeypatch):
    monkeypatch.setenv("WAYPOST_WEBHOOK_NETWORKS", "127.0.0.1")


def add(db, receiver, name="wms", more=""):
    return db.value(f"select feed.add_webhook('default', %s, %s{more})", name, receiver.url)


def epcs(receiver):
    return [change["data"]["epc"] for change in receiver.changes]


def test_a_receiver_ends_with_the_views_contents_and_can_verify_each_request(db, site, receiver):
    move(site, *(f"{n:04}" for n in range(120)))
    old = add(db, receiver, more=" || '/in?a=1', with_state => true")
    new = db.value("select feed.rotate_secret('default', 'wms')")
    send(db)
    site.correct("ignore_reads", epc="0007")
    db.execute("select tracking.rename_location('default', 'Washer', 'Wäscherei')")
    send(db)
    consumer = Consumer()
    for request in receiver.requests:
        assert request.path == "/in?a=1"
        Webhook(old).verify(request.body, request.headers)
        consumer.apply(Webhook(new).verify(request.body, request.headers)["data"]["changes"])
    assert consumer.contents == contents(db)
    assert len(receiver.requests) == 4
    assert db.row("select backlog, last_error from feed.webhooks") == (0, None)
    assert "whsec_" not in str(db.rows("table core.audit_trail"))


def test_a_failed_request_holds_later_ones_back_until_it_is_given_up_on(db, site, receiver):
    db.execute("select core.set_setting('default', 'feed.webhooks.max_attempts', '2')")
    add(db, receiver)
    receiver.status = 500
    move(site, "AAAA")
    send(db)
    move(site, "BBBB")
    send(db)
    assert db.rows(LETTERS) == [("retrying", 1, "HTTP 500")]
    assert problems(db, "webhooks that fail") == ["warning"]
    assert metric(db, "webhook_max_backlog_changes") == 1
    db.execute(DUE)
    send(db)
    assert db.rows(LETTERS) == [("dead", 2, "HTTP 500"), ("retrying", 1, "HTTP 500")]
    assert epcs(receiver) == ["AAAA", "AAAA", "BBBB"]

    receiver.status = 200
    assert db.value("select feed.retry_webhook('default', 'wms')") == 2
    send(db)
    assert epcs(receiver)[3:] == ["AAAA", "BBBB"]
    assert len({request.headers["webhook-id"] for request in receiver.requests}) == 2
    assert db.rows(LETTERS) == problems(db, "webhooks") == []


def test_what_outlives_the_retention_unsent_becomes_a_dead_letter(db, site, receiver):
    add(db, receiver)
    add(db, receiver, "loads-only", ", entities => '{load}'")
    db.execute("select core.set_setting('default', 'feed.retention', '1 second')")
    move(site, "AAAA", "BBBB")
    db.execute("select pg_sleep(1)")
    db.execute("select feed._expire()")
    assert db.value("select changes_kept from feed.feeds") == 0
    send(db)
    assert (len(db.rows(LETTERS)), epcs(receiver)) == (1, [])
    db.execute("select core.retry_dead_letters('default')")
    send(db)
    assert epcs(receiver) == ["AAAA", "BBBB"]


def test_a_slow_receiver_delays_nothing_and_a_killed_sender_loses_nothing(
    db, site, receiver, spawn, service_url
):
    release = threading.Event()
    settings = {"DATABASE_URL": service_url, "WAYPOST_WEBHOOK_NETWORKS": "default=127.0.0.0/8"}
    with Receiver() as slow:
        slow.answer = lambda _: release.wait(60)
        add(db, slow, "slow")
        add(db, receiver)
        sender = spawn("notify", **settings).wait_for()
        move(site, "AAAA")
        eventually(lambda: slow.requests and receiver.requests)
        move(site, "BBBB")
        eventually(lambda: epcs(receiver) == ["AAAA", "BBBB"])
        busy = "select from pg_stat_activity where usename = 'waypost_service' and state <> 'idle'"
        eventually(lambda: not db.rows(f"{busy} and datname = current_database()"))
        assert (epcs(slow), db.rows(LETTERS)) == (["AAAA"], [])

        sender.kill()
        release.set()
        send(db)
        assert epcs(slow) == ["AAAA"], "the lease holds"
        db.execute("update pgmq.q_feed_webhooks set vt = now()")
        send(db)
        assert epcs(slow) == ["AAAA", "AAAA", "BBBB"]
        assert slow.requests[0].headers["webhook-id"] == slow.requests[1].headers["webhook-id"]


def test_loopback_is_refused_unless_it_is_allowed_for_that_tenant(db, site, receiver, monkeypatch):
    monkeypatch.setenv("WAYPOST_WEBHOOK_NETWORKS", "north=127.0.0.1")
    add(db, receiver)
    move(site, "AAAA")
    send(db)
    assert receiver.requests == []
    assert "WAYPOST_WEBHOOK_NETWORKS" in db.value("select last_error from feed.webhooks")
    db.execute("select feed.remove_webhook('default', 'wms')")
    assert db.rows(LETTERS) == []
