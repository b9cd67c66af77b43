"""Liveness and readiness, open to anyone."""

import msgspec
from litestar import Router, get, head

from waypost.api.errors import Refused
from waypost.api.store import Db, Store

_READY = ["/health", "/health/ready"]


class Health(msgspec.Struct):
    status: str


async def _require_storage(store: Store) -> None:
    for found in await store.rows("select * from core._storage_problems()"):
        raise Refused(503, found["problem"], found["remedy"])


@get(_READY)
async def ready(store: Db) -> Health:
    """200 while the database can store what it is sent, and otherwise 503 with the cause."""
    await _require_storage(store)
    return Health("ok")


@head(_READY, include_in_schema=False)
async def ready_head(store: Db) -> None:
    await _require_storage(store)


@get("/health/live")
async def live() -> Health:
    """200 while this process serves, whatever the state of the database."""
    return Health("ok")


@head("/health/live", include_in_schema=False)
async def live_head() -> None:
    """Load balancers and uptime monitors often ask with HEAD."""


router = Router(
    "/", route_handlers=[ready, ready_head, live, live_head], opt={"scope": None}, tags=["Health"]
)
