"""What the beacon routes share: their prefix, and PascalCase fields accepted in any case."""

import functools
from collections.abc import Iterator, Sequence
from typing import Annotated, Any

import msgspec
from litestar import Request, Router
from litestar.types import ControllerRouterHandler

Id = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]
Uint16 = Annotated[int, msgspec.Meta(ge=0, le=65535)]
Small = Annotated[int, msgspec.Meta(ge=-(2**31) + 1, le=2**31 - 1)]

_ACRONYMS = ("id", "ok", "rssi", "uuid")
_IRREGULAR = {"hardware_id": "HardwareId", "company_id": "CompanyId"}


def _pascal(name: str) -> str:
    words = (word.upper() if word in _ACRONYMS else word.title() for word in name.split("_"))
    return _IRREGULAR.get(name) or "".join(words)


class Fields(msgspec.Struct, rename=_pascal):
    """A JSON object of these routes."""


class Answer(Fields, kw_only=True):
    ok: bool = True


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
        return _respell(await super().json())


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
