"""Who may see a page, or send a form."""

import secrets
from typing import Any

from litestar import Request
from litestar.connection import ASGIConnection
from litestar.exceptions import NotFoundException
from litestar.handlers import BaseRouteHandler

from waypost.api.console import security
from waypost.api.console.visit import Visit
from waypost.api.store import Store

_SIGNED_IN = """
    select o.*, a.*, array(select tenant from core.tenants order by lower(tenant)) as tenants
    from console._authenticate(%s, %s) o, console.get_appearance() a
"""


async def admit(connection: ASGIConnection[Any, Any, Any, Any], handler: BaseRouteHandler) -> None:
    """Guards every page. Reading needs a viewer and posting an admin, unless the handler has
    `opt={"role": ...}`. None there means that nobody need be signed in.
    """
    request: security.AnyRequest = Request(connection.scope, connection.receive, connection.send)
    store: Store = request.app.state.store
    posting = request.method == "POST"
    if role := handler.opt.get("role", "admin" if posting else "viewer"):
        secret = security.read_cookie(request, "session")
        frame = await store.row(_SIGNED_IN, [secret, role])
    else:
        secret = security.read_cookie(request, "visitor") or secrets.token_hex(32)
        frame = await store.row("select * from console.get_appearance()")
    visit = Visit(request, store, secret, frame)
    if role and visit.tenant not in frame["tenants"]:
        raise NotFoundException(f'there is no tenant "{visit.tenant[:50]}"')
    request.state.visit = visit
    if posting:
        await security.check_csrf(request, secret)


async def provide_visit(request: security.AnyRequest) -> Visit:
    visit: Visit = request.state.visit
    return visit
