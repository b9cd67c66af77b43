"""Serves the HTTP API and the console."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn

from waypost.api.app import create_app
from waypost.runtime import Ready, Runtime, listen_on


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Leave signals to the runtime, which stops all parts in order."""
        yield


async def run(runtime: Runtime, ready: Ready) -> None:
    with listen_on(runtime.host, runtime.port, "--port") as listener:
        app = create_app(runtime.database_url, runtime.mode)
        server = _Server(
            uvicorn.Config(
                app,
                log_config=None,
                access_log=False,
                server_header=False,
                ws="none",
                lifespan="on",
                timeout_graceful_shutdown=5,
            )
        )
        serving = asyncio.create_task(server.serve([listener]))
        try:
            while not (server.started or serving.done()):
                await asyncio.sleep(0.01)
            ready({"Console": runtime.http_url, "API docs": f"{runtime.http_url}/docs"})
            await asyncio.shield(serving)
        finally:
            server.should_exit = True
            await serving
