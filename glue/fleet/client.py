"""HTTP to the hub. It judges nothing: the database decides what an answer means."""

import asyncio
import gzip
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime
from math import ceil
from uuid import UUID

import httpx

from waypost.fleet import network
from waypost.fleet.config import Config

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
    def __init__(self, config: Config, http: httpx.AsyncClient, route: network.Route) -> None:
        self._config = config
        self._http = http
        self._route = route

    def introduce(self, ids: Sequence[UUID], lease: timedelta) -> None:
        """Say from now on which installation this is, and how soon it will be heard of again."""
        self._http.headers["X-Installation"] = ",".join(map(str, ids))
        self._http.headers["X-Lease-Seconds"] = str(ceil(lease.total_seconds()))

    async def sign_off(self) -> None:
        if "X-Installation" in self._http.headers:
            url = httpx.URL(self._config.url).join("lease")
            await self.send(self._http.build_request("DELETE", url))

    async def pack(
        self, batch_type: str, number: int, cursor: datetime, body: bytes
    ) -> httpx.Request:
        headers = {
            "Content-Type": "application/json",
            "X-Batch-Type": batch_type,
            "X-Batch-Number": str(number),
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
            return Reply(None, self._route.explain(error))


async def _read(response: httpx.Response) -> Reply:
    body = bytearray()
    async for chunk in response.aiter_bytes():
        body += chunk
        if len(body) > _MAX_REPLY_BYTES:
            return Reply(None, "the answer is too long to be a hub's")
    text = body.decode(errors="replace").replace("\0", "").strip()
    if response.has_redirect_location:
        text = (
            f"it redirects to {response.headers['location'][:200]}, and the token is sent only to"
            " WAYPOST_FLEET_URL. If that is the hub, give its address there"
        )
    return Reply(
        response.status_code,
        text or f"{httpx.codes.get_reason_phrase(response.status_code)} (with no body)".strip(),
        parse_retry_after(response.headers.get("retry-after", "")),
        response.headers.get("x-customer-id"),
    )


@asynccontextmanager
async def connect(config: Config) -> AsyncIterator[Hub]:
    """Redirects are not followed, so the token goes nowhere but to the address given."""
    route = network.route_to(config.url)
    async with httpx.AsyncClient(
        headers={"X-Customer-Token": config.token, "Accept-Encoding": "identity"},
        timeout=None,
        transport=route.transport,
        trust_env=False,
    ) as http:
        yield Hub(config, http, route)
