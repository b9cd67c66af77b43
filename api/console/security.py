"""Cookies, the CSRF token, and the headers of every page."""

import hmac
from typing import Any

from litestar import Request
from litestar.datastructures import Cookie
from litestar.exceptions import PermissionDeniedException

ROOT = "/console"

AnyRequest = Request[Any, Any, Any]


def cookie_name(request: AnyRequest, purpose: str) -> str:
    """Browsers share cookies between ports, and a site and its hub may run on one host."""
    return f"waypost_{request.app.state.mode}_{purpose}"


def read_cookie(request: AnyRequest, purpose: str) -> str:
    return request.cookies.get(cookie_name(request, purpose), "")


def cookie(request: AnyRequest, purpose: str, value: str, seconds: int) -> Cookie:
    # The header is believed from anyone: all that it can do is make the cookie stricter.
    schemes = (request.scope["scheme"], request.headers.get("x-forwarded-proto"))
    return Cookie(
        cookie_name(request, purpose),
        value=value,
        path=ROOT,
        max_age=seconds,
        secure="https" in schemes,
        httponly=True,
        samesite="lax",
    )


def csrf_token(cookie_secret: str) -> str:
    """Derived from a cookie that other sites cannot read, so processes need no shared key."""
    return hmac.new(cookie_secret.encode(), b"csrf", "sha256").hexdigest()


async def check_csrf(request: AnyRequest, cookie_secret: str) -> None:
    given = str((await request.form()).get("csrf", ""))
    if not (
        cookie_secret
        and request.headers.get("sec-fetch-site", "same-origin") == "same-origin"
        and hmac.compare_digest(given.encode(), csrf_token(cookie_secret).encode())
    ):
        raise PermissionDeniedException("this form is out of date, or came from another site")


def local_path(wanted: str) -> str:
    """An address to go on to, which is never another site's."""
    inside = wanted.startswith((f"{ROOT}/", f"{ROOT}?"))
    return wanted if inside and all("!" <= c <= "~" and c != "\\" for c in wanted) else ROOT


def headers(frame_origin: str | None = None) -> dict[str, str]:
    policy = (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    )
    return {
        "Content-Security-Policy": policy + (f"; frame-src {frame_origin}" if frame_origin else ""),
        "Cache-Control": "no-store",
        "Referrer-Policy": "same-origin",
        "X-Content-Type-Options": "nosniff",
    }
