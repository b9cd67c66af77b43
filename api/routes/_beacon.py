"""What the beacon routes share: their prefix, PascalCase fields in any case, and ETags."""

import functools
import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, Any, TypeVar

import msgspec
from litestar import Request, Response, Router
from litestar.openapi import ResponseSpec
from litestar.types import ControllerRouterHandler

from waypost.api.errors import Refused

AnyRequest = Request[Any, Any, Any]
Id = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]
Uint16 = Annotated[int, msgspec.Meta(ge=0, le=65535)]
Small = Annotated[int, msgspec.Meta(ge=-(2**31) + 1, le=2**31 - 1)]

NOT_MODIFIED = {304: ResponseSpec(None, description="Not modified.")}

_ACRONYMS = ("id", "ok", "rssi", "uuid")
_IRREGULAR = {"hardware_id": "HardwareId", "company_id": "CompanyId"}


def _pascal(name: str) -> str:
    words = (word.upper() if word in _ACRONYMS else word.title() for word in name.split("_"))
    return _IRREGULAR.get(name) or "".join(words)


class Fields(msgspec.Struct, rename=_pascal):
    """A JSON object of these routes."""


class Answer(Fields, kw_only=True):
    ok: bool = True


_Shape = TypeVar("_Shape", bound=Fields)
_LONGEST_LIST = 1000  # A longer one is refused anyway.
_FORGIVING: dict[str, type[Fields]] = {}


def forgiving(key: str) -> Callable[[type[_Shape]], type[_Shape]]:
    """Mark the items of a list that comes off the air: one that is malformed arrives as None."""

    def mark(shape: type[_Shape]) -> type[_Shape]:
        _FORGIVING[key] = shape
        return shape

    return mark


def _if_sound(item: object, shape: type[Fields]) -> object:
    try:
        msgspec.convert(item, shape, strict=False)
    except msgspec.ValidationError:
        return None
    return item


def _descendants(shape: type[Fields]) -> Iterator[type[Fields]]:
    for child in shape.__subclasses__():
        yield child
        yield from _descendants(child)


def _fold(name: str) -> str:
    return name.lower().replace("_", "")


@functools.cache
def _spellings() -> dict[str, str]:
    shapes = _descendants(Fields)
    return {_fold(name): name for shape in shapes for name in shape.__struct_encode_fields__}


def _respell(value: Any) -> Any:
    """Respell an object's keys, and those in its lists. A nested object is the caller's own."""
    if not isinstance(value, dict):
        return value
    return {
        _spellings().get(_fold(key), key): [*map(_respell, item)] if type(item) is list else item
        for key, item in value.items()
    }


class _AnyCaseRequest(Request[Any, Any, Any]):
    async def json(self) -> Any:
        body = _respell(await super().json())
        for key, shape in _FORGIVING.items():
            if (
                type(body) is dict
                and type(items := body.get(key)) is list
                and len(items) <= _LONGEST_LIST
            ):
                body[key] = [_if_sound(item, shape) for item in items]
        return body


def unknown_address(what: str) -> Refused:
    hint = "Ignore the beacon: it is another's, or no longer in use."
    return Refused(404, f"no {what} has this address", hint)


def with_etag(request: AnyRequest, answer: _Shape) -> Response[_Shape]:
    """The answer, or 304 to a client that has it."""
    etag = f'"{hashlib.sha256(msgspec.json.encode(answer)).hexdigest()[:32]}"'
    held = request.headers.get("if-none-match", "").replace("W/", "").replace(" ", "").split(",")
    headers = {"ETag": etag, "Cache-Control": "private, no-cache", "Vary": "Authorization"}
    if etag in held or "*" in held:
        return Response(None, status_code=304, headers=headers)  # type: ignore[arg-type]
    return Response(answer, headers=headers)


def paths(name: str) -> list[str]:
    """A route's path, and the same with the suffix that deployed apps call."""
    return [f"/{name}", f"/{name}.cfm"]


def beacon_router(handlers: Sequence[ControllerRouterHandler], scope: str | None) -> Router:
    return Router(
        "/api/beacon-sharding",
        route_handlers=handlers,
        opt={"scope": scope},
        request_class=_AnyCaseRequest,
        tags=["Beacons"],
    )
