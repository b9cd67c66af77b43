"""Reads a request's body for every route: whole or not at all, and unpacked within the limit."""

import asyncio
import gzip
import io
import zlib
from typing import Any

from litestar import Request
from litestar.exceptions import HTTPException, InternalServerException

from waypost.api.errors import Refused

MAX_BODY_BYTES = 4 << 20

_BODY_SECONDS = 120
_GZIP_SIGNATURE = b"\x1f\x8b"
# Other words are passed over, since some clients put their character set in this header.
_OTHER_CODINGS = {"br", "compress", "x-compress", "deflate", "zstd", "snappy", "lz4"}


class WholeRequest(Request[Any, Any, Any]):
    async def body(self) -> bytes:
        header = self.headers.get("content-encoding", "").lower()
        codings = {coding.strip() for coding in header.split(",")}
        if codings & _OTHER_CODINGS:
            raise Refused(415, "the body's Content-Encoding is not supported", "Send gzip or none.")
        body = await self._received()
        if codings & {"gzip", "x-gzip"} or body.startswith(_GZIP_SIGNATURE):
            return await asyncio.to_thread(_unpack, body, self._limit)
        return body

    @property
    def _limit(self) -> int:
        return self.route_handler.resolve_request_max_body_size() or MAX_BODY_BYTES

    async def _received(self) -> bytes:
        try:
            async with asyncio.timeout(_BODY_SECONDS):
                body = await super().body()
        except (TimeoutError, InternalServerException):
            raise _cut_off() from None
        except HTTPException as error:
            raise _too_large(self._limit) if error.status_code == 413 else error from None
        if self.content_length is None:
            # HTTP takes a body of no stated length for an empty one, whatever bytes follow.
            if not body and self.route_handler.opt.get("scope") == "ingest":
                raise Refused(411, "no body arrived", "Send one, with its Content-Length.")
        elif len(body) < self.content_length:
            raise _cut_off()
        return body


def _cut_off() -> Refused:
    return Refused(400, "the body did not arrive whole", "Send it again.")


def _too_large(limit: int) -> Refused:
    size = f"{limit >> 20} MiB" if limit >> 20 else f"{limit >> 10} KiB"
    return Refused(413, f"the body is over {size}, packed or unpacked", "Send smaller batches.")


def _unpack(packed: bytes, limit: int) -> bytes:
    try:
        body = gzip.GzipFile(fileobj=io.BytesIO(packed)).read(limit + 1)
    except (OSError, EOFError, zlib.error):
        raise Refused(
            400, "the body is not complete, valid gzip data", "Check its Content-Encoding."
        ) from None
    if len(body) > limit:
        raise _too_large(limit)
    return body
