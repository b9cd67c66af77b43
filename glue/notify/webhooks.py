"""Posts one signed request, to an address that was checked."""

import functools
import http.client
import socket
import ssl
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from urllib.parse import urlsplit

from standardwebhooks import Webhook

from waypost.notify.addresses import Allowed
from waypost.notify.sender import Undelivered
from waypost.postgres.schema import VERSION

TIMEOUT_SECONDS = 15.0


def _resolve(host: str, port: int) -> list[str]:
    found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    return list(dict.fromkeys(str(address[0]) for *_, address in found))


def _connect(address: str, port: int, timeout: float) -> socket.socket:
    return socket.create_connection((address, port), timeout)


@functools.cache
def _tls() -> ssl.SSLContext:
    return ssl.create_default_context()


def post(allowed: Allowed, tenant: str, url: str, secrets: list[str], id: str, body: str) -> None:
    """Raises Undelivered unless the receiver answers 2xx in time. The answer's body is not read."""
    deadline = time.monotonic() + TIMEOUT_SECONDS
    try:
        status = _exchange(allowed, tenant, url, _headers(secrets, id, body), body, deadline)
    except ssl.SSLCertVerificationError as error:
        raise Undelivered(f"its certificate is not trusted: {error.verify_message}") from None
    except (OSError, UnicodeError, http.client.HTTPException) as error:
        # The text of other errors may repeat what the receiver sent.
        reason = getattr(error, "strerror", None) or "no HTTP answer"
        late = time.monotonic() >= deadline or isinstance(error, TimeoutError)
        raise Undelivered("it did not answer in time" if late else reason) from None
    if 300 <= status < 400:
        raise Undelivered(f"HTTP {status}: redirects are not followed. Give the final URL.")
    if not 200 <= status < 300:
        raise Undelivered(f"HTTP {status}")


def _headers(secrets: list[str], id: str, body: str) -> dict[str, str]:
    now = datetime.now(UTC)
    return {
        "content-type": "application/json",
        "user-agent": f"Waypost/{VERSION}",
        "webhook-id": id,
        "webhook-timestamp": str(int(now.timestamp())),
        "webhook-signature": " ".join(Webhook(each).sign(id, now, body) for each in secrets),
    }


def _exchange(
    allowed: Allowed, tenant: str, url: str, headers: dict[str, str], body: str, deadline: float
) -> int:
    parts = urlsplit(url)
    host, secure = parts.hostname or "", parts.scheme == "https"
    port = parts.port or (443 if secure else 80)
    # The name is resolved once, so that no later answer can lead to an unchecked address.
    addresses = _resolve(host, port)
    if not all(allowed.admits(tenant, address) for address in addresses):
        raise Undelivered(
            f"{host} is not a public address. The installation's owner can allow it with "
            "WAYPOST_WEBHOOK_NETWORKS."
        )
    with (
        _first_to_answer(addresses, port, deadline) as plain,
        _cut_off(plain, deadline),
        closing(http.client.HTTPConnection(host, port)) as connection,
    ):
        connection.auto_open = False
        connection.sock = _tls().wrap_socket(plain, server_hostname=host) if secure else plain
        target = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
        connection.request("POST", target, body.encode(), headers | {"host": parts.netloc})
        with connection.getresponse() as answer:
            return answer.status


def _first_to_answer(addresses: list[str], port: int, deadline: float) -> socket.socket:
    failure: OSError = TimeoutError()
    for n, address in enumerate(addresses):
        if (share := (deadline - time.monotonic()) / (len(addresses) - n)) > 0:
            try:
                return _connect(address, port, share)
            except OSError as error:
                failure = error
    raise failure


@contextmanager
def _cut_off(connection: socket.socket, deadline: float) -> Iterator[None]:
    """A socket's timeout starts again with each byte, so a trickle would outlast it."""
    connection.settimeout(TIMEOUT_SECONDS)
    # TLS takes the original's descriptor over.
    with connection.dup() as twin:

        def cut() -> None:
            with suppress(OSError):
                twin.shutdown(socket.SHUT_RDWR)

        timer = threading.Timer(deadline - time.monotonic(), cut)
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()
