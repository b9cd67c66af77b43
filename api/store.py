"""The pool of connections behind every request."""

from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from contextvars import ContextVar
from datetime import datetime
from typing import Any, LiteralString

import msgspec
import psycopg
from litestar.di import NamedDependency
from psycopg.rows import DictRow
from psycopg.sql import Composed
from psycopg_pool import AsyncConnectionPool

from waypost.errors import WaypostError
from waypost.postgres import database

Query = LiteralString | Composed
Parameters = Sequence[Any] | Mapping[str, Any] | None

# Who the audit trail names for the changes of this request. Each guard sets it, or clears it.
acting: ContextVar[str | None] = ContextVar("acting", default=None)


class Store:
    """Runs one statement, in a transaction of its own, and returns its rows."""

    def __init__(self, url: str) -> None:
        self.pool: AsyncConnectionPool[database.AsyncConnection] = AsyncConnectionPool(
            url,
            kwargs=database.connection_options(url, "serve", database.AsyncCursor),
            configure=database.settle,
            min_size=2,
            max_size=10,
            timeout=5,
            # Give up soon, so that the next request starts afresh and not after a long backoff.
            reconnect_timeout=3,
            open=False,
        )

    async def rows(self, query: Query, parameters: Parameters = None) -> list[DictRow]:
        _refuse_local_times(parameters)
        connection = await self._live_connection()
        try:
            async with _as_actor(connection):
                return await (await connection.execute(query, parameters)).fetchall()
        except psycopg.OperationalError:
            # After a restart of the server all are dead: find that out once, not once each.
            if connection.broken:
                await self.pool.check()
            raise
        finally:
            await self.pool.putconn(connection)

    async def _live_connection(self) -> database.AsyncConnection:
        """A connection that the server has not closed, which is known without a round trip."""
        connection = await self.pool.getconn()
        try:
            # The first read takes the server's farewell, and the second meets the end.
            connection.pgconn.consume_input()
            connection.pgconn.consume_input()
        except psycopg.OperationalError:
            await self.pool.putconn(connection)
            await self.pool.check()
            return await self.pool.getconn()
        return connection

    async def row(self, query: Query, parameters: Parameters = None) -> DictRow:
        (row,) = await self.rows(query, parameters)
        return row

    async def value(self, query: Query, parameters: Parameters = None) -> Any:
        (value,) = (await self.row(query, parameters)).values()
        return value

    async def call(self, function: str, body: msgspec.Struct | None = None, /, **more: Any) -> Any:
        """A function's value. The body's fields, and any more, are its arguments by their names."""
        arguments = (msgspec.structs.asdict(body) if body else {}) | more
        return await self.value(database.call_of(function, arguments), arguments)


# How a handler asks for the store: `store: Db`.
Db = NamedDependency[Store]


@asynccontextmanager
async def _as_actor(connection: database.AsyncConnection) -> AsyncIterator[None]:
    if actor := acting.get():
        async with connection.transaction():
            await connection.execute("select set_config('waypost.actor', %s, true)", [actor])
            yield
    else:
        yield


def _refuse_local_times(parameters: Parameters) -> None:
    """The server would read a time without an offset in its own zone."""
    for value in parameters.values() if isinstance(parameters, Mapping) else parameters or ():
        if isinstance(value, datetime) and value.tzinfo is None:
            raise WaypostError(
                f"the time {value.isoformat()} has no offset", "End it with Z, or one like +01:00."
            )
