"""Checks and hashes passwords away from the event loop."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

from waypost import sign_in
from waypost.api.client_address import client_address
from waypost.api.console.visit import Visit

# Each hash takes 64 MB, so they queue for two threads.
_HASHING = ThreadPoolExecutor(2, "argon2")


async def hashed(password: str) -> str:
    return await asyncio.wrap_future(_HASHING.submit(sign_in.hash_password, password))


async def _matches(password: str, stored: str | None) -> bool:
    return await asyncio.wrap_future(_HASHING.submit(sign_in.matches, password, stored))


async def open_session(visit: Visit, name: str, password: str) -> str:
    """Check a password, under the throttle, and return a new session's secret."""
    who = {"name": name, "address": client_address(visit.request)}
    stored = await visit.value("select console._begin_sign_in(%(name)s, %(address)s)", **who)
    matched = stored if await _matches(password, stored) else None
    query = "select console._finish_sign_in(%(name)s, %(address)s, %(matched)s)"
    return str(await visit.value(query, matched=matched, **who))
