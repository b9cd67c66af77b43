"""Runs services side by side until Ctrl-C or SIGTERM."""

import asyncio
import signal
import socket
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from waypost.errors import WaypostError
from waypost.postgres.embedded import EmbeddedPostgres


@dataclass(frozen=True)
class Runtime:
    """What a service needs to know of the process that it runs in."""

    database_url: str
    mode: str = "site"
    host: str = "127.0.0.1"
    port: int = 8000
    mqtt_url: str = ""
    mqtt_client_id: str = ""
    embedded: EmbeddedPostgres | None = None

    @property
    def http_url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"http://{host}:{self.port}"


# A service calls this once it serves, with (label, text) lines for the start-up message.
Ready = Callable[[dict[str, str]], None]
# A service runs until it is cancelled. One with nothing to do in this runtime just returns.
Service = Callable[[Runtime, Ready], Coroutine[Any, Any, None]]


def listen_on(host: str, port: int, flag: str) -> socket.socket:
    """A listening socket, or an error that names the flag which picks another port."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=1024)
    except OSError as error:
        reason = (error.strerror or str(error)).partition(" (")[0].lower()
        raise WaypostError(
            f"cannot listen on {host} port {port}: {reason}",
            f"Stop what is using it, or choose another with {flag}.",
        ) from error
    # Accepted sockets inherit this. Without it, each answer on a kept connection waits 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


async def supervise(runtime: Runtime, services: Sequence[Service], ready: Ready) -> None:
    """Start each service when the one before is ready; stop them in reverse when one fails."""
    lines: dict[str, str] = {}
    tasks: list[asyncio.Task[None]] = []
    try:
        for service in services:
            tasks.append(await _start(service, runtime, lines))
        ready(lines)
        await asyncio.gather(*map(asyncio.shield, tasks))
    finally:
        for task in reversed(tasks):
            await _stop(task)


async def _start(service: Service, runtime: Runtime, lines: dict[str, str]) -> asyncio.Task[None]:
    started = asyncio.Event()

    def ready(said: dict[str, str]) -> None:
        lines.update(said)
        started.set()

    task = asyncio.create_task(service(runtime, ready))
    task.add_done_callback(lambda _: started.set())
    try:
        await started.wait()
    except asyncio.CancelledError:
        await _stop(task)
        raise
    if task.done():
        task.result()
    return task


async def _stop(task: asyncio.Task[None]) -> None:
    # Again and again: a library may swallow a cancellation that meets one of its own errors.
    while not task.done():
        task.cancel()
        await asyncio.wait([task], timeout=6)


def run(runtime: Runtime, services: Sequence[Service], ready: Ready) -> None:
    async def main() -> None:
        task = asyncio.create_task(supervise(runtime, services, ready))

        def stop() -> None:
            if not task.cancelling():
                task.cancel()

        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop)
        with suppress(asyncio.CancelledError):
            await task

    asyncio.run(main())
