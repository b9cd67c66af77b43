"""A list that is read page by page: one page for the screen, or all of them for a CSV file."""

import csv
import io
import json
from collections.abc import AsyncIterator, Iterable, Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, LiteralString

from litestar import Response
from litestar.response import Stream
from psycopg.rows import DictRow

from waypost.api import csv_export
from waypost.api.console import security
from waypost.api.store import Store

SCREEN_ROWS = 50
_EXPORT_ROWS = 1000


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

    async def _fetch(self, after: str | None, limit: int) -> list[DictRow]:
        return await self.store.rows(
            self.query, {**self.parameters, "after": after, "limit": limit}
        )

    async def page(self) -> Page:
        rows = await self._fetch(self.after, SCREEN_ROWS + 1)
        shown = rows[:SCREEN_ROWS]
        # Rows that share the last key stay on this page, as the next one starts past that key.
        shown += [row for row in rows[SCREEN_ROWS:] if row[self.key] == shown[-1][self.key]]
        more = len(rows) > SCREEN_ROWS
        return Page(shown, self.after, str(shown[-1][self.key]) if more else None)

    async def download(self, name: str) -> Response[Any]:
        """The first page is fetched before anything is sent, so that an error is still an error."""
        first = await self._fetch(None, _EXPORT_ROWS)

        async def chunks() -> AsyncIterator[str]:
            rows = first
            yield _csv(rows, with_heading=True)
            while len(rows) >= _EXPORT_ROWS:
                rows = await self._fetch(str(rows[-1][self.key]), _EXPORT_ROWS)
                yield _csv(rows)

        return Stream(chunks(), media_type="text/csv", headers=attachment(f"{name}.csv"))


def download(name: str, rows: list[DictRow]) -> Response[Any]:
    """A list that is already whole, as CSV."""
    text = _csv(rows, with_heading=True)
    return Response(text, media_type="text/csv", headers=attachment(f"{name}.csv"))


def attachment(file_name: str) -> dict[str, str]:
    return security.headers() | {"Content-Disposition": f'attachment; filename="{file_name}"'}


def _csv(rows: list[DictRow], with_heading: bool = False) -> str:
    columns = [name for name in rows[0] if name != "page_key"] if rows else []
    lines: Iterable[list[object]] = ([_cell(row[name]) for name in columns] for row in rows)
    text = io.StringIO()
    writer = csv.writer(text)
    if with_heading and rows:
        # Without the byte order mark, Excel reads UTF-8 in the system's code page.
        text.write("\ufeff")
        writer.writerow(columns)
    writer.writerows(lines)
    return text.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, timedelta):
        return round(value.total_seconds())
    if isinstance(value, dict | list):
        return json.dumps(value, ensure_ascii=False)
    return csv_export.cell(value)
