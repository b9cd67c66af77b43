"""Admits a site's request, and words a refusal."""

import asyncio
import hashlib
import logging
import time
from collections import Counter, OrderedDict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from math import inf
from typing import Any

import psycopg
from litestar import Request
from psycopg.rows import DictRow

from waypost.api import errors
from waypost.api.errors import Refused
from waypost.api.routes._nodes import Node, Nodes
from waypost.api.store import Query, Store

log = logging.getLogger(__name__)

AnyRequest = Request[Any, Any, Any]

_MOST_IN_FLIGHT = 32
_SMALL_BYTES = 64 << 10
_TRUST_SECONDS = 900


class Turns:
    """One request of a customer at a time, so that no flood takes up the pool of connections."""

    def __init__(self) -> None:
        self._locks: dict[str, asyncio.Lock] = {}
        self._present: Counter[str] = Counter()

    @asynccontextmanager
    async def join(self, customer: str) -> AsyncIterator[asyncio.Lock]:
        if self._present[customer] >= _MOST_IN_FLIGHT:
            raise Refused(429, "too many requests are under way", "Send one at a time.", 1)
        self._present[customer] += 1
        try:
            yield self._locks.setdefault(customer, asyncio.Lock())
        finally:
            self._present[customer] -= 1
            if not self._present[customer]:
                del self._present[customer], self._locks[customer]


class Gate:
    """Checks a token before a body is read, and finds its customer's node.

    A small push with a token that passed lately is spared that, since storing it checks again.
    """

    def __init__(self, nodes: Nodes) -> None:
        self.nodes = nodes
        self.turns = Turns()
        self._passed: OrderedDict[bytes, tuple[float, str, Node | None]] = OrderedDict()

    async def admit(self, request: list[Any], is_small: bool) -> tuple[str, Node | None]:
        """The request is as the log knows it, and starts with the token."""
        digest, now = hashlib.sha256(request[0].encode()).digest(), time.monotonic()
        while self._passed and next(iter(self._passed.values()))[0] < now - _TRUST_SECONDS:
            self._passed.popitem(last=False)
        if is_small and (passed := self._passed.get(digest)):
            return passed[1:]
        self._passed.pop(digest, None)
        query = "select * from fleet._admit_request(%s, %s, %s, %s)"
        row = checked(await self.nodes.row(self.nodes.any(), query, request))
        node = (row["host"], row["port"]) if row["host"] else None
        self._passed[digest] = now, row["customer"], node
        return row["customer"], node


@dataclass(frozen=True)
class Call:
    """A request as the hub's log knows it."""

    request: AnyRequest
    store: Store
    token: str
    batch_type: str
    cursor: str | None = None

    @asynccontextmanager
    async def admitted(self) -> AsyncIterator["Admitted"]:
        """Check the token, and log whatever is refused after that."""
        size = self.request.content_length
        known = [self.token, self.batch_type, self.cursor, size and min(size, 2**31 - 1)]
        state = self.request.app.state
        if "fleet_gate" not in state:
            state.fleet_gate = Gate(Nodes(self.store, state.exits))
        gate: Gate = state.fleet_gate
        customer, node = await gate.admit(known, is_small=(size or inf) <= _SMALL_BYTES)
        try:
            async with gate.turns.join(customer) as turn:
                yield Admitted(turn, gate.nodes, node)
        except (Refused, psycopg.OperationalError) as error:
            status, problem = errors.explain(error)
            with suppress(psycopg.OperationalError):
                query = "select fleet._log_refusal(%s, %s, %s, %s, %s, %s)"
                await self.store.rows(query, [*known, status, problem.message])
            raise

    async def verify(self, query: Query, *arguments: Any) -> list[DictRow]:
        """Answer a question of "waypost fleet verify", whose first argument is the token."""
        async with self.admitted() as admitted, admitted.turn:
            spend = "select * from fleet._admit_verification(%s)"
            answer = await self.store.row(spend, [self.token])
            if answer["status"] == 200:
                return await self.store.rows(query, [self.token, *arguments])
        raise _refusal(answer)


@dataclass(frozen=True)
class Admitted:
    turn: asyncio.Lock
    nodes: Nodes
    node: Node | None


def checked(answer: DictRow) -> DictRow:
    if answer["status"] != 200:
        raise _refusal(answer)
    return answer


def _refusal(answer: DictRow) -> Refused:
    if answer["status"] >= 500:
        # The cause may quote the database, so it is for the operator and not for the customer.
        log.error("a batch from %s failed: %s", answer["customer"], answer["error"])
        return Refused(answer["status"], "the hub could not store the batch", answer["hint"])
    return Refused(answer["status"], answer["error"], answer["hint"], answer["retry_after"])
