"""The one pattern behind the console's forms.

A `Form` declares its fields and what to do with them. `routes` makes its handler, and a page shows
it by its path, with `ui.dialog` or `ui.panel`, to the operators who may send it.
"""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, LiteralString
from urllib.parse import parse_qsl, quote

from litestar import post
from litestar.datastructures import FormMultiDict
from litestar.handlers import HTTPRouteHandler
from psycopg import sql

from waypost.api.console import security
from waypost.api.console.fields import ZONE, Field
from waypost.api.console.visit import Answer, Visit, Visiting
from waypost.errors import WaypostError

MAX_FORM_BYTES = 64 << 10
MAX_FILE_BYTES = 32 << 20

Values = dict[str, Any]
Action = Callable[[Visit, Values], Awaitable[Any]]


@dataclass
class Shown:
    """What an action returns to have a template show its outcome, in place of a notice."""

    template: str
    context: Values


class _Blanks(dict[str, Any]):
    def __missing__(self, key: str) -> str:
        return ""


@dataclass(frozen=True)
class Form:
    """`label` is on the button that opens it, and `submit` on the one that sends it.

    After the action, the operator returns to the page that the form was on, or goes `to` another,
    and is told that it is `done`. These two, `title` and `text` may name any {field}, the {tenant}
    and the action's {result}. `preview` labels a second button, which sets the value "preview".
    """

    path: str
    label: str
    action: Action
    fields: Sequence[Field] = ()
    _: KW_ONLY
    title: str = ""
    text: str = ""
    submit: str = ""
    preview: str = ""
    style: str = ""
    done: str = "Saved."
    to: str = ""
    opt: Mapping[str, Any] = field(default_factory=dict)

    @property
    def takes_file(self) -> bool:
        return any(each.kind == "file" for each in self.fields)

    @property
    def controls(self) -> list[Field]:
        """The fields, with the time zone after the last one that takes a time."""
        controls = list(self.fields)
        if times := [n for n, f in enumerate(controls) if f.kind == "time" and not f.hidden]:
            controls.insert(times[-1] + 1, ZONE)
        return controls

    @staticmethod
    def worded(text: str, values: Mapping[str, Any]) -> str:
        return text.format_map(_Blanks(values))

    def read(self, posted: FormMultiDict, tenant: str) -> Values:
        values = {each.name: each.read(posted) for each in self.fields}
        for each in self.fields:
            wanted = values.get(each.confirms, tenant)
            if each.confirms and values.pop(each.name) != wanted:
                raise WaypostError("what you typed does not match", f"Type {wanted} to confirm.")
        return values | ({"preview": "preview" in posted} if self.preview else {})

    async def answer(self, visit: Visit) -> Answer:
        posted = await visit.request.form()
        visit.typed = {name: text for name, text in posted.items() if isinstance(text, str)}
        values = self.read(posted, visit.tenant)
        result = await self.action(visit, values)
        known = {"tenant": visit.tenant, **values, "result": result}
        address = self._destination(visit, known)
        if isinstance(result, Shown):
            return visit.page(result.template, back=address, **result.context)
        return visit.done(self.worded(self.done, known), address)

    def _destination(self, visit: Visit, known: Values) -> str:
        if self.to:
            quoted = {name: quote(str(value), safe="") for name, value in known.items()}
            path, _, query = self.worded(self.to, quoted).partition("?")
            return visit.link(path, **dict(parse_qsl(query)))
        back = (visit.typed or {}).get("back")
        return security.local_path(back) if back else visit.link(visit.menu.tab.path)


def routes(*forms: Form) -> list[HTTPRouteHandler]:
    def route(form: Form) -> HTTPRouteHandler:
        limit = MAX_FILE_BYTES if form.takes_file else MAX_FORM_BYTES

        @post(form.path, opt={"form": form, **form.opt}, request_max_body_size=limit)
        async def send(visit: Visiting) -> Answer:
            return await form.answer(visit)

        return send

    return [route(form) for form in forms]


def call(function: LiteralString, **fixed: object) -> Action:
    """Calls a SQL function with the tenant, these arguments and the fields, all by name."""

    async def action(visit: Visit, values: Values) -> Any:
        arguments = {**values, **fixed, "tenant": visit.tenant}
        named = sql.SQL(", ").join(
            sql.SQL("{} => {}").format(sql.Identifier(name), sql.Placeholder(name))
            for name in arguments
        )
        statement = sql.SQL("select {}({})").format(sql.SQL(function), named)
        return await visit.store.value(statement, arguments)

    return action


def query(statement: LiteralString) -> Action:
    """Runs a statement that names the fields, and the tenant if it wants, and gives one value."""

    async def action(visit: Visit, values: Values) -> Any:
        return await visit.value(statement, **values)

    return action


def revealing(issue: Action, title: str, advice: str) -> Action:
    """Shows the secret that an action returns, once. The words may name this server's {url}."""

    async def action(visit: Visit, values: Values) -> Shown:
        secret = await issue(visit, values)
        known = {"tenant": visit.tenant, **values, "url": str(visit.request.base_url).rstrip("/")}
        words = {"title": Form.worded(title, known), "advice": Form.worded(advice, known)}
        return Shown("secret", {"secret": secret, **words})

    return action
