"""The way to the hub: the environment's proxy and certificate authorities, and their faults."""

import os
import ssl
from dataclasses import dataclass
from urllib.request import getproxies, proxy_bypass

import httpx

from waypost.errors import WaypostError
from waypost.fleet.config import is_loopback


@dataclass(frozen=True)
class Route:
    transport: httpx.AsyncHTTPTransport
    proxy_variable: str | None

    def explain(self, error: httpx.HTTPError) -> str:
        """Why no answer came."""
        way = f" through the proxy in {self.proxy_variable}" if self.proxy_variable else ""
        cause = str(error) or type(error).__name__
        if "CERTIFICATE_VERIFY_FAILED" in cause:
            cause += ". For a private certificate authority, name its PEM file in SSL_CERT_FILE"
        elif "WRONG_VERSION_NUMBER" in cause or "RECORD_LAYER_FAILURE" in cause:
            cause += ". The address says https, and that port does not speak it"
        return f"the hub cannot be reached{way}: {cause}"


def route_to(url: str) -> Route:
    """Only the settings that apply to this address are read, so a fault in another does no harm."""
    address = httpx.URL(url)
    variable, proxy = (None, None) if is_loopback(url) else _proxy_for(address)
    authorities = _authorities() if address.scheme == "https" else True
    # Shorter than a server keeps an idle connection, so that none is reused as it closes.
    limits = httpx.Limits(keepalive_expiry=2)
    transport = httpx.AsyncHTTPTransport(authorities, limits=limits, proxy=proxy, trust_env=False)
    return Route(transport, variable)


def _proxy_for(address: httpx.URL) -> tuple[str | None, httpx.URL | None]:
    proxies = getproxies()
    scheme = next((each for each in (address.scheme, "all") if proxies.get(each)), None)
    if not scheme or proxy_bypass(address.host) or proxy_bypass(address.netloc.decode()):
        return None, None
    variable, given = f"{scheme.upper()}_PROXY", proxies[scheme]
    try:
        proxy = httpx.URL(given if "://" in given else f"http://{given}")
    except (httpx.InvalidURL, UnicodeError):
        proxy = httpx.URL()
    if proxy.scheme in ("http", "https") and proxy.host and 0 < (proxy.port or 1) < 65536:
        return variable, proxy
    # The value is not repeated, since it may hold a password.
    what = "a SOCKS proxy" if proxy.scheme.startswith("socks") else "no proxy's address"
    raise WaypostError(
        f"{variable} names {what}, and a push needs an HTTP proxy or none",
        f"Set {address.scheme.upper()}_PROXY=http://HOST:PORT, or add {address.host} to NO_PROXY.",
    )


def _authorities() -> ssl.SSLContext | bool:
    if file := os.environ.get("SSL_CERT_FILE"):
        try:
            return ssl.create_default_context(cafile=file)
        except OSError as error:
            cause = "it holds no certificate" if isinstance(error, ssl.SSLError) else error.strerror
            raise WaypostError(
                f"SSL_CERT_FILE names {file}, which cannot be used: {cause}",
                "Name the PEM file of the hub's certificate authority, or unset it.",
            ) from None
    if folders := os.environ.get("SSL_CERT_DIR"):
        if not any(map(os.path.isdir, folders.split(os.pathsep))):
            raise WaypostError(
                f"SSL_CERT_DIR names {folders}, which is no folder",
                "Name a folder of hashed certificates, or unset it.",
            )
        return ssl.create_default_context(capath=folders)
    return True
