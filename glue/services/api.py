"""Serves the HTTP API and the console."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import uvicorn
from litestar import Litestar

from waypost.api.app import create_app
from waypost.runtime import Ready, Runtime, listen_on


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Leave signals to the runtime, which stops all services in order."""
        yield


def configure(app: Litestar, **more: Any) -> uvicorn.Config:
    # Java and curl offer HTTP/2 with each request. To go on in HTTP/1.1 is no cause for a warning.
    logging.getLogger("uvicorn.error").addFilter(_not_about_upgrades)
    return uvicorn.Config(
        app,
        # The other parser, httptools, drops the body of a request that makes such an offer.
        http="h11",
        log_config=None,
        access_log=False,
        server_header=False,
        ws="none",
        lifespan="on",
        # Longer than a proxy keeps an idle connection, which it might else use just as we close it.
        timeout_keep_alive=130,
        timeout_graceful_shutdown=5,
        **more,
    )


def _not_about_upgrades(record: logging.LogRecord) -> bool:
    return not str(record.msg).startswith(("Unsupported upgrade", "No supported WebSocket"))


async def run(runtime: Runtime, ready: Ready) -> None:
    with listen_on(runtime.host, runtime.port, "--port") as listener:
        server = _Server(configure(create_app(runtime.database_url, runtime.mode)))
        serving = asyncio.create_task(server.serve([listener]))
        try:
            while not (server.started or serving.done()):
                await asyncio.sleep(0.01)
            ready({"Console": runtime.http_url, "API docs": f"{runtime.http_url}/docs"})
            await asyncio.shield(serving)
        finally:
            server.should_exit = True
            await serving
