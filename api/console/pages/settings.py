"""Tokens, the brand, Grafana's address, and the configuration in force."""

import os

import msgspec
from litestar import Router, get, post
from litestar.params import URLEncodedBody

from waypost.api.console import snapshot
from waypost.api.console.visit import Answer, Visiting
from waypost.postgres import database


class NewToken(msgspec.Struct):
    scope: str
    name: str


class Token(msgspec.Struct):
    token_id: int


class Brand(msgspec.Struct):
    name: str
    colour: str


class Grafana(msgspec.Struct):
    url: str


@get("/tokens")
async def tokens(visit: Visiting) -> Answer:
    rows = await visit.rows(
        "select * from core.list_tokens(%(tenant)s) order by revoked_at is not null, token_id desc"
    )
    return visit.page("settings/tokens", tokens=rows)


@post("/tokens")
async def issue_token(visit: Visiting, data: URLEncodedBody[NewToken]) -> Answer:
    query = "select core.issue_token(%(tenant)s, %(scope)s, %(name)s)"
    return visit.page(
        "secret",
        title=f"Token for {data.name}",
        secret=await visit.value(query, scope=data.scope, name=data.name),
        advice='Send it as "Authorization: Bearer TOKEN".',
        back=visit.link("/settings/tokens"),
    )


@post("/tokens/revoke")
async def revoke_token(visit: Visiting, data: URLEncodedBody[Token]) -> Answer:
    await visit.rows("select core.revoke_token(%(tenant)s, %(id)s::bigint)", id=data.token_id)
    return visit.done("The token is revoked.", visit.link("/settings/tokens"))


@get("/appearance")
async def appearance(visit: Visiting) -> Answer:
    return visit.page("settings/appearance")


@post("/appearance/brand")
async def set_brand(visit: Visiting, data: URLEncodedBody[Brand]) -> Answer:
    query = "select console.set_brand(%(name)s, %(colour)s)"
    await visit.rows(query, name=data.name, colour=data.colour)
    return visit.done("The brand is saved.", visit.link("/settings/appearance"))


@post("/appearance/grafana")
async def set_grafana(visit: Visiting, data: URLEncodedBody[Grafana]) -> Answer:
    await visit.rows("select console.set_grafana_url(%(url)s)", url=data.url)
    return visit.done("Grafana's address is saved.", visit.link("/settings/appearance"))


@get("/configuration")
async def configuration(visit: Visiting) -> Answer:
    return visit.page(
        "settings/configuration",
        installation=await visit.row(
            "select *, current_setting('server_version') as server"
            " from core.describe_installation()"
        ),
        database=database.printable(str(visit.store.pool.conninfo)),
        environment=snapshot.environment(os.environ),
        settings=await visit.rows(
            "select * from core.settings where tenant = %(tenant)s order by key"
        ),
    )


router = Router(
    "/settings",
    route_handlers=[
        tokens,
        issue_token,
        revoke_token,
        appearance,
        set_brand,
        set_grafana,
        configuration,
    ],
    opt={"role": "admin"},
)
