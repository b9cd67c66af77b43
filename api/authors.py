"""Who a record names for a change that came over HTTP."""

from typing import Annotated, Any

import msgspec
from litestar import Request

from waypost.api.access import bearer_token
from waypost.api.store import Store

Author = Annotated[
    str | None, msgspec.Meta(description="Who says so. By default, the token's id and name.")
]


async def author_of(request: Request[Any, Any, Any], given: str | None) -> str:
    store: Store = request.app.state.store
    query = "select coalesce(%s, core._name_token(%s))"
    return str(await store.value(query, [given, bearer_token(request)]))
