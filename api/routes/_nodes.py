"""Connections to a Citus hub's workers, so that a push need not pass through the coordinator."""

import logging
import random
import time
from contextlib import AsyncExitStack

import psycopg
from psycopg.conninfo import make_conninfo
from psycopg.rows import DictRow

from waypost.api.store import Parameters, Query, Store
from waypost.postgres import database

log = logging.getLogger(__name__)

Node = tuple[str, int]

_REST_SECONDS = 120


class Nodes:
    """Any node can answer for any customer. The right one does it alone, and the rest ask it."""

    def __init__(self, coordinator: Store, exits: AsyncExitStack) -> None:
        self._coordinator = coordinator
        self._stores: dict[Node, Store] = {}
        self._failed_at: dict[Node, float] = {}
        exits.push_async_callback(self._close)

    def any(self) -> Node | None:
        """One of the workers that are known and well."""
        well = [node for node in self._stores if self._is_well(node)]
        return random.choice(well) if well else None

    async def row(self, node: Node | None, query: Query, parameters: Parameters) -> DictRow:
        """Run a statement that may be run twice; on the coordinator if the node is out of reach."""
        if node and self._is_well(node):
            try:
                return await (await self._store(node)).row(query, parameters)
            except psycopg.OperationalError as error:
                if error.sqlstate and error.sqlstate[:2] not in ("08", "28", "57"):
                    raise
                message = "pushes pass through the coordinator, since %s:%d failed: %s"
                log.warning(message, *node, database.describe(error))
                self._failed_at[node] = time.monotonic()
        return await self._coordinator.row(query, parameters)

    def _is_well(self, node: Node) -> bool:
        return time.monotonic() - self._failed_at.get(node, -_REST_SECONDS) >= _REST_SECONDS

    async def _store(self, node: Node) -> Store:
        if node not in self._stores:
            url = make_conninfo(str(self._coordinator.pool.conninfo), host=node[0], port=node[1])
            self._stores[node] = Store(url)
        await self._stores[node].pool.open()
        return self._stores[node]

    async def _close(self) -> None:
        for store in self._stores.values():
            await store.pool.close()
