"""The operators' web console: pages rendered from the same functions that the API calls."""

from pathlib import Path

from litestar import Router, get
from litestar.di import Provide
from litestar.response import Redirect
from litestar.static_files import create_static_files_router

from waypost.api.console import guard
from waypost.api.console.failures import failure_page
from waypost.api.console.forms import MAX_FORM_BYTES
from waypost.api.console.security import ROOT
from waypost.discovery import modules_in

__all__ = ["failure_page", "owns", "router"]


def owns(path: str) -> bool:
    return path == ROOT or path.startswith(f"{ROOT}/")


@get("/")
async def _to_console() -> Redirect:
    return Redirect(ROOT)


def router(mode: str) -> Router:
    """Each module of `pages` gives a `router`, and `MODES` unless it serves both."""
    pages = Router(
        ROOT,
        route_handlers=[
            module.router
            for module in modules_in("waypost.api.console.pages")
            if mode in getattr(module, "MODES", [mode])
        ],
        guards=[guard.admit],
        dependencies={"visit": Provide(guard.provide_visit)},
        request_max_body_size=MAX_FORM_BYTES,
    )
    assets = create_static_files_router(f"{ROOT}/static", [Path(__file__).with_name("static")])
    return Router("/", route_handlers=[_to_console, pages, assets], include_in_schema=False)
