"""A fault on the way to the hub is named. The hub's name here reaches only a proxy on loopback."""

import ssl
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from tests.fleet.support import Relay, ingest, readings
from tests.support.system import free_port
from waypost.errors import WaypostError
from waypost.fleet import network

FAR = "://hub.invalid/api/fleet/ingest"


@pytest.fixture(autouse=True)
def environment(monkeypatch):
    for name in ("http_proxy", "https_proxy", "all_proxy", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)
    for name in ("SSL_CERT_FILE", "SSL_CERT_DIR"):
        monkeypatch.delenv(name, raising=False)
    return monkeypatch


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("ALL_PROXY", "socks5://me:secret@127.0.0.1:1", "ALL_PROXY names a SOCKS proxy"),
        ("https_proxy", "socks4://127.0.0.1:1", "HTTPS_PROXY names a SOCKS proxy"),
        ("HTTPS_PROXY", "http://me:secret@127.0.0.1:port", "HTTPS_PROXY names no proxy"),
        ("HTTPS_PROXY", "ftp://127.0.0.1", "HTTPS_PROXY names no proxy"),
        ("SSL_CERT_FILE", "missing.pem", "SSL_CERT_FILE names missing.pem.*No such file"),
        ("SSL_CERT_FILE", __file__, "SSL_CERT_FILE .* holds no certificate"),
        ("SSL_CERT_DIR", "missing", "SSL_CERT_DIR names missing"),
    ],
    ids=range(7),
)
def test_a_setting_that_cannot_work_is_named(environment, name, value, cause):
    environment.setenv(name, value)
    with pytest.raises(WaypostError, match=cause) as raised:
        network.route_to(f"https{FAR}")
    assert "secret" not in str(raised.value)


def test_the_proxy_that_applies_is_used_and_named(fleet, environment):
    environment.setenv("ALL_PROXY", "socks5://127.0.0.1:1")
    environment.setenv("SSL_CERT_FILE", "missing.pem")
    ingest(fleet.site, readings(3))
    far = fleet.via(f"http{FAR}")
    environment.setenv("HTTP_PROXY", f"127.0.0.1:{free_port()}")
    with pytest.raises(WaypostError, match="through the proxy in HTTP_PROXY"):
        far.drain()
    with Relay(fleet.config.url) as proxy:
        environment.setenv("HTTP_PROXY", proxy.url.removesuffix("/api/fleet/ingest"))
        far.drain()
    fleet.assert_same(3)
    environment.setenv("NO_PROXY", "example.org, .invalid")
    assert network.route_to(far.config.url).proxy_variable is None


def test_an_answer_that_is_no_receipt_is_explained(fleet, relay):
    ingest(fleet.site, readings(3))
    for status, headers, cause in (
        (308, {"Location": "https://127.0.0.1/new"}, "redirects to https://127.0.0.1/new.*_URL"),
        (502, {}, "HTTP 502: Bad Gateway"),
    ):
        relay.answer(status, headers)
        with pytest.raises(WaypostError, match=cause):
            fleet.drain()


def test_faults_of_tls_are_explained(fleet, environment, tmp_path):
    pem, key = tmp_path / "hub.pem", tmp_path / "hub.key"
    command = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=hub -addext"
    names = "subjectAltName=IP:127.0.0.1"
    subprocess.run([*command.split(), names, "-out", pem, "-keyout", key], check=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pem, key)
    with HTTPServer(("127.0.0.1", 0), BaseHTTPRequestHandler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        private = fleet.via(f"https://127.0.0.1:{server.server_port}/api/fleet/ingest")
        with pytest.raises(WaypostError, match="private certificate authority"):
            private.drain()
        environment.setenv("SSL_CERT_FILE", str(pem))
        with pytest.raises(WaypostError) as raised:
            private.drain()
        assert "CERTIFICATE" not in str(raised.value)
        server.shutdown()
    with pytest.raises(WaypostError, match="does not speak it"):
        fleet.via(fleet.config.url.replace("http", "https")).drain()
