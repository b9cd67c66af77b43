"""The one place where a failure becomes an HTTP answer."""

import logging
from typing import Any

import msgspec
import psycopg
from litestar import Request, Response
from litestar.exceptions import HTTPException, SerializationException

from waypost.api.access import takes_password
from waypost.errors import WaypostError
from waypost.postgres import database

log = logging.getLogger(__name__)

_CODES = {
    400: "invalid",
    401: "unauthorized",
    403: "forbidden",
    404: "not_found",
    405: "method_not_allowed",
    409: "conflict",
    410: "expired",
    411: "length_required",
    413: "too_large",
    415: "unsupported_media_type",
    429: "rate_limited",
    500: "internal",
    503: "unavailable",
}
_OUTAGES = {"53100": "the database's disk is full", "25006": "the database is read-only"}
_UNAVAILABLE = "the database is unavailable or busy"
_SEE_DOCS = "See /docs for each route and what it takes."


class Problem(msgspec.Struct):
    """The body of every error."""

    error: str
    message: str
    hint: str


class Refused(HTTPException):
    """A refusal that is made in Python, with its remedy."""

    def __init__(self, status: int, message: str, hint: str, retry_after: int | None = None):
        headers = {"Retry-After": str(retry_after)} if retry_after else None
        super().__init__(status_code=status, detail=message, headers=headers)
        self.hint = hint


def explain(error: Exception) -> tuple[int, Problem]:
    """The status and body for an exception. Our SQLSTATEs are WP and the status."""
    state = getattr(error, "sqlstate", None) or ""
    if isinstance(error, psycopg.Error) and state.startswith("WP"):
        status, message = int(state[2:]), error.diag.message_primary or ""
        hint = error.diag.message_hint or ""
    elif isinstance(error, psycopg.DataError | psycopg.errors.ProgramLimitExceeded):
        status, message, hint = 400, database.describe(error), _SEE_DOCS
    elif isinstance(error, psycopg.OperationalError | psycopg.errors.ReadOnlySqlTransaction):
        log.warning("the database failed a request: %s", database.describe(error))
        status, message, hint = 503, _OUTAGES.get(state, _UNAVAILABLE), "Try again shortly."
    elif isinstance(error, Refused):
        status, message, hint = error.status_code, error.detail, error.hint
    elif isinstance(error, WaypostError):
        status, message, hint = 400, error.message, error.hint
    elif isinstance(error, HTTPException) and error.status_code != 500:
        status, message, hint = error.status_code, _detail(error), _SEE_DOCS
    elif isinstance(error, SerializationException | UnicodeError | RecursionError):
        status, message, hint = 400, "the request is not readable UTF-8 JSON", _SEE_DOCS
    else:
        log.error("a request failed", exc_info=error)
        status, message, hint = 500, "an unexpected error", "The server's log has the cause."
    return status, Problem(_CODES.get(status, "error"), message, hint)


def _detail(error: HTTPException) -> str:
    if isinstance(error.extra, list):
        return "; ".join(f"{each.get('key')}: {each.get('message')}" for each in error.extra)
    return error.detail


def to_response(request: Request[Any, Any, Any], error: Exception) -> Response[Problem]:
    status, problem = explain(error)
    headers = dict(getattr(error, "headers", None) or {})
    if status == 401:
        # Some clients send their password only once they are asked for it.
        basic = 'Basic realm="Waypost", ' if takes_password(request) else ""
        headers["WWW-Authenticate"] = f"{basic}Bearer"
    if status in (429, 503):
        # A rate limit in SQL gives its seconds as the error's DETAIL.
        detail = error.diag.message_detail if isinstance(error, psycopg.Error) else None
        headers.setdefault("Retry-After", detail if detail and detail.isdigit() else "1")
    return Response(problem, status_code=status, headers=headers, media_type="application/json")
