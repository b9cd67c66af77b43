"""Limits the distinct addresses that a client may try with a `resolve` token.

All of a tenant's guests have the same token, so a client is its network address. The count is in
this process's memory, so that resolving writes nothing and no guest's address is stored.
"""

import logging
import math
import time
from collections import OrderedDict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from uuid import UUID

from waypost.api.access import Connection, bearer_token
from waypost.api.client_address import client_address
from waypost.api.errors import Refused
from waypost.api.store import Store

log = logging.getLogger(__name__)

# One request gives all of a business's tables, so no business costs more than that request.
WHOLE_BUSINESS = 10
_HOUR = 3600
_TERMS_LAST_SECONDS = 5
_MOST_REMEMBERED = 300_000

# A business's UUID and major, and what is asked of it: a minor, or None for its name.
Try = tuple[UUID | None, int | None, Hashable]


@dataclass(frozen=True)
class _Terms:
    tenant: str
    addresses: int
    pool: frozenset[UUID]
    read_at: float


@dataclass
class _Tally:
    since: float
    count: int = 0
    tried: dict[Hashable, tuple[Hashable, ...]] = field(default_factory=dict)
    was_refused: bool = False


class Allowances:
    def __init__(self) -> None:
        self._terms: dict[str, _Terms] = {}
        self._tallies: OrderedDict[tuple[str, str], _Tally] = OrderedDict()
        self._remembered = 0

    async def admit(self, request: Connection, tries: list[Try], in_pool: bool = True) -> None:
        """Count the tries, or refuse them all. One outside the pool finds nothing, and is free."""
        token, client = bearer_token(request), client_address(request)
        terms = self._terms.get(token)
        is_fresh = terms and time.monotonic() - terms.read_at < _TERMS_LAST_SECONDS
        if terms and is_fresh and self._charge(terms, client, tries, in_pool):
            return
        # A refusal always rests on the setting as it is now.
        terms = await self._read_terms(request.app.state.store, token)
        if not self._charge(terms, client, tries, in_pool):
            raise self._refusal(terms, client, "x-forwarded-for" in request.headers)

    async def _read_terms(self, store: Store, token: str) -> _Terms:
        row = await store.row("select * from beacon._allowance(%s)", [token])
        terms = _Terms(row["tenant"], row["addresses"], frozenset(row["pool"]), time.monotonic())
        self._terms[token] = terms
        return terms

    def _charge(self, terms: _Terms, client: str, tries: Iterable[Try], in_pool: bool) -> bool:
        if not terms.addresses:
            return True
        self._forget_the_old()
        tally = self._tallies.get((terms.tenant, client)) or _Tally(time.monotonic())
        grown: dict[Hashable, tuple[Hashable, ...]] = {}
        cost = 0
        for uuid, major, part in tries:
            if not in_pool or uuid in terms.pool:
                business = (uuid, major) if in_pool else (uuid, major, part)
                parts = grown.get(business) or tally.tried.get(business, ())
                if part not in parts and len(parts) < WHOLE_BUSINESS:
                    grown[business] = (*parts, part)
                    cost += 1
        if cost and tally.count + cost > terms.addresses:
            return False
        if cost:
            self._tallies[terms.tenant, client] = tally
            tally.tried |= grown
            tally.count += cost
            self._remembered += cost
        return True

    def _forget_the_old(self) -> None:
        while self._tallies:
            oldest = next(iter(self._tallies.values()))
            if oldest.since > time.monotonic() - _HOUR and self._remembered <= _MOST_REMEMBERED:
                return
            self._tallies.popitem(last=False)
            self._remembered -= oldest.count

    def _refusal(self, terms: _Terms, client: str, is_forwarded: bool) -> Refused:
        tally = self._tallies.get((terms.tenant, client)) or _Tally(time.monotonic())
        if tally.count and not tally.was_refused:
            tally.was_refused = True
            advice = " If that is a proxy, name it in FORWARDED_ALLOW_IPS." if is_forwarded else ""
            log.warning(
                "%s reached beacon.addresses_per_hour of %s.%s", client, terms.tenant, advice
            )
        return Refused(
            429,
            f"this client may try {terms.addresses:,} distinct addresses an hour",
            "Ask only about beacons that were heard; those already asked about still work. A "
            "server should use a read token. The setting is beacon.addresses_per_hour.",
            retry_after=max(math.ceil(tally.since + _HOUR - time.monotonic()), 1),
        )


async def admit(request: Connection, tries: list[Try], in_pool: bool = True) -> None:
    state = request.app.state
    if "allowances" not in state:
        state.allowances = Allowances()
    await state.allowances.admit(request, tries, in_pool)
