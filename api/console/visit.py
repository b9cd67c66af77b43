"""One request of one operator, and the answers that a handler can give it."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, LiteralString
from urllib.parse import quote, unquote, urlencode

from litestar import Litestar, Response
from litestar.di import NamedDependency
from litestar.exceptions import NotFoundException
from litestar.params import SkipValidation
from psycopg.rows import DictRow

from waypost.api.console import access, navigation, security
from waypost.api.console.listing import Listing, download
from waypost.api.console.rendering import render
from waypost.api.store import Store

Answer = Response[Any]


@dataclass
class Visit:
    """`frame` has the brand and, once signed in, the operator and the tenants.

    Queries take named parameters, among which `tenant` is given. It comes from the address, so
    that two tabs can show two tenants, and a form acts on the one whose page it was on.
    `typed` is what was sent in a form, to show again if that is refused.
    """

    request: security.AnyRequest
    store: Store
    secret: str
    frame: DictRow
    typed: dict[str, str] | None = None

    @property
    def tenant(self) -> str:
        return str(self.frame.get("tenant") or "default")

    @property
    def is_limited(self) -> bool:
        return "installation" not in self.frame.get("reaches", ())

    def among(self, wanted: str) -> str | None:
        """The tenant to filter a list of all tenants by. A limited operator always gets one."""
        if wanted and self.is_limited and wanted not in self.frame["tenants"]:
            raise NotFoundException(f'there is no tenant "{wanted[:50]}"')
        return wanted or (self.tenant if self.is_limited else None)

    def may(self, path: str, method: str = "GET") -> bool:
        """Whether this mode has a page or a form, and the guard would admit the operator to it."""
        opt = _routes(self.request.app).get((path, method))
        if opt is None:
            return False
        role, reach = access.needs(opt, method)
        return (role != "admin" or self.is_admin) and reach in self.frame.get("reaches", ())

    def form(self, path: str) -> Any:
        """The `Form` at a path, or None if it is not for this operator."""
        return _routes(self.request.app)[path, "POST"]["form"] if self.may(path, "POST") else None

    @functools.cached_property
    def menu(self) -> navigation.Menu:
        # A hub has no meters of its own, so it offers the energy pages once a customer is chosen.
        has_meters = self.mode == "site" or self.tenant != "default"
        return navigation.menu(
            self.path, lambda path: self.may(path) and (has_meters or "/energy" not in path)
        )

    @property
    def mode(self) -> str:
        return str(self.request.app.state.mode)

    @property
    def is_admin(self) -> bool:
        return self.frame.get("role") == "admin"

    @property
    def csrf(self) -> str:
        return security.csrf_token(self.secret)

    @property
    def wants_csv(self) -> bool:
        return self.request.query_params.get("format") == "csv"

    def link(self, path: str = "", **query: object) -> str:
        """The address of a page, for the same tenant unless another is given."""
        query = {"tenant": self.tenant} | query
        if query["tenant"] == "default":
            del query["tenant"]
        text = urlencode({key: value for key, value in query.items() if value not in (None, "")})
        return f"{security.ROOT}{path}{'?' if text else ''}{text}"

    @property
    def path(self) -> str:
        return quote(self.request.scope["path"].removeprefix(security.ROOT).rstrip("/"))

    def here(self, **changes: object) -> str:
        """The address of this page, with some of its parameters changed."""
        kept = {key: value for key, value in self.request.query_params.items() if key != "path"}
        return self.link(self.path, **kept | changes)

    async def rows(self, query: LiteralString, /, **parameters: object) -> list[DictRow]:
        return await self.store.rows(query, {"tenant": self.tenant} | parameters)

    async def row(self, query: LiteralString, /, **parameters: object) -> DictRow:
        return await self.store.row(query, {"tenant": self.tenant} | parameters)

    async def value(self, query: LiteralString, /, **parameters: object) -> Any:
        return await self.store.value(query, {"tenant": self.tenant} | parameters)

    async def column(self, query: LiteralString, /, **parameters: object) -> list[Any]:
        return [value for row in await self.rows(query, **parameters) for value in row.values()]

    def listing(self, query: LiteralString, key: str, /, **parameters: object) -> Listing:
        after = self.request.query_params.get("after") or None
        return Listing(self.store, query, {"tenant": self.tenant} | parameters, key, after)

    async def list_page(self, template: str, listing: Listing, /, **context: object) -> Answer:
        """A page of the list, as `page`; with `format=csv`, all of it as a download."""
        if self.wants_csv:
            return await listing.download(template.replace("/", "-"))
        return self.page(template, page=await listing.page(), **context)

    def table_page(self, template: str, rows: list[DictRow], /, **context: object) -> Answer:
        """The same for a list that is short enough to show whole, as `rows`."""
        if self.wants_csv:
            return download(template.rpartition("/")[2], rows)
        return self.page(template, rows=rows, **context)

    def page(self, template: str, /, **context: object) -> Answer:
        polling = "x-waypost-poll" in self.request.headers
        notice = "" if polling else unquote(security.read_cookie(self.request, "notice"))
        return Response(
            render(template, visit=self, link=self.link, menu=self.menu, notice=notice, **context),
            status_code=200,
            media_type="text/html",
            headers=security.headers(self.frame["grafana_origin"]),
            cookies=[security.cookie(self.request, "notice", "", 0)] if notice else [],
        )

    def done(self, notice: str, address: str) -> Answer:
        """After a form: go to an address, and say there what happened."""
        answer = redirect(self.request, address)
        answer.set_cookie(security.cookie(self.request, "notice", quote(notice[:300], safe=""), 30))
        return answer


@functools.cache
def _routes(app: Litestar) -> dict[tuple[str, str], Mapping[str, Any]]:
    return {
        (path.removeprefix(security.ROOT), str(method)): handler.opt
        for path, handlers in app.route_handler_method_map.items()
        if path.startswith(security.ROOT)
        for method, handler in handlers.items()
    }


def redirect(request: security.AnyRequest, address: str) -> Answer:
    """The console's script sends forms itself, and follows the address itself."""
    status = 204 if "x-waypost-form" in request.headers else 303
    return Response(b"", status_code=status, headers=security.headers() | {"Location": address})


# How a handler asks for the visit: `visit: Visiting`.
Visiting = NamedDependency[SkipValidation[Visit]]
