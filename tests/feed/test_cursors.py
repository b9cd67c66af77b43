"""Commit order, slow transactions, retention, restores and tenants."""

from concurrent.futures import ThreadPoolExecutor

from tests.alerts.support import active, silent_meter
from tests.feed.support import Consumer, contents, move, send
from tests.metering.support import refusal
from tests.shipments.site import Site, at
from tests.support.db import Db
from tests.support.system import eventually
from waypost.postgres import backup

START = "select feed.start('default')"
READ = "select * from feed.read('default', %s)"
AGE = "update feed.change set committed_at = committed_at - interval '8 days' where position <= %s"


def brief(changes):
    return [(change["op"], change["key"]) for change in changes]


def test_a_slow_transaction_delays_nothing_and_is_not_skipped(db, site, connect):
    silent_meter(db)
    (alert,) = active(db, "silent_meter", "alert_id")
    consumer, slow = Consumer(db.value(START)), connect()
    for epc, reads_meanwhile in (("AAAA", True), ("BBBB", False)):
        with slow.conn.transaction():
            slow.execute("select alert.silence('default', '1 hour', alert_id => %s)", alert)
            move(site, epc)
            changes = consumer.read(db) if reads_meanwhile else []
            assert len(changes) == reads_meanwhile
        changes += consumer.read(db)
        assert brief(changes) == [("put", f"{epc}/2026-03-02T05:00:00+00:00"), ("put", str(alert))]


def test_what_is_rolled_back_or_undone_at_once_is_no_change(db, site):
    move(site, "AAAA")
    consumer = Consumer(db.value(START))
    with db.conn.transaction(force_rollback=True):
        site.correct("ignore_reads", epc="AAAA")
    with db.conn.transaction():
        move(site, "BBBB")
        site.correct("ignore_reads", epc="BBBB")
    assert consumer.read(db) == []
    site.correct("ignore_reads", epc="AAAA")
    (change,) = consumer.read(db)
    assert change["op"] == "withdraw"
    assert change["data"] == {"epc": "AAAA", "moved_at": "2026-03-02T05:00:00+00:00"}
    assert db.rows("table feed.mark") == []


def test_starting_waits_for_a_writer_that_found_the_feed_off(db, site, connect):
    starter, watcher = connect(), connect()
    with ThreadPoolExecutor() as pool:
        with db.conn.transaction():
            move(site, "AAAA")
            assert db.rows("table feed.mark") == []
            started = pool.submit(lambda: starter.value(START) and Consumer().catch_up(starter))
            eventually(watcher.has_lock_waits)
        assert len(started.result().rows) == 1


def test_retention_expires_only_cursors_that_would_miss_something(db, site):
    db.execute(START)
    move(site, "AAAA", "BBBB", "CCCC")
    db.execute(AGE, 2)
    first, second = db.column(
        "select feed._cursor(position, committed_at) from feed.change"
        " where position in (1, 2) order by position"
    )
    db.execute("select feed._expire()")
    assert db.value("select changes_kept from feed.feeds") == 1
    assert refusal(db, READ, first) == "WP410"
    assert len(db.rows(READ, second)) == 1
    for junk in ("", "1", "1-zz", f"{second}-trip-00", f"{second}-trip-7b7d", "9" * 40 + "-1"):
        assert refusal(db, READ, junk) == "WP400", junk

    db.execute("select feed.stop('default')")
    assert refusal(db, READ, second) == "WP409"
    db.execute(START)
    move(site, "DDDD", "EEEE", "FFFF")
    assert refusal(db, READ, second) == "WP410"


def test_a_cursor_survives_a_restore_unless_its_history_did_not(
    db, site, new_database, receiver, monkeypatch, tmp_path
):
    monkeypatch.setenv("WAYPOST_WEBHOOK_NETWORKS", "127.0.0.1")
    db.execute("select feed.add_webhook('default', 'wms', %s)", receiver.url)
    silent_meter(db)
    move(site, "AAAA")
    (alert,) = active(db, "silent_meter", "alert_id")
    db.execute("select feed._queue_requests()")
    behind = Consumer().catch_up(db)
    backup.backup(db.url, tmp_path / "dump")
    move(site, "BBBB")
    ahead = Consumer(behind.cursor).catch_up(db)

    backup.restore(url := new_database(None), tmp_path / "dump")
    with Db(url) as restored:
        move(Site(restored), "CCCC", "DDDD")
        assert active(restored, "silent_meter", "alert_id") == [alert]
        assert behind.catch_up(restored).contents == contents(restored)
        assert refusal(restored, READ, ahead.cursor) == "WP410"
        send(restored)
        pushed = Consumer()
        pushed.apply(receiver.changes)
        assert pushed.contents == contents(restored)


def test_tenants_are_kept_apart_and_take_their_rows_with_them(db, site, login):
    db.execute("select core.create_tenant('north')")
    north = Site(db, "north")
    db.execute(START)
    db.execute("select feed.add_webhook('north', 'wms', 'https://wms.example/secret-path')")
    move(site, "AAAA")
    move(north, "BBBB")
    north.read("out", at(2), "BBBB")
    db.execute("select feed._queue_requests(), alert.evaluate('north')")

    analyst = login("waypost_analyst", "north")
    assert Consumer(tenant="north").catch_up(analyst).contents == contents(db, "north")
    assert refusal(analyst, READ, None) == "WP404"
    assert analyst.column("select tenant from feed.feeds") == ["north"]
    assert analyst.column("select origin from feed.webhooks") == ["https://wms.example"]
    assert refusal(db, "select feed.stop('north')") == "WP409"

    db.execute("select fleet.remove_tenant('north', 'closed')")
    for table in ("feed.webhook", "pgmq.q_feed_webhooks", "alert.alert"):
        assert db.rows(f"table {table}") == []
    assert len(db.rows("select distinct tenant_id from feed.change")) == 1


def test_over_http(db, site, api):
    reader, admin = api("read"), api("admin")
    move(site, "AAAA", "BBBB", "CCCC")
    assert reader.get("/api/feed").status_code == 409
    assert admin.put("/api/feed").json() == reader.get("/api/feed/cursor").json()
    consumer, page = Consumer(), {"more": True}
    while page["more"]:
        after = {"after": page["cursor"]} if "cursor" in page else {}
        page = reader.get("/api/feed", params={"limit": 2} | after).json()
        consumer.apply(page["changes"])
    assert consumer.contents == contents(db)

    move(site, "DDDD")
    only = reader.get("/api/feed", params={"after": page["cursor"], "entity": ["alert", "load"]})
    assert only.json() == {"changes": [], "more": False} | reader.get("/api/feed/cursor").json()

    hook = {"name": "wms", "url": "https://wms.example/in", "entities": ["trip"]}
    assert admin.post("/api/feed/webhooks", json=hook).json()["secret"].startswith("whsec_")
    assert admin.post("/api/feed/webhooks", json=hook).status_code == 409
    for url in ("ftp://a/", "http://user:word@a/", "http://a/\r\nX: y", "http://a:0/", "http://"):
        assert admin.patch("/api/feed/webhooks/wms", json={"url": url}).status_code == 400, url
    assert [each["entities"] for each in reader.get("/api/feed/webhooks").json()] == [["trip"]]
    assert admin.post("/api/feed/webhooks/wms/retry").json() == {"requests": 0}
    for method, path in (("DELETE", "/webhooks/wms"), ("DELETE", ""), ("PUT", "")):
        admin.request(method, f"/api/feed{path}").raise_for_status()
    expired = reader.get("/api/feed", params={"after": page["cursor"]})
    assert (expired.status_code, expired.json()["error"]) == (410, "expired")
