"""Signing in and out, by password or by link."""

import msgspec
from litestar import Response, Router, get, post
from litestar.params import FromQuery, URLEncodedBody

from waypost.api.console import access, passwords, security
from waypost.api.console.visit import Answer, Visit, Visiting, redirect

_SESSION_SECONDS = 30 * 24 * 3600


class Credentials(msgspec.Struct):
    name: str
    password: str
    next: str = ""
    token: str = ""


async def _enter(visit: Visit, session: str, address: str = security.ROOT) -> Answer:
    previous = security.read_cookie(visit.request, "session")
    await visit.rows("select console._sign_out(%(previous)s)", previous=previous)
    answer = redirect(visit.request, address)
    answer.set_cookie(security.cookie(visit.request, "session", session, _SESSION_SECONDS))
    return answer


def _form(visit: Visit, template: str, **context: object) -> Answer:
    answer = visit.page(template, **context)
    answer.set_cookie(security.cookie(visit.request, "visitor", visit.secret, _SESSION_SECONDS))
    return answer


@get("/sign-in")
async def show_form(visit: Visiting, next: FromQuery[str] = "") -> Answer:
    anyone = await visit.value("select exists (select from console.list_operators())")
    return _form(visit, "sign_in", next=next, anyone=anyone)


@post("/sign-in")
async def with_password(visit: Visiting, data: URLEncodedBody[Credentials]) -> Answer:
    session = await passwords.open_session(visit, data.name, data.password)
    return await _enter(visit, session, security.local_path(data.next))


@get("/enter")
async def with_link(visit: Visiting, token: FromQuery[str] = "") -> Answer:
    session = await visit.value("select console._use_link(%(token)s)", token=token)
    return await _enter(visit, session) if session else _form(visit, "first_operator", token=token)


@post("/enter")
async def add_first_operator(visit: Visiting, data: URLEncodedBody[Credentials]) -> Answer:
    # A stranger without the link is refused before a hash is paid for.
    await visit.rows("select console._use_link(%(token)s)", token=data.token)
    session = await visit.value(
        "select console._add_first_operator(%(token)s, %(name)s, %(hash)s)",
        token=data.token,
        name=data.name,
        hash=await passwords.hashed(data.password),
    )
    return await _enter(visit, session)


@post("/sign-out", opt=access.OWN_ACCOUNT)
async def sign_out(visit: Visiting) -> Answer:
    await visit.rows("select console._sign_out(%(session)s)", session=visit.secret)
    answer = redirect(visit.request, f"{security.ROOT}/sign-in")
    answer.set_cookie(security.cookie(visit.request, "session", "", 0))
    return answer


@get("/brand.css")
async def brand(visit: Visiting) -> Answer:
    """The one style that is data. It is a sheet, since the policy allows none inline."""
    sheet = f":root {{ --brand: {visit.frame['brand_colour']}; }}\n"
    return Response(sheet, media_type="text/css", headers={"Cache-Control": "no-cache"})


router = Router(
    "/",
    route_handlers=[show_form, with_password, with_link, add_first_operator, sign_out, brand],
    opt=access.OPEN,
)
