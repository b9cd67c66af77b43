"""Passwords, links, sessions and the throttle."""

import re
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import psycopg
import pytest

from tests.console.client import PASSWORD, Console
from tests.support import processes
from tests.support.system import eventually, free_port
from waypost.sign_in import hash_password

HASH = hash_password(PASSWORD)


@pytest.fixture
def ada(db):
    db.execute("select console.add_operator('Ada', 'admin', %s)", HASH)


def test_there_is_no_default_account(db, console):
    assert db.rows("select * from console.list_operators()") == []
    assert "waypost operators add NAME" in console(None).open().text


def test_a_password_signs_in_with_a_safe_cookie(db, ada, console):
    client = console(None)
    answer = client.sign_in("ada", next="/console/tracking?tenant=default")
    assert answer.headers["location"] == "/console/tracking?tenant=default"
    cookie = answer.headers["set-cookie"]
    assert {"HttpOnly", "SameSite=lax", "Path=/console"} <= set(cookie.split("; "))
    assert client.signed_in
    secret = client.cookies["waypost_site_session"]
    assert secret not in db.value("select string_agg(s::text, '') from console.session s")
    assert db.value("select password_hash from console.operator").startswith("$argon2id$")


def test_the_cookie_is_secure_behind_https(console, link_for):
    answer = console(None).get(link_for(), headers={"X-Forwarded-Proto": "https"})
    assert "Secure" in answer.headers["set-cookie"].split("; ")


def test_signing_in_never_leads_to_another_site(ada, console):
    for wanted in ("//other.invalid", "https://other.invalid/console/", "/console/\r\nX: 1"):
        assert console(None).sign_in("Ada", next=wanted).headers["location"] == "/console"


def test_a_wrong_name_and_a_wrong_password_look_alike(db, ada, console):
    db.execute("select console.add_operator('linked')")
    client = console(None)
    answers = [client.sign_in("Ada", "wrong"), client.sign_in("Bo"), client.sign_in("linked", "")]
    assert {(answer.status_code, answer.text) for answer in answers} == {(403, answers[0].text)}
    assert not client.signed_in


def test_signing_in_needs_the_forms_token(ada, console):
    client, other = console(None), console(None)
    fields = {"name": "Ada", "password": PASSWORD, "csrf": other.csrf("/sign-in")}
    assert client.post("/console/sign-in", data=fields).status_code == 403


def test_guesses_sent_at_once_are_throttled_until_time_passes(db, ada, console):
    clients = [console(None) for _ in range(9)]
    with ThreadPoolExecutor(9) as pool:
        statuses = sorted(pool.map(lambda c: c.sign_in("Ada", "wrong").status_code, clients))
    assert statuses == [403] * 5 + [429] * 4
    refused = clients[0].sign_in("ADA")
    assert refused.status_code == 429
    assert 800 < int(refused.headers["retry-after"]) <= 901
    assert db.value("select console._begin_sign_in('Ada', 'another address')") == HASH
    db.execute("update console.attempt set made_at = made_at - interval '15 minutes'")
    assert clients[0].sign_in("Ada").status_code == 303


@pytest.mark.parametrize(
    ("call", "limit"), [("n::text, 'here'", 30), ("'Ada', n::text", 100)], ids=["address", "name"]
)
def test_spreading_guesses_over_names_or_addresses_is_throttled_too(db, call, limit):
    query = f"select console._begin_sign_in({call}) from generate_series(%s::int, %s) n"
    db.execute(query, 1, limit)
    with pytest.raises(psycopg.Error, match="too many wrong passwords"):
        db.execute(query, 0, 0)


def test_a_link_works_once_even_when_opened_twice_at_once(console, link_for):
    link, clients = link_for(), [console(None) for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        statuses = sorted(pool.map(lambda client: client.get(link).status_code, clients))
    assert statuses == [303, 403, 403, 403]
    assert sum(client.signed_in for client in clients) == 1


def test_a_link_expires_and_is_replaced(db, console, link_for):
    first, second = link_for(), link_for()
    assert console(None).get(first).status_code == 403
    db.execute("update console.link set expires_at = now()")
    assert console(None).get(second).status_code == 403


def test_the_first_link_is_void_once_there_is_an_operator(db, console):
    secret = db.value("select console._issue_first_link()")
    client = console(None)
    fields = {"csrf": client.csrf(f"/enter?token={secret}"), "name": "Eve", "password": PASSWORD}
    db.execute("select console.add_operator('Ada')")
    assert client.post("/console/enter", data=fields | {"token": secret}).status_code == 403
    assert db.value("select console._issue_first_link()") is None
    assert db.column("select name from console.list_operators()") == ["Ada"]


@pytest.mark.parametrize(
    "ending",
    [
        "update console.session set used_at = now() - interval '13 hours'",
        "update console.session set opened_at = now() - interval '31 days'",
        "select console.remove_operator('viewer')",
        f"select console.set_password('viewer', '{HASH}')",
    ],
    ids=["idle", "old", "removed", "new password"],
)
def test_a_session_ends(db, console, ending):
    client = console("viewer")
    db.execute(ending)
    assert not client.signed_in
    db.drain()
    assert db.rows("select from console.session") == []


def test_signing_out_ends_the_session_on_the_server(console):
    client = console()
    copy = console(None, cookies=dict(client.cookies))
    assert copy.signed_in
    client.submit("/sign-out")
    assert not copy.signed_in


def test_a_new_password_needs_the_old_one_or_a_fresh_link(db, ada, console):
    client, other, new = console(None), console(None), "another long password"
    client.sign_in("Ada")
    other.sign_in("Ada")
    assert client.submit("/settings/account", password=new).status_code == 403
    assert client.submit("/settings/account", current=PASSWORD, password="short").status_code == 400
    assert client.submit("/settings/account", current=PASSWORD, password=new).status_code == 303
    assert (client.signed_in, other.signed_in) == (True, False)
    other.open("/enter", token=db.value("select console.issue_link('Ada')"))
    assert other.submit("/settings/account", password=PASSWORD).status_code == 303
    db.execute("update console.session set opened_at = now() - interval '16 minutes'")
    assert other.submit("/settings/account", password=new).status_code == 403


def test_two_admins_cannot_remove_each_other(db, ada, connect):
    db.execute("select console.add_operator('Bo')")
    first, second = connect(), connect()
    with ThreadPoolExecutor(1) as pool:
        with first.conn.transaction():
            first.execute("select console.remove_operator('Bo')")
            late = pool.submit(second.execute, "select console.set_operator_role('Ada', 'viewer')")
            eventually(lambda: db.rows("select from pg_locks where not granted") or late.done())
        with pytest.raises(psycopg.Error, match="only admin"):
            late.result()


def test_a_bare_password_is_never_stored(db):
    with pytest.raises(psycopg.Error, match="not an Argon2id hash"):
        db.execute("select console.add_operator('Ada', 'admin', %s)", PASSWORD)


def test_the_command_line_manages_operators(cli, service_url, api_url, console):
    def piped(*arguments, password):
        return processes.run("operators", *arguments, input=password, DATABASE_URL=service_url)

    assert "12 to 1,024 characters" in piped("add", "Ada", password="short\n").stderr
    assert piped("add", "Ada", password="caf\u00e9 on the corner\n").returncode == 0
    assert console(None).sign_in("Ada", "cafe\u0301 on the corner").status_code == 303
    assert piped("password", "Ada", password=PASSWORD).returncode == 0
    assert console(None).sign_in("Ada").status_code == 303
    cli("operators", "add", "Bo", "--role", "viewer", "--no-password")
    assert re.search(r"Bo +viewer +False", cli("operators", "list").stdout)
    client = console(None)
    client.get(cli("operators", "link", "Bo", "--url", api_url).stdout.strip())
    assert client.signed_in
    assert cli("operators", "remove", "Bo").returncode == 0
    assert not client.signed_in
    assert "only admin" in cli("operators", "role", "Ada", "viewer").stderr


def test_up_prints_a_link_that_creates_the_first_operator(db, spawn):
    port = free_port()
    up = spawn("up", "--port", port, "--mqtt-port", free_port(), DATABASE_URL=db.url).wait_for()
    link = urlsplit(up.said("Sign in"))
    with Console(f"http://{link.netloc}") as client:
        fields = {"csrf": client.csrf(f"{link.path}?{link.query}"), "token": link.query[6:]}
        client.post(link.path, data=fields | {"name": "Ada", "password": PASSWORD})
        assert client.signed_in
