"""The guard against private addresses.

Names are resolved by a stub, and every connection goes to the test's own receiver whatever its
address. So even a broken guard sends nothing anywhere else.
"""

import socket
import ssl
import subprocess
import time
from types import SimpleNamespace

import pytest

from tests.feed.support import Receiver
from tests.support.system import need
from waypost.errors import WaypostError
from waypost.notify import webhooks
from waypost.notify.addresses import Allowed
from waypost.notify.sender import Undelivered

PUBLIC = "93.184.215.14"
PRIVATE = """
    127.0.0.1 127.9.9.9 0.0.0.0 10.1.2.3 172.16.0.1 192.168.1.1 169.254.0.9 100.64.0.1 192.0.0.8
    198.18.0.1 224.0.0.1 240.0.0.1 255.255.255.255 :: ::1 fe80::1 fe80::1%1 fec0::1 fd00::1 ff0e::1
    ::ffff:127.0.0.1 ::ffff:a00:1 ::127.0.0.1 ::ffff:0:a00:1 64:ff9b::a00:1 64:ff9b:1::1
    2002:7f00:1:: 2001::1 2001:db8::1
"""


@pytest.fixture(autouse=True)
def network(monkeypatch, receiver):
    """`answers` are the resolver's, one for each look-up; `dialled` the addresses asked for."""
    stub = SimpleNamespace(answers=[], dialled=[], receiver=receiver)

    def connect(address, port, timeout):
        stub.dialled.append(address)
        connection = socket.socket()
        connection.connect(stub.receiver.server_address)
        return connection

    monkeypatch.setattr(webhooks, "_resolve", lambda host, port: stub.answers.pop(0))
    monkeypatch.setattr(webhooks, "_connect", connect)
    return stub


def post(url="http://hook.example/", allowed="", tenant="default"):
    webhooks.post(Allowed.parse(allowed), tenant, url, ["whsec_c2VjcmV0"], "msg_1", "{}")


def test_no_private_address_is_dialled_even_beside_a_public_one(network):
    for address in PRIVATE.split():
        network.answers = [[PUBLIC, address]]
        with pytest.raises(Undelivered, match="not a public address"):
            post()
    assert network.dialled == []


def test_the_address_that_was_checked_is_dialled_and_each_attempt_checks_again(network, receiver):
    public = [PUBLIC, "2606:2800:21f::1", f"::ffff:{PUBLIC}", f"64:ff9b::{PUBLIC}"]
    network.answers = [*([each] for each in public), ["10.0.0.1"]]
    for _ in public:
        post("http://hook.example:8080")
    with pytest.raises(Undelivered, match="not a public address"):
        post()
    assert network.dialled == public
    assert [each.headers["host"] for each in receiver.requests] == ["hook.example:8080"] * 4


def test_no_redirect_is_followed(network, receiver):
    for receiver.status in (301, 302, 307, 308):
        network.answers = [[PUBLIC], ["10.0.0.1"]]
        with pytest.raises(Undelivered, match="redirects are not followed"):
            post()
    assert network.dialled == [PUBLIC] * 4


def test_the_owner_opens_networks_to_all_tenants_or_to_one():
    allowed = Allowed.parse("192.168.1.0/24, north=10.0.0.5 fd00::/8")
    hosts = ["192.168.1.9", "::ffff:192.168.1.9", "fd00::2", "10.0.0.5", "192.168.2.1"]
    assert [allowed.admits("north", host) for host in hosts] == [True] * 4 + [False]
    assert [allowed.admits("south", host) for host in hosts] == [True] * 3 + [False] * 2
    with pytest.raises(WaypostError, match="cannot hold 'wms'"):
        Allowed.parse("wms")


def test_a_trickle_is_cut_off_and_an_endless_body_is_not_read(network, receiver, monkeypatch):
    def endless(start, piece):
        def answer(handler):
            handler.wfile.write(start)
            while True:
                handler.wfile.write(piece)
                time.sleep(0.01)

        network.answers, receiver.answer = [[PUBLIC]], answer

    endless(b"HTTP/1.1 200 OK\r\n\r\n", b"x" * 65536)
    post()
    endless(b"HTTP/1.1 200 OK\r\n", b"x" * 65536)
    with pytest.raises(Undelivered, match="no HTTP answer"):
        post()
    monkeypatch.setattr(webhooks, "TIMEOUT_SECONDS", 0.3)
    endless(b"HTTP/1.1 2", b"0")
    with pytest.raises(Undelivered, match="in time"):
        post()


def test_tls_checks_the_name_and_not_the_address(network, monkeypatch, tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = (
        "req -x509 -newkey rsa:2048 -nodes -subj /CN=x -addext subjectAltName=DNS:hook.example"
    )
    command = [need("openssl"), *request.split(), "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    network.answers = [[PUBLIC]] * 3
    with Receiver(tls) as network.receiver:
        with pytest.raises(Undelivered, match="certificate"):
            post("https://hook.example/")
        monkeypatch.setattr(
            webhooks, "_tls", lambda: ssl.create_default_context(cafile=certificate)
        )
        with pytest.raises(Undelivered, match="certificate"):
            post("https://other.example/")
        post("https://hook.example/")
        assert len(network.receiver.requests) == 1
