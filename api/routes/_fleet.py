"""Admits a site's request, reads its body, and words a refusal."""

import asyncio
import gzip
import io
import logging
import zlib
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Any

import psycopg
from litestar import Request, Response
from litestar.exceptions import HTTPException, InternalServerException
from psycopg.rows import DictRow

from waypost.api import errors
from waypost.api.app import MAX_BODY_BYTES
from waypost.api.store import Store

log = logging.getLogger(__name__)

AnyRequest = Request[Any, Any, Any]

_BODY_SECONDS = 120
_MOST_IN_FLIGHT = 32


class Refused(HTTPException):
    def __init__(self, status: int, message: str, hint: str, retry_after: int | None = None):
        headers = {"Retry-After": str(retry_after)} if retry_after else None
        super().__init__(status_code=status, detail=message, headers=headers)
        self.hint = hint


def answer_refusal(request: AnyRequest, refusal: Refused) -> Response[errors.Problem]:
    response = errors.to_response(request, refusal)
    response.content.hint = refusal.hint
    return response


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


@dataclass(frozen=True)
class Call:
    """A request as the hub's log knows it."""

    request: AnyRequest
    store: Store
    token: str
    batch_type: str
    cursor: str | None = None

    @asynccontextmanager
    async def admitted(self) -> AsyncIterator[asyncio.Lock]:
        """Check the token and the rate limit, and log whatever is refused after that."""
        size = self.request.content_length
        known = [self.token, self.batch_type, self.cursor, size and min(size, 2**31 - 1)]
        admission = checked(
            await self.store.row("select * from fleet._admit_request(%s, %s, %s, %s)", known)
        )
        turns: Turns = self.request.app.state.setdefault("fleet_turns", Turns())
        try:
            async with turns.join(admission["customer"]) as turn:
                yield turn
        except (Refused, psycopg.OperationalError) as error:
            status, problem = errors.explain(error)
            with suppress(psycopg.OperationalError):
                query = "select fleet._log_refusal(%s, %s, %s, %s, %s, %s)"
                await self.store.rows(query, [*known, status, problem.message])
            raise


def checked(answer: DictRow) -> DictRow:
    if answer["status"] >= 500:
        # The cause may quote the database, so it is for the operator and not for the customer.
        log.error("a batch from %s failed: %s", answer["customer"], answer["error"])
        raise Refused(answer["status"], "the hub could not store the batch", answer["hint"])
    if answer["status"] != 200:
        raise Refused(answer["status"], answer["error"], answer["hint"], answer["retry_after"])
    return answer


def _too_large() -> Refused:
    return Refused(413, "the batch is over 4 MiB, packed or unpacked", "Send smaller batches.")


async def read_body(request: AnyRequest) -> bytes:
    encoding = request.headers.get("content-encoding", "").strip().lower()
    if encoding not in ("", "identity", "gzip", "x-gzip"):
        raise Refused(415, "the body's Content-Encoding is unknown", "Send gzip, or none.")
    try:
        async with asyncio.timeout(_BODY_SECONDS):
            body = await request.body()
    except (TimeoutError, InternalServerException):
        raise Refused(400, "the body did not arrive whole", "Send the batch again.") from None
    except HTTPException as error:
        raise _too_large() if error.status_code == 413 else error from None
    return await asyncio.to_thread(_unpack, body) if "gzip" in encoding else body


def _unpack(packed: bytes) -> bytes:
    try:
        body = gzip.GzipFile(fileobj=io.BytesIO(packed)).read(MAX_BODY_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise Refused(400, "the body is not whole gzip", "Check its Content-Encoding.") from None
    if len(body) > MAX_BODY_BYTES:
        raise _too_large()
    return body
