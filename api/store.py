"""The pool of connections behind every request."""

from collections.abc import Mapping, Sequence
from typing import Any, LiteralString

import psycopg
from psycopg.rows import DictRow
from psycopg.sql import Composed
from psycopg_pool import AsyncConnectionPool

from waypost import database

Query = LiteralString | Composed
Parameters = Sequence[Any] | Mapping[str, Any] | None


class Store:
    """Runs one statement, in a transaction of its own, and returns its rows."""

    def __init__(self, url: str) -> None:
        self.pool: AsyncConnectionPool[database.AsyncConnection] = AsyncConnectionPool(
            url,
            kwargs=database.connection_options(url, "serve"),
            min_size=2,
            max_size=10,
            timeout=5,
            # Give up soon, so that the next request starts afresh and not after a long backoff.
            reconnect_timeout=3,
            open=False,
        )

    async def rows(self, query: Query, parameters: Parameters = None) -> list[DictRow]:
        connection = await self.pool.getconn()
        try:
            return await (await connection.execute(query, parameters)).fetchall()
        except psycopg.OperationalError:
            # After a restart of the server all are dead: find that out once, not once each.
            if connection.broken:
                await self.pool.check()
            raise
        finally:
            await self.pool.putconn(connection)

    async def row(self, query: Query, parameters: Parameters = None) -> DictRow:
        (row,) = await self.rows(query, parameters)
        return row

    async def value(self, query: Query, parameters: Parameters = None) -> Any:
        (value,) = (await self.row(query, parameters)).values()
        return value
