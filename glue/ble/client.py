"""The beacon routes of the HTTP API, for an installer's computer."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import httpx

from waypost.errors import WaypostError

Json = dict[str, Any]

_URL_HINT = "Check --url (WAYPOST_URL), the network, and that the server is running."


class UnreachableError(WaypostError):
    """The server gave no answer, or asked for patience. The same request may work later."""


class Api:
    def __init__(self, http: httpx.AsyncClient) -> None:
        self._http = http

    async def get(self, path: str, **query: str | int | None) -> Json:
        given = {name: value for name, value in query.items() if value is not None}
        return await self._send(self._http.build_request("GET", path, params=given))

    async def post(self, path: str, **fields: object) -> Json:
        given = {name: value for name, value in fields.items() if value is not None}
        return await self._send(self._http.build_request("POST", path, json=given))

    async def _send(self, request: httpx.Request) -> Json:
        try:
            response = await self._http.send(request)
        except httpx.RequestError as error:
            cause = str(error) or type(error).__name__
            raise UnreachableError(f"The server did not answer: {cause}", _URL_HINT) from error
        body = _json_object(response)
        if response.is_success and body:
            return body
        kind = UnreachableError if response.status_code in (429, 502, 503, 504) else WaypostError
        message = body.get("message", f"The answer (HTTP {response.status_code}) is not Waypost's")
        raise kind(str(message), str(body.get("hint", _URL_HINT)))


def _json_object(response: httpx.Response) -> Json:
    try:
        body = response.json()
    except ValueError:
        return {}
    return body if isinstance(body, dict) else {}


@asynccontextmanager
async def open_api(url: str, token: str, *, use_proxy: bool = True) -> AsyncIterator[Api]:
    if not token.strip() or not (token.isascii() and token.strip().isprintable()):
        raise WaypostError(
            "The token is missing or malformed",
            'Give --token (WAYPOST_TOKEN); "waypost tokens issue" makes one on the server.',
        )
    try:
        base = httpx.URL(url.rstrip("/") + "/api/beacon-sharding/")
    except httpx.InvalidURL as error:
        raise WaypostError(f"The server's address is not a URL: {error}", _URL_HINT) from error
    if (base.port or 0) > 65535:
        raise WaypostError(f"There is no port {base.port}", _URL_HINT)
    headers = {"Authorization": f"Bearer {token.strip()}"}
    async with httpx.AsyncClient(
        base_url=base, headers=headers, timeout=15, trust_env=use_proxy
    ) as http:
        yield Api(http)
