"""Which web pages may call the API from a browser."""

import os
import re

from litestar.config.cors import CORSConfig

from waypost.errors import WaypostError

SETTING = "WAYPOST_ALLOWED_ORIGINS"
_ORIGIN = re.compile(r"\*|[a-z][a-z0-9+.-]*://((\*\.)?[a-z0-9_.-]+|\[[0-9a-f:]+\])(:\d{1,5})?")
_USUAL_PORT = re.compile(r"^(http://.*):80$|^(https://.*):443$")


def cors_config() -> CORSConfig | None:
    """None unless origins are set. Cookies are never allowed, so the console stays closed."""
    origins = [_origin(each) for each in os.environ.get(SETTING, "").replace(",", " ").split()]
    if not origins:
        return None
    return CORSConfig(
        allow_origins=origins,
        allow_methods=["GET", "POST", "PUT", "PATCH", "DELETE"],
        expose_headers=["ETag", "Retry-After"],
        max_age=7200,
    )


def _origin(written: str) -> str:
    """An origin as a browser writes it."""
    origin = _USUAL_PORT.sub(r"\1\2", written.lower().removesuffix("/"))
    if not _ORIGIN.fullmatch(origin):
        raise WaypostError(
            f'{SETTING} holds "{written}", which is not an origin',
            "Give a scheme and a host with no path, such as https://app.example.com or "
            "https://*.example.com, or * for any.",
        )
    return origin
