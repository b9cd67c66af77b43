"""Admits a request to a page or a form, or refuses it."""

import secrets
from typing import Any

from litestar import Request
from litestar.connection import ASGIConnection
from litestar.handlers import BaseRouteHandler

from waypost.api.console import access, security
from waypost.api.console.visit import Visit
from waypost.api.store import Store, acting

_SIGNED_IN = "select * from console._authenticate(%s, %s, %s, %s), console.get_appearance()"


async def admit(connection: ASGIConnection[Any, Any, Any, Any], handler: BaseRouteHandler) -> None:
    request: security.AnyRequest = Request(connection.scope, connection.receive, connection.send)
    store: Store = request.app.state.store
    acting.set(None)
    role, reach = access.needs(handler.opt, request.method)
    if role:
        secret = security.read_cookie(request, "session")
        tenant = request.path_params.get("tenant") or request.query_params.get("tenant") or None
        frame = await store.row(_SIGNED_IN, [secret, role, reach, tenant])
    else:
        secret = security.read_cookie(request, "visitor") or secrets.token_hex(32)
        frame = await store.row("select * from console.get_appearance()")
    visit = request.state.visit = Visit(request, store, secret, frame)
    if visit.is_limited:
        # Grafana has its own accounts, and its dashboards show every customer.
        frame.update(grafana_url=None, grafana_origin=None)
    if request.method == "POST":
        await security.check_csrf(request, secret)
        acting.set(frame.get("name"))


async def provide_visit(request: security.AnyRequest) -> Visit:
    visit: Visit = request.state.visit
    return visit
