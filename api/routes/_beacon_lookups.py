"""Look-ups that arrive together share one statement.

A round trip to the database costs this process more than the rest of a request, and every copy of
an app has the same token. Nothing waits for company and nothing is cached: a group is whatever the
event loop had already read when its first request came up.
"""

import asyncio
from typing import Any
from uuid import UUID

import msgspec

from waypost.api.store import Store

Address = dict[str, UUID | int | None]
Place = dict[str, Any] | None

_LARGEST_GROUP = 1000


class _Group:
    def __init__(self, store: Store, token: str) -> None:
        self.addresses: list[Address] = []
        self.places = asyncio.create_task(self._ask(store, token))

    async def _ask(self, store: Store, token: str) -> list[Place]:
        _open.pop((store, token), None)
        places: list[Place] = await store.value(
            "select beacon._resolve_with_token(%s, %s)",
            [token, msgspec.json.encode(self.addresses).decode()],
        )
        return places


_open: dict[tuple[Store, str], _Group] = {}


async def look_up(store: Store, token: str, address: Address) -> Place:
    """The service point at an address, or without a minor the business. Checks the token."""
    group = _open.get((store, token))
    if group is None or len(group.addresses) == _LARGEST_GROUP:
        group = _open[store, token] = _Group(store, token)
    position = len(group.addresses)
    group.addresses.append(address)
    # Shielded, so that a request that is cancelled does not take the others with it.
    return (await asyncio.shield(group.places))[position]
