"""The change feed, and its webhooks."""

from datetime import datetime
from typing import Annotated, Any, Literal

import msgspec
from litestar import Router, delete, get, patch, post, put
from litestar.params import FromPath, JSONBody, QueryParameter

from waypost.api.access import Tenant
from waypost.api.shapes import Limit
from waypost.api.store import Db

Entity = Literal["movement", "load", "trip", "alert"]
ADMIN = {"scope": "admin"}


class Change(msgspec.Struct):
    """`data` is the view's row for a put, and the fields of its key for a withdrawal."""

    cursor: str
    position: int
    committed_at: datetime | None
    entity: Entity
    op: Literal["put", "withdraw"]
    key: str
    data: dict[str, Any]


class Changes(msgspec.Struct):
    """Pass `cursor` as `after`: at once if there is `more`, and otherwise after a pause."""

    changes: list[Change]
    cursor: str
    more: bool


class Latest(msgspec.Struct):
    cursor: str


class Destination(msgspec.Struct, forbid_unknown_fields=True):
    url: str


class NewWebhook(Destination):
    """`with_state` first sends every row that there is."""

    name: str
    entities: list[Entity] | None = None
    with_state: bool = False


class Secret(msgspec.Struct):
    """It is shown only once."""

    secret: str


class Retried(msgspec.Struct):
    requests: int


class Webhook(msgspec.Struct):
    name: str
    origin: str
    entities: list[Entity]
    backlog: int
    last_delivered_at: datetime | None
    last_error: str | None
    created_at: datetime


@get("/")
async def read_feed(
    store: Db,
    tenant: Tenant,
    after: Annotated[str | None, QueryParameter(description="The last `cursor`.")] = None,
    entity: Annotated[list[Entity] | None, QueryParameter(description="Only these.")] = None,
    limit: Limit = 100,
) -> Changes:
    """Changes in commit order. Without `after`, it begins with every row that there is.

    The answer is 409 while the feed is off, and 410 for a cursor that has expired.
    """
    query = "select * from feed.read_page(%s, %s, %s, %s)"
    return msgspec.convert(await store.row(query, [tenant, after, limit, entity]), Changes)


@get("/cursor")
async def get_feed_cursor(store: Db, tenant: Tenant) -> Latest:
    """The cursor of the latest change, for a consumer that wants only what follows."""
    return Latest(await store.value("select feed.cursor(%s)", [tenant]))


@put("/", opt=ADMIN)
async def start_feed(store: Db, tenant: Tenant) -> Latest:
    """Turn the feed on, unless it is on."""
    return Latest(await store.value("select feed.start(%s)", [tenant]))


@delete("/", opt=ADMIN)
async def stop_feed(store: Db, tenant: Tenant) -> None:
    """Turn the feed off and delete its changes. Every cursor expires."""
    await store.rows("select feed.stop(%s)", [tenant])


@get("/webhooks")
async def list_webhooks(store: Db, tenant: Tenant) -> list[Webhook]:
    """The tenant's webhooks, without their secrets or paths."""
    query = "select * from feed.webhooks where tenant = %s order by name"
    return msgspec.convert(await store.rows(query, [tenant]), list[Webhook])


@post("/webhooks", opt=ADMIN)
async def add_webhook(store: Db, tenant: Tenant, data: JSONBody[NewWebhook]) -> Secret:
    """Send the feed to a URL, signed by the Standard Webhooks scheme.

    A private address is reached only if the installation's owner has allowed it.
    """
    query = "select feed.add_webhook(%(tenant)s, %(name)s, %(url)s, %(entities)s, %(with_state)s)"
    return Secret(await store.value(query, msgspec.structs.asdict(data) | {"tenant": tenant}))


@patch("/webhooks/{webhook:str}", status_code=204, opt=ADMIN)
async def move_webhook(
    store: Db, tenant: Tenant, webhook: FromPath[str], data: JSONBody[Destination]
) -> None:
    """Give a webhook another URL. It keeps its secret and its place in the feed."""
    await store.rows("select feed.move_webhook(%s, %s, %s)", [tenant, webhook, data.url])


@post("/webhooks/{webhook:str}/secret", opt=ADMIN)
async def rotate_webhook_secret(store: Db, tenant: Tenant, webhook: FromPath[str]) -> Secret:
    """Make a new secret. For a day, requests are signed with the previous one as well."""
    return Secret(await store.value("select feed.rotate_secret(%s, %s)", [tenant, webhook]))


@post("/webhooks/{webhook:str}/retry", status_code=200, opt=ADMIN)
async def retry_webhook(store: Db, tenant: Tenant, webhook: FromPath[str]) -> Retried:
    """Send a webhook's failed requests again, those that were given up on too."""
    return Retried(await store.value("select feed.retry_webhook(%s, %s)", [tenant, webhook]))


@delete("/webhooks/{webhook:str}", opt=ADMIN)
async def remove_webhook(store: Db, tenant: Tenant, webhook: FromPath[str]) -> None:
    """Remove a webhook, with all that waits for it."""
    await store.rows("select feed.remove_webhook(%s, %s)", [tenant, webhook])


router = Router(
    "/api/feed",
    route_handlers=[
        read_feed,
        get_feed_cursor,
        start_feed,
        stop_feed,
        list_webhooks,
        add_webhook,
        move_webhook,
        rotate_webhook_secret,
        retry_webhook,
        remove_webhook,
    ],
    opt={"scope": "read"},
    tags=["Change feed"],
)
