"""Where a site pushes to, read from the environment."""

import hashlib
import ipaddress
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import httpx

from waypost.errors import WaypostError

_PREFIX = "WAYPOST_FLEET_"
_FLAGS = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}


@dataclass(frozen=True)
class Config:
    url: str
    token: str = field(repr=False)
    tenant: str = "default"
    interval: float = 60
    timeout: float = 60
    batch_size: int = 5000
    batch_max_bytes: int = 1 << 20
    gzip: bool = False

    @property
    def token_digest(self) -> bytes:
        return hashlib.sha256(self.token.encode()).digest()


def load(environment: Mapping[str, str] = os.environ) -> Config | None:
    """The configuration, or None if push is off. Half of one is an error."""
    given = {
        name.removeprefix(_PREFIX): value.strip()
        for name, value in environment.items()
        if name.startswith(_PREFIX) and value.strip()
    }
    if "URL" not in given and "TOKEN" not in given:
        return None
    for name, other in (("URL", "TOKEN"), ("TOKEN", "URL")):
        if name not in given:
            raise WaypostError(
                f"{_PREFIX}{other} is set, and {_PREFIX}{name} is not",
                "Set both to push to a hub, or neither.",
            )
    if not re.fullmatch(r"[!-~]{1,512}", given["TOKEN"]):
        raise WaypostError(f"{_PREFIX}TOKEN is not a token", "Give the 64 characters from the hub.")
    url = _checked_url(given["URL"], _flag(given, "ALLOW_HTTP", False))
    return Config(
        url,
        given["TOKEN"],
        tenant=given.get("TENANT", Config.tenant),
        interval=_number(given, "INTERVAL_SECONDS", Config.interval, 0.05, 86_400),
        timeout=_number(given, "TIMEOUT_SECONDS", Config.timeout, 0.05, 3600),
        batch_size=int(_number(given, "BATCH_SIZE", Config.batch_size, 1, 50_000)),
        batch_max_bytes=int(
            _number(given, "BATCH_MAX_BYTES", Config.batch_max_bytes, 1024, 4 << 20)
        ),
        gzip=_flag(given, "GZIP", not is_loopback(url)),
    )


def require() -> Config:
    if config := load():
        return config
    raise WaypostError("no hub is given", f"Set {_PREFIX}URL and {_PREFIX}TOKEN.")


def is_loopback(url: str) -> bool:
    host = httpx.URL(url).host
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _checked_url(text: str, allow_http: bool) -> str:
    try:
        url = httpx.URL(text)
    except (httpx.InvalidURL, UnicodeError):
        url = httpx.URL()
    well_formed = url.scheme in ("http", "https") and url.host and 0 < (url.port or 1) < 65536
    if not well_formed or url.userinfo or url.path == "/":
        raise WaypostError(
            f"{_PREFIX}URL is not the address of a hub's ingest",
            "Write it as https://HOST/api/fleet/ingest, with no user or password.",
        )
    if url.scheme == "http" and not allow_http and not is_loopback(text):
        raise WaypostError(
            f"plain HTTP would show the token and the readings on their way to {url.host}",
            f"Use https, or on a network that you trust set {_PREFIX}ALLOW_HTTP=true.",
        )
    return text.rstrip("/")


def _flag(given: Mapping[str, str], name: str, default: bool) -> bool:
    flag = _FLAGS.get(given.get(name, str(default)).lower())
    if flag is None:
        raise WaypostError(f"{_PREFIX}{name} has an unknown value", "Give true or false.")
    return flag


def _number(given: Mapping[str, str], name: str, default: float, low: float, high: float) -> float:
    try:
        if low <= (number := float(given.get(name, default))) <= high:
            return number
    except ValueError:
        pass
    raise WaypostError(f"{_PREFIX}{name} is out of range", f"Give a number from {low} to {high}.")
