"""Notices reach a real mail server and a chat service's mock, and people answer them."""

import email
import email.policy
import json
import logging

from aiosmtpd.controller import Controller

from tests.alerts.support import active, evaluate, problems, report, silent_meter
from tests.feed.support import Receiver, send
from tests.support import processes
from tests.support.system import free_port

NAME = "<b>Küche</b> & co"


class Mailbox(list):
    async def handle_DATA(self, server, session, envelope):
        self.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"


def test_mail_waits_for_its_server_while_chat_goes_on(db, caplog):
    caplog.set_level(logging.DEBUG)
    port, mailbox = free_port(), Mailbox()
    mail = f"mailto://127.0.0.1:{port}?from=waypost@example.com&to=hunter2@example.com"
    with Receiver() as chat:
        chat.status = 200
        db.execute("select alert.set_channel(null, 'mail', %s)", mail)
        url = f"mmost://127.0.0.1:{chat.server_port}/hunter2"
        db.execute("select alert.set_channel('default', 'chat', %s)", url)
        silent_meter(db, NAME)
        evaluate(db)
        send(db)
        assert f"The meter {NAME} at UTC" in json.loads(chat.requests[0].body)["text"]
        assert db.rows("select processor, state from core.dead_letters") == [
            ("alert.notices", "retrying")
        ]
        assert problems(db, "channel mail fails") == ["warning"]
        shown = db.rows("table core.dead_letters") + db.rows("table alert.channels")
        assert "hunter2" not in f"{shown} {caplog.text}"

        server = Controller(mailbox, hostname="127.0.0.1", port=port)
        server.start()
        try:
            db.execute("update core.dead_letter set next_attempt_at = now()")
            report(db, NAME)
            evaluate(db)
            send(db)
        finally:
            server.stop()
    assert len(chat.requests) == 2
    assert [each["subject"] for each in mailbox] == [
        f"Waypost {level}: silent_meter {NAME}" for level in ("warning", "closed")
    ]
    assert mailbox[0].get_content_type() == "text/plain"
    assert db.rows("table core.dead_letters") == problems(db, "channel") == []


def test_over_http(db, api):
    silent_meter(db)
    evaluate(db)
    admin = api("admin")
    (alert,) = admin.get("/api/alerts").json()["items"]
    admin.post(f"/api/alerts/{alert['alert_id']}/acknowledge").raise_for_status()
    assert active(db, "silent_meter", "acknowledged_by") == ["token 1"]
    wanted = {"duration": "PT2H", "alert_id": alert["alert_id"]}
    silence = admin.post("/api/alerts/silences", json=wanted).json()["silence_id"]
    assert [each["subject"] for each in admin.get("/api/alerts/silences").json()] == ["m"]
    admin.delete(f"/api/alerts/silences/{silence}").raise_for_status()

    admin.put("/api/alerts/rules/silent_meter", json={"enabled": False}).raise_for_status()
    own = [rule["name"] for rule in admin.get("/api/alerts/rules").json() if not rule["is_shared"]]
    assert (own, active(db, "silent_meter")) == (["silent_meter"], [])
    assert len(admin.get("/api/alerts", params={"state": "closed"}).json()["items"]) == 1
    admin.delete("/api/alerts/rules/silent_meter").raise_for_status()
    assert active(db, "silent_meter") == ["m"]


def test_a_url_that_apprise_does_not_know_is_refused_and_not_repeated(service_url):
    arguments = ["alerts", "channels", "set", "ops"]
    done = processes.run(*arguments, input="pigeon://hunter2\n", DATABASE_URL=service_url)
    assert (done.returncode, "does not understand" in done.stderr) == (1, True)
    assert "hunter2" not in done.stdout + done.stderr
