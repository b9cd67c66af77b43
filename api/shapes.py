"""Shapes that several routes share."""

from datetime import datetime
from typing import Annotated, Generic, TypeVar

import msgspec
from litestar.params import QueryParameter
from psycopg.rows import DictRow

T = TypeVar("T")

Limit = Annotated[int, QueryParameter(ge=1, le=1000, description="Rows in a page.")]
After = Annotated[str | None, QueryParameter(description="The `next` of the previous page.")]
Moment = Annotated[datetime, msgspec.Meta(tz=True)]
Author = Annotated[
    str | None, msgspec.Meta(description="Who says so. By default, the token's id and name.")
]


class Page(msgspec.Struct, Generic[T]):
    """`next` is null on the last page; otherwise pass it as `after`."""

    items: list[T]
    next: str | None


class IngestResult(msgspec.Struct):
    """Rejected rows are kept as dead letters, with their reason."""

    accepted: int
    duplicates: int
    rejected: int


def page(rows: list[DictRow], shape: type[T], limit: int, key: str = "page_key") -> Page[T]:
    """`key` is the column whose last value continues the list."""
    items = [msgspec.convert(row, shape) for row in rows]
    return Page(items, str(rows[-1][key]) if len(rows) == limit else None)
