"""Connections to PostgreSQL, and its errors in words."""

import asyncio
import logging
import os
import struct
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager
from ctypes import c_float
from typing import Any, NoReturn, Self

import psycopg
from psycopg import sql
from psycopg.abc import Buffer
from psycopg.adapt import AdaptersMap, Loader
from psycopg.conninfo import conninfo_to_dict, make_conninfo
from psycopg.pq import Format
from psycopg.rows import DictRow, dict_row

from waypost.errors import WaypostError

Connection = psycopg.Connection[DictRow]
AsyncConnection = psycopg.AsyncConnection[DictRow]

log = logging.getLogger(__name__)


# PgBouncer keeps these settings for each client. It does not keep those that shape numbers and
# intervals as text, so results are asked for in binary form, which no setting changes.
_SESSION = "set datestyle = 'ISO, YMD'; set timezone = 'UTC'; set standard_conforming_strings = on"


def _in_binary(query: Any, parameters: Any) -> bool:
    """Only a script of several statements cannot have binary results."""
    text = query.as_string() if isinstance(query, sql.Composable) else query
    return bool(parameters) or (b";" not in text if isinstance(text, bytes) else ";" not in text)


class Cursor(psycopg.Cursor[DictRow]):
    def execute(self, query: Any, params: Any = None, **options: Any) -> Self:
        return super().execute(query, params, **options | {"binary": _in_binary(query, params)})


class AsyncCursor(psycopg.AsyncCursor[DictRow]):
    async def execute(self, query: Any, params: Any = None, **options: Any) -> Self:
        options["binary"] = _in_binary(query, params)
        return await super().execute(query, params, **options)


class _RealLoader(Loader):
    """Reads a `real` as the short decimal that PostgreSQL prints: -51.3, not -51.29999923706055."""

    format = Format.BINARY

    def load(self, data: Buffer) -> float:
        (exact,) = struct.unpack("!f", data)
        shorter = (float(f"{exact:.{digits}g}") for digits in (6, 7, 8))
        return next((each for each in shorter if c_float(each).value == exact), float(exact))


_ADAPTERS = AdaptersMap(psycopg.adapters)
_ADAPTERS.register_loader("float4", _RealLoader)


def connection_options(url: str, purpose: str, cursor: type = Cursor) -> dict[str, Any]:
    """What every connection of ours is opened with; the URL's own parameters win."""
    try:
        given = conninfo_to_dict(url)
    except psycopg.ProgrammingError:
        # The driver's message would repeat the password.
        raise WaypostError(
            "DATABASE_URL is not a PostgreSQL URL",
            "Write it as postgresql://USER:PASSWORD@HOST:5432/DATABASE.",
        ) from None
    defaults = {
        "application_name": f"waypost {purpose}",
        "client_encoding": "UTF8",
        "connect_timeout": 10,
        # A server that vanishes without closing the connection is noticed within a minute.
        "keepalives_idle": 30,
        "keepalives_interval": 10,
        "keepalives_count": 3,
        "tcp_user_timeout": 60_000,
    }
    return {
        **{key: value for key, value in defaults.items() if key not in given},
        "autocommit": True,
        "context": _ADAPTERS,
        "cursor_factory": cursor,
        "row_factory": dict_row,
        # Prepared statements do not survive a pooler in transaction mode.
        "prepare_threshold": None,
    }


def connect(url: str, purpose: str) -> Connection:
    """An autocommit connection whose rows are dicts; `purpose` shows in pg_stat_activity."""
    try:
        connection = Connection.connect(url, **connection_options(url, purpose))
        connection.execute(_SESSION)
        return connection
    except psycopg.OperationalError as error:
        raise WaypostError(
            f"cannot connect to PostgreSQL: {describe(error)}",
            "Check DATABASE_URL and that the server is running.",
        ) from error


async def settle(connection: AsyncConnection) -> None:
    """Make a new connection independent of the server's own settings."""
    await connection.execute(_SESSION)


@asynccontextmanager
async def connect_async(url: str, purpose: str) -> AsyncIterator[AsyncConnection]:
    """Like `connect`, for a service: errors stay the driver's, so that it can retry."""
    connection = await AsyncConnection.connect(url, **connection_options(url, purpose, AsyncCursor))
    try:
        await settle(connection)
        yield connection
    finally:
        await connection.close()


async def keep_connected(
    url: str, purpose: str, loop: Callable[[AsyncConnection], Awaitable[None]]
) -> NoReturn:
    """Run `loop` for ever, on a new connection whenever the database fails it."""
    said = ""
    while True:
        try:
            async with connect_async(url, purpose) as connection:
                said = ""
                await loop(connection)
        except psycopg.Error as error:
            if said != describe(error):
                said = describe(error)
                log.warning("%s is waiting for the database: %s", purpose, said)
        await asyncio.sleep(1)


def call_of(function: str, arguments: Iterable[str]) -> sql.Composed:
    """The query that calls a function with these arguments, each a parameter of its own name."""
    named = (sql.SQL("{} => {}").format(sql.Identifier(a), sql.Placeholder(a)) for a in arguments)
    name = sql.Identifier(*function.split("."))
    return sql.SQL("select {}({})").format(name, sql.SQL(", ").join(named))


def one(cursor: psycopg.Cursor[DictRow]) -> DictRow:
    """The row of a query that always returns one."""
    (row,) = cursor.fetchall()
    return row


def value(cursor: psycopg.Cursor[DictRow]) -> Any:
    """The value of a query that returns one row of one column."""
    (found,) = one(cursor).values()
    return found


def describe(error: psycopg.Error) -> str:
    """The error's cause and remedy on one line, without SQL or row data."""
    message = error.diag.message_primary or str(error).partition("\n")[0]
    hint = error.diag.message_hint
    return " ".join(str(WaypostError(message, hint or "")).split())


def for_program(url: str, **defaults: str) -> tuple[str, dict[str, str]]:
    """A client program's connection string, and its environment.

    In the environment, the password does not show in the process list.
    """
    parts = defaults | {key: str(value) for key, value in conninfo_to_dict(url).items()}
    secret = {"PGPASSWORD": parts.pop("password")} if "password" in parts else {}
    return make_conninfo("", **parts), os.environ | secret


def printable(url: str) -> str:
    """Where a URL points, without its password."""
    parts = conninfo_to_dict(url)
    return " ".join(f"{k}={parts[k]}" for k in ("host", "port", "dbname", "user") if k in parts)
