"""Liveness and readiness, open to anyone."""

import msgspec
from litestar import Router, get

from waypost.api.store import Db


class Health(msgspec.Struct):
    status: str


@get(["/health", "/health/ready"])
async def ready(store: Db) -> Health:
    """200 while the database answers, and 503 while it does not."""
    await store.rows("select from core.describe_installation()")
    return Health("ok")


@get("/health/live")
async def live() -> Health:
    """200 while this process serves, whatever the state of the database."""
    return Health("ok")


router = Router("/", route_handlers=[ready, live], opt={"scope": None}, tags=["Health"])
