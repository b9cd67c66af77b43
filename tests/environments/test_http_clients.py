"""Other people's HTTP clients. No route acknowledges a body that it did not receive whole."""

import base64
import gzip
import json
import socket
import subprocess
import threading
import urllib.request
from collections import Counter

import httpx
import pytest
import uvicorn

from tests.support.db import Db
from tests.support.system import SAMPLES, eventually, free_port, need
from waypost.api.app import create_app

READS = SAMPLES / "readers/impinj_webhook_array.json"
TIME = "2026-03-02T08:00:00Z"
MEASUREMENT = {"device": "m", "time": TIME, "active_power_kw": 1}
BODIES = {
    "/api/iot/reads/r": READS.read_bytes(),
    "/api/iot/cameras/c": json.dumps({"image": "a.jpg", "time": TIME, "oblpn": "L1"}).encode(),
    "/api/metering/measurements": json.dumps([MEASUREMENT]).encode(),
    "/api/metering/messages/m": json.dumps(
        {"time": TIME, "voltage_v": 230, "active_power_kw": 1, "energy_imported_kwh": 5}
    ).encode(),
    "/api/shipments/manifests": (SAMPLES / "manifests/loads.json").read_bytes(),
}


@pytest.fixture
def token(db):
    db.execute("select metering.add_site('default', 'Plant', 'UTC')")
    db.execute("select metering.add_device('default', 'Plant', 'm')")
    return db.token("ingest")


def curl(url, body, *flags):
    command = [need("curl"), "-sS", "--noproxy", "*", "--data-binary", "@-", *flags, url]
    return json.loads(subprocess.run(command, input=body, capture_output=True, check=True).stdout)


def test_every_ingest_route_is_tried_here(api):
    paths = api().get("/docs/openapi.json").json()["paths"]
    taken = [p for p in paths if {"password": []} in paths[p].get("post", {}).get("security", [])]
    raw = {path.partition("/{")[0] for path in taken if "beacon" not in path}
    assert raw == {path if path.count("/") == 3 else path.rpartition("/")[0] for path in BODIES}


@pytest.mark.parametrize(
    ("flags", "pack"),
    [
        (["--http2", "--oauth2-bearer", "{}"], bytes),
        (["--http2", "--oauth2-bearer", "{}", "-H", "Transfer-Encoding: chunked"], bytes),
        (["--user", "reader:{}"], bytes),
        (["--anyauth", "--user", ":{}"], bytes),
        (["--oauth2-bearer", "{}", "-H", "Content-Encoding: gzip"], gzip.compress),
        (["--oauth2-bearer", "{}"], gzip.compress),
        (["--oauth2-bearer", "{}", "-H", "Content-Encoding: UTF-8"], bytes),
    ],
    ids=["http2", "http2 chunked", "basic", "asked", "gzip", "unlabelled gzip", "charset"],
)
def test_curl_lands_a_payload_on_every_route(db, api_url, token, flags, pack):
    flags = [flag.format(token) for flag in flags]
    for path, body in BODIES.items():
        answer = curl(api_url + path, pack(body), *flags)
        assert (answer.get("accepted", 0) > 0, answer.get("rejected")) == (True, 0), (path, answer)
    assert db.value("select count(*) from iot.tag_reads") == len(json.loads(READS.read_text()))


def test_a_client_that_waits_to_be_asked_for_its_password(api_url, token):
    passwords = urllib.request.HTTPPasswordMgrWithDefaultRealm()
    passwords.add_password(None, api_url, "reader", token)
    opener = urllib.request.build_opener(
        urllib.request.ProxyHandler({}), urllib.request.HTTPBasicAuthHandler(passwords)
    )
    with opener.open(f"{api_url}/api/iot/reads/r", READS.read_bytes()) as answer:
        assert json.load(answer)["accepted"] == 2


def test_a_password_opens_ingest_routes_only(db, api):
    client, admin = api(), db.token("admin")
    refused = client.get("/api/tracking/assets", auth=("me", admin))
    assert (refused.status_code, refused.headers["www-authenticate"]) == (401, "Bearer")
    for junk in ("", "!", base64.b64encode(b"a:\0").decode(), base64.b64encode(b"a:\xff").decode()):
        headers = {"Authorization": f"Basic {junk}".strip()}
        assert client.post("/api/iot/reads/r", content="[]", headers=headers).status_code == 401


def status_of(url, request):
    with socket.create_connection(("127.0.0.1", httpx.URL(url).port)) as connection:
        connection.sendall(request)
        if b"cut-off" in request:
            connection.shutdown(socket.SHUT_WR)
        return connection.makefile("rb").readline()[9:12].decode()


def test_a_part_of_a_body_is_never_acknowledged(db, api, api_url, token):
    client = api("ingest")
    zipped = {"Content-Encoding": "gzip"}
    bomb = gzip.compress(b" " * (5 << 20))
    for path, body in BODIES.items():
        head = f"POST {path} HTTP/1.1\r\nHost: h\r\nAuthorization: Bearer {token}\r\n".encode()
        longer = b"X: cut-off\r\nContent-Length: %d\r\n\r\n" % (len(body) + 1)
        unended = b"X: cut-off\r\nTransfer-Encoding: chunked\r\n\r\n%x\r\n" % len(body)
        assert status_of(api_url, head + longer + body) in ("", "400")
        assert status_of(api_url, head + unended + body + b"\r\n") in ("", "400")
        assert status_of(api_url, head + b"\r\n" + body) in ("400", "411")
        for status, content, headers in (
            (400, gzip.compress(body)[:-4], zipped),
            (400, body, zipped),
            (413, bomb, zipped),
            (415, body, {"Content-Encoding": "br"}),
        ):
            assert client.post(path, content=content, headers=headers).status_code == status
    assert db.row("select (select count(*) from core.dead_letters), count(*) from core.tally") == (
        0,
        0,
    )


def test_a_server_that_drops_the_body_cannot_make_us_acknowledge(service_url, token):
    """Someone may serve the app in their own way."""
    app = create_app(service_url)

    async def dropping(scope, receive, send):
        async def nothing():
            return {"type": "http.request", "body": b"", "more_body": False}

        await app(scope, nothing if scope["type"] == "http" else receive, send)

    port = free_port()
    server = uvicorn.Server(uvicorn.Config(dropping, port=port, log_config=None, ws="none"))
    thread = threading.Thread(target=server.run)
    thread.start()
    try:
        eventually(lambda: server.started)
        url = f"http://127.0.0.1:{port}/api/iot/reads/r"
        answer = curl(url, READS.read_bytes(), "--oauth2-bearer", token)
        assert answer["message"] == "the body did not arrive whole"
    finally:
        server.should_exit = True
        thread.join()


def test_health_answers_head_and_outlives_its_connections(db, server, api):
    client = api()
    with Db(server.url("postgres", "postgres")) as admin:
        for path in ("/health", "/health/ready", "/health/live"):
            assert client.head(path).status_code == 200
            admin.execute(
                "select pg_terminate_backend(pid, 10000) from pg_stat_activity"
                " where datname = %s and application_name = 'waypost serve'",
                db.conn.info.dbname,
            )
            assert client.get(path).status_code == 200


@pytest.mark.parametrize("mode", ["site", "hub"])
def test_openapi_names_are_unique(api):
    document = api().get("/docs/openapi.json").json()
    titles = [schema["title"] for schema in document["components"]["schemas"].values()]
    operations = [each["operationId"] for p in document["paths"].values() for each in p.values()]
    assert [name for name, count in Counter(titles + operations).items() if count > 1] == []
