"""The application factory."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

from litestar import Litestar, Request, Response, Router
from litestar.datastructures import ResponseHeader, State
from litestar.di import Provide

from waypost.api import access, console, errors, openapi, origins
from waypost.api.body import MAX_BODY_BYTES, WholeRequest
from waypost.api.store import Store
from waypost.discovery import modules_in


def _answer_failure(request: Request[Any, Any, Any], error: Exception) -> Response[Any]:
    """By path and not by router, since an unknown address belongs to no router."""
    if console.owns(request.scope["path"]):
        return console.failure_page(request, error)
    return errors.to_response(request, error)


def create_app(database_url: str, mode: str = "site") -> Litestar:
    """Each module of `routes` gives a `router`, and `MODES` unless it serves both."""
    store = Store(database_url)

    @asynccontextmanager
    async def connected(app: Litestar) -> AsyncIterator[None]:
        # A route that opens something for the app's lifetime leaves its closing to `exits`.
        async with store.pool, AsyncExitStack() as app.state.exits:
            yield

    async def provide_store() -> Store:
        return store

    routes = Router(
        "/",
        route_handlers=[
            module.router
            for module in modules_in("waypost.api.routes")
            if mode in getattr(module, "MODES", [mode])
        ],
        guards=[access.check_scope],
        dependencies={"tenant": Provide(access.provide_tenant)},
    )
    return Litestar(
        [routes, console.router(mode)],
        cors_config=origins.cors_config(),
        dependencies={"store": Provide(provide_store)},
        exception_handlers={Exception: _answer_failure, 500: _answer_failure},
        lifespan=[connected],
        logging_config=None,
        on_startup=[openapi.describe_access_and_errors],
        openapi_config=openapi.config(),
        request_class=WholeRequest,
        request_max_body_size=MAX_BODY_BYTES,
        response_headers=[ResponseHeader(name="X-Content-Type-Options", value="nosniff")],
        state=State({"store": store, "mode": mode}),
    )
