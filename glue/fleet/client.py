"""HTTP to the hub. It judges nothing: the database decides what an answer means."""

import asyncio
import gzip
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from math import ceil

import httpx

from waypost.fleet.config import Config, is_loopback

_MAX_REPLY_BYTES = 32 << 20
_LONGEST_WAIT = 86_400


@dataclass(frozen=True)
class Reply:
    """With no status, the text says why no answer came."""

    status: int | None
    text: str
    retry_after: int | None = None
    customer_id: str | None = None


def parse_retry_after(header: str) -> int | None:
    """The seconds that the header asks for, whether it gives them or a date."""
    try:
        seconds = float(int(header))
    except (ValueError, OverflowError):
        try:
            seconds = (parsedate_to_datetime(header) - datetime.now(UTC)).total_seconds()
        except (ValueError, TypeError, OverflowError):
            return None
    return min(max(ceil(seconds), 0), _LONGEST_WAIT)


class Hub:
    def __init__(self, config: Config, http: httpx.AsyncClient) -> None:
        self._config = config
        self._http = http

    async def pack(self, batch_type: str, cursor: datetime, body: bytes) -> httpx.Request:
        headers = {
            "Content-Type": "application/json",
            "X-Batch-Type": batch_type,
            "X-Push-Cursor": cursor.astimezone(UTC).isoformat(),
            "X-Field-Names": "snake_case",
        }
        if self._config.gzip:
            headers["Content-Encoding"] = "gzip"
            body = await asyncio.to_thread(gzip.compress, body, 1)
        return self._http.build_request("POST", self._config.url, headers=headers, content=body)

    async def get(self, name: str, query: Mapping[str, str] | None = None) -> Reply:
        """Ask one of the routes that lie beside the ingest."""
        url = httpx.URL(self._config.url).join(name)
        return await self.send(self._http.build_request("GET", url, params=query))

    async def send(self, request: httpx.Request) -> Reply:
        try:
            # One limit for the whole exchange, which a hub that trickles bytes cannot outlast.
            async with asyncio.timeout(self._config.timeout):
                response = await self._http.send(request, stream=True)
                try:
                    return await _read(response)
                finally:
                    await response.aclose()
        except TimeoutError:
            return Reply(None, f"the hub did not answer in {self._config.timeout:g} seconds")
        except httpx.HTTPError as error:
            return Reply(None, f"the hub cannot be reached: {str(error) or type(error).__name__}")


async def _read(response: httpx.Response) -> Reply:
    body = bytearray()
    async for chunk in response.aiter_bytes():
        body += chunk
        if len(body) > _MAX_REPLY_BYTES:
            return Reply(None, "the answer is too long to be a hub's")
    return Reply(
        response.status_code,
        body.decode(errors="replace").replace("\0", ""),
        parse_retry_after(response.headers.get("retry-after", "")),
        response.headers.get("x-customer-id"),
    )


@asynccontextmanager
async def connect(config: Config) -> AsyncIterator[Hub]:
    """Redirects are not followed, so the token goes nowhere but to the address given."""
    async with httpx.AsyncClient(
        headers={"X-Customer-Token": config.token, "Accept-Encoding": "identity"},
        timeout=None,
        # Shorter than a server keeps an idle connection, so that none is reused as it closes.
        limits=httpx.Limits(keepalive_expiry=2),
        trust_env=not is_loopback(config.url),
    ) as http:
        yield Hub(config, http)
