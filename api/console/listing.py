"""A list that is read page by page: one page for the screen, or all of them for a CSV file."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, LiteralString

from litestar import Response
from psycopg.rows import DictRow

from waypost.api import csv_export, shapes
from waypost.api.console import security
from waypost.api.store import Store

SCREEN_ROWS = 50


@dataclass(frozen=True)
class Page:
    rows: list[DictRow]
    after: str | None
    next: str | None


@dataclass(frozen=True)
class Listing:
    """The query takes `after` and `limit`; `key` is the column whose last value continues it."""

    store: Store
    query: LiteralString
    parameters: Mapping[str, object]
    key: str
    after: str | None

    async def _rows(self, after: str | None, limit: int) -> list[DictRow]:
        return await self.store.rows(
            self.query, {**self.parameters, "after": after, "limit": limit}
        )

    async def page(self) -> Page:
        rows = await self._rows(self.after, SCREEN_ROWS + 1)
        shown = rows[:SCREEN_ROWS]
        # Rows that share the last key stay on this page, as the next one starts past that key.
        shown += [row for row in rows[SCREEN_ROWS:] if row[self.key] == shown[-1][self.key]]
        more = len(rows) > SCREEN_ROWS
        return Page(shown, self.after, str(shown[-1][self.key]) if more else None)

    async def download(self, name: str) -> Response[Any]:
        async def fetch(after: str | None, limit: int) -> shapes.Page[DictRow]:
            rows = await self._rows(after, limit)
            return shapes.Page(rows, str(rows[-1][self.key]) if len(rows) >= limit else None)

        return _download(name, await fetch(None, csv_export.PAGE_SIZE), fetch)


def download(name: str, rows: list[DictRow]) -> Response[Any]:
    """A list that is already whole, as CSV."""
    return _download(name, shapes.Page(rows, None), None)


def _download(
    name: str, first: shapes.Page[DictRow], fetch: csv_export.Fetch[DictRow] | None
) -> Response[Any]:
    columns = [column for row in first.items[:1] for column in row if column != "page_key"]
    # Without the byte order mark, Excel reads UTF-8 in the system's code page.
    heading = [column if n else f"\ufeff{column}" for n, column in enumerate(columns)]
    answer = csv_export.download(
        name, heading, first, fetch, lambda row: [_in_seconds(row[each]) for each in columns]
    )
    answer.headers.update(security.headers())
    return answer


def _in_seconds(value: object) -> object:
    return round(value.total_seconds()) if isinstance(value, timedelta) else value
