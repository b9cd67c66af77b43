"""One request of one operator, and the answers that a handler can give it."""

from dataclasses import dataclass
from typing import Any, LiteralString
from urllib.parse import quote, unquote, urlencode

from litestar import Response
from litestar.di import NamedDependency
from litestar.params import SkipValidation
from psycopg.rows import DictRow

from waypost.api.console import navigation, security
from waypost.api.console.listing import Listing
from waypost.api.console.rendering import render
from waypost.api.store import Store

Answer = Response[Any]


@dataclass
class Visit:
    """`frame` has the brand and, once signed in, the operator and the tenants.

    Queries take named parameters, among which `tenant` is given. It comes from the address, so
    that two tabs can show two tenants, and a form acts on the one whose page it was on.
    """

    request: security.AnyRequest
    store: Store
    secret: str
    frame: DictRow

    @property
    def tenant(self) -> str:
        return str(self.request.query_params.get("tenant") or "default")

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

    def listing(self, query: LiteralString, key: str, /, **parameters: object) -> Listing:
        after = self.request.query_params.get("after") or None
        return Listing(self.store, query, {"tenant": self.tenant} | parameters, key, after)

    async def list_page(self, template: str, listing: Listing, /, **context: object) -> Answer:
        """A page of the list, as `page`; with `format=csv`, all of it as a download."""
        if self.wants_csv:
            return await listing.download(template.replace("/", "-"))
        return self.page(template, page=await listing.page(), **context)

    def page(self, template: str, /, **context: object) -> Answer:
        polling = "x-waypost-poll" in self.request.headers
        notice = "" if polling else unquote(security.read_cookie(self.request, "notice"))
        menu = navigation.menu(self.mode, self.path, self.is_admin)
        return Response(
            render(template, visit=self, link=self.link, menu=menu, notice=notice, **context),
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


def redirect(request: security.AnyRequest, address: str) -> Answer:
    """The console's script sends forms itself, and follows the address itself."""
    status = 204 if "x-waypost-form" in request.headers else 303
    return Response(b"", status_code=status, headers=security.headers() | {"Location": address})


# How a handler asks for the visit: `visit: Visiting`.
Visiting = NamedDependency[SkipValidation[Visit]]
