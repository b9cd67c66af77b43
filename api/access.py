"""Who is asking. A route names the scope that it needs, and is handed the token's tenant."""

import base64
from contextlib import suppress
from typing import Any

from litestar import Request
from litestar.connection import ASGIConnection
from litestar.di import NamedDependency
from litestar.handlers import BaseRouteHandler

from waypost.api.store import Store, acting

Connection = ASGIConnection[Any, Any, Any, Any]
Tenant = NamedDependency[str]


def takes_password(connection: Connection) -> bool:
    """Ingest routes take the token as a Basic password too, since many devices offer no more."""
    handler = connection.scope.get("route_handler")
    return handler is not None and handler.opt.get("scope") == "ingest"


def bearer_token(connection: Connection) -> str:
    scheme, _, token = connection.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "basic" and takes_password(connection):
        with suppress(ValueError):
            password = base64.b64decode(token).rpartition(b":")[2].decode("ascii").strip()
            return password if password.isprintable() else ""
    return token.strip() if scheme.lower() == "bearer" else ""


async def check_scope(connection: Connection, handler: BaseRouteHandler) -> None:
    """Guards every JSON route, before its body is read.

    A route declares `opt={"scope": ...}`. None is for one that is open, or whose own SQL call
    checks the token (it then names the scope as `checks_scope`). Leaving it out is an error, so
    that no route is open by oversight.
    """
    store: Store = connection.app.state.store
    token = bearer_token(connection)
    acting.set(None)
    if scope := handler.opt["scope"]:
        query = "select core.authenticate(%s, %s)"
        connection.state.tenant = await store.value(query, [token, scope])
    if "admin" in (scope, handler.opt.get("checks_scope")):
        acting.set(await store.value("select core._name_token(%s)", [token]))


async def provide_tenant(request: Request[Any, Any, Any]) -> str:
    return str(request.state.tenant)
