"""Any list as JSON or as CSV, chosen by `format`."""

import csv
import io
import json
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from dataclasses import dataclass
from datetime import date
from typing import Annotated, Any, Literal, TypeVar

import msgspec
from litestar import Response
from litestar.openapi import spec
from litestar.params import QueryParameter
from litestar.response import Stream

from waypost.api.shapes import Page

T = TypeVar("T", bound=msgspec.Struct)
R = TypeVar("R")

Format = Annotated[
    Literal["json", "csv"],
    QueryParameter(description="CSV holds all that is left of the list, whatever the limit."),
]
# Fetches the page of a size that comes after a key.
Fetch = Callable[[str | None, int], Awaitable[Page[R]]]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
PAGE_SIZE = 1000


@dataclass
class AlsoCsv(spec.Operation):
    """An `operation_class` for a route that has a `format`."""

    def __post_init__(self) -> None:
        response = (self.responses or {})["200"]
        assert isinstance(response, spec.OpenAPIResponse)
        text = spec.OpenAPIMediaType(schema=spec.Schema(type=spec.OpenAPIType.STRING))
        response.content = {**(response.content or {}), "text/csv": text}


def cell(value: object) -> object:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    if isinstance(value, dict | list):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{value}"
    if isinstance(value, bool):
        return str(value).lower()
    return value.isoformat() if isinstance(value, date) else value


def _lines(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows([cell(value) for value in row] for row in rows)
    return text.getvalue()


def download(
    name: str,
    heading: Iterable[str],
    first: Page[R],
    fetch: Fetch[R] | None,
    cells: Callable[[R], Iterable[object]],
) -> Response[Any]:
    """The caller fetches the first page, so that an error is known before anything is sent."""

    # A connection is held for one page at a time, so a slow reader starves nobody.
    async def chunks() -> AsyncIterator[str]:
        yield _lines([heading])
        page = first
        while True:
            yield _lines(map(cells, page.items))
            if fetch is None or page.next is None:
                return
            page = await fetch(page.next, PAGE_SIZE)

    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return Stream(chunks(), media_type="text/csv", headers=headers)


def _download(name: str, shape: type[T], first: Page[T], fetch: Fetch[T] | None) -> Response[Any]:
    return download(name, shape.__struct_fields__, first, fetch, msgspec.structs.astuple)


async def paged(
    name: str, shape: type[T], fetch: Fetch[T], format: str, after: str | None, limit: int
) -> Response[Page[T]]:
    if format == "csv":
        return _download(name, shape, await fetch(after, PAGE_SIZE), fetch)
    return Response(await fetch(after, limit))


def whole(name: str, shape: type[T], rows: Iterable[object], format: str) -> Response[list[T]]:
    items = [msgspec.convert(row, shape) for row in rows]
    return _download(name, shape, Page(items, None), None) if format == "csv" else Response(items)
