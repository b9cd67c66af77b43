"""Operators' accounts."""

import msgspec
from litestar import Router, get, post
from litestar.params import URLEncodedBody

from waypost.api.console import passwords
from waypost.api.console.visit import Answer, Visit, Visiting
from waypost.sign_in import link_to


class PasswordChange(msgspec.Struct):
    password: str
    current: str = ""


class Operator(msgspec.Struct):
    name: str
    role: str = ""


@get("/account")
async def account(visit: Visiting) -> Answer:
    query = "select console._needs_current_password(%(session)s)"
    return visit.page("settings/account", ask=await visit.value(query, session=visit.secret))


@post("/account", opt={"role": "viewer"})
async def change_password(visit: Visiting, data: URLEncodedBody[PasswordChange]) -> Answer:
    name = visit.frame["name"]
    if await visit.value("select console._needs_current_password(%(s)s)", s=visit.secret):
        proof = await passwords.open_session(visit, name, data.current)
        await visit.rows("select console._sign_out(%(proof)s)", proof=proof)
    await visit.rows(
        "select console.set_password(%(name)s, %(hash)s, %(session)s)",
        name=name,
        hash=await passwords.hashed(data.password),
        session=visit.secret,
    )
    notice = "Your password is set, and your other sessions have ended."
    return visit.done(notice, visit.link("/settings/account"))


@get("/operators", opt={"role": "admin"})
async def operators(visit: Visiting) -> Answer:
    rows = await visit.rows("select * from console.list_operators()")
    return visit.page("settings/operators", operators=rows)


async def _show_link(visit: Visit, name: str) -> Answer:
    secret = await visit.value("select console.issue_link(%(name)s)", name=name)
    return visit.page(
        "secret",
        title=f"Sign-in link for {name}",
        secret=link_to(str(visit.request.base_url), secret),
        advice="It signs them in once, within 24 hours. They can then choose a password.",
        back=visit.link("/settings/operators"),
    )


@post("/operators")
async def add(visit: Visiting, data: URLEncodedBody[Operator]) -> Answer:
    await visit.rows(
        "select console.add_operator(%(name)s, %(role)s)", name=data.name, role=data.role
    )
    return await _show_link(visit, data.name)


@post("/operators/link")
async def issue_link(visit: Visiting, data: URLEncodedBody[Operator]) -> Answer:
    return await _show_link(visit, data.name)


@post("/operators/role")
async def set_role(visit: Visiting, data: URLEncodedBody[Operator]) -> Answer:
    query = "select console.set_operator_role(%(name)s, %(role)s)"
    await visit.rows(query, name=data.name, role=data.role)
    path = "/settings/account" if data.name == visit.frame["name"] else "/settings/operators"
    return visit.done(f"{data.name} now has the role {data.role}.", visit.link(path))


@post("/operators/remove")
async def remove(visit: Visiting, data: URLEncodedBody[Operator]) -> Answer:
    await visit.rows("select console.remove_operator(%(name)s)", name=data.name)
    return visit.done(f"Removed {data.name}.", visit.link("/settings/operators"))


router = Router(
    "/settings",
    route_handlers=[account, change_password, operators, add, issue_link, set_role, remove],
)
