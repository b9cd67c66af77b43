"""What an app may ask with the token that it ships with."""

import hashlib
from typing import Annotated, Any
from uuid import UUID

import msgspec
from litestar import Request, Response, get, post
from litestar.handlers import HTTPRouteHandler
from litestar.openapi import ResponseSpec
from litestar.params import JSONBody, QueryParameter
from psycopg.rows import DictRow
from psycopg.types.json import Jsonb

from waypost.api.access import Connection, Tenant, bearer_token
from waypost.api.errors import Problem
from waypost.api.routes._beacon import Answer, Fields, Id, Uint16, beacon_router, paths
from waypost.api.routes._beacon_lookups import Address, look_up
from waypost.api.store import Db, Store
from waypost.errors import WaypostError

AnyRequest = Request[Any, Any, Any]


class BeaconAddress(Fields):
    uuid: UUID
    major: Uint16
    minor: Uint16 | None = None


class BeaconQuery(Fields):
    """One address, or up to 1,000 as `Beacons`."""

    uuid: UUID | None = None
    major: Uint16 | None = None
    minor: Uint16 | None = None
    beacons: list[BeaconAddress] | None = None


class ResolvedBusiness(Answer):
    business_id: int
    business_name: str


class ResolvedServicePoint(ResolvedBusiness):
    service_point_id: int | None
    service_point_name: str | None
    calibration_db: float = 0


class Resolution(Fields):
    found: bool
    uuid: UUID
    major: int
    minor: int | None
    business_id: int | None
    business_name: str | None
    service_point_id: int | None
    service_point_name: str | None
    calibration_db: float | None


class Resolutions(Answer):
    results: list[Resolution]


class PoolShard(Fields):
    uuid: UUID


class ShardPool(Answer):
    version: int
    shards: list[PoolShard]


class BeaconReading(Fields):
    uuid: UUID
    major: Uint16
    minor: Uint16
    rssi: float | None = None


class LockStep(Fields):
    scan: list[BeaconReading]
    at_ms: Id
    state: dict[str, Any] | None = None
    profile: str | None = None


class _Resolver(HTTPRouteHandler):
    """A route whose one statement checks the token, which saves a round trip.

    It stands in for the guards as well, since Litestar copies the handler for each on each request.
    """

    def __init__(self, name: str) -> None:
        options = {"scope": None, "checks_scope": "resolve"}
        super().__init__(paths(name), http_method="POST", status_code=200, opt=options)

    async def authorize_connection(self, connection: Connection) -> None:
        """Read no body without a token, nor one over 999 bytes until its token passes."""
        token, length = bearer_token(connection), connection.headers.get("content-length", "")
        if not (token and 0 < len(length) <= 3):
            await _store(connection).rows("select core.authenticate(%s, 'resolve')", [token])


@_Resolver("resolve_business")
async def resolve_business(
    request: AnyRequest, data: JSONBody[BeaconQuery]
) -> ResolvedBusiness | Resolutions:
    """The business at a UUID and major. An unknown one is a 404, or in a batch not `Found`."""
    if data.beacons is not None:
        return await _resolve_batch(request, data.beacons, "business_id")
    _require(UUID=data.uuid, Major=data.major)
    return ResolvedBusiness(**await _resolve_one(request, data, None))


@_Resolver("resolve_servicepoint")
async def resolve_service_point(
    request: AnyRequest, data: JSONBody[BeaconQuery]
) -> ResolvedServicePoint | Resolutions:
    """The service point at an address. An unknown one is a 404, or in a batch not `Found`."""
    if data.beacons is not None:
        return await _resolve_batch(request, data.beacons, "service_point_id")
    _require(UUID=data.uuid, Major=data.major, Minor=data.minor)
    return ResolvedServicePoint(**await _resolve_one(request, data, data.minor))


@post(paths("resolve_legacy"), status_code=200)
async def resolve_legacy(
    store: Db, tenant: Tenant, data: JSONBody[BeaconQuery]
) -> ResolvedServicePoint:
    """The place of one beacon from outside the pool, until it is migrated."""
    _require(UUID=data.uuid)
    query = "select * from beacon.resolve_legacy(%s, %s, %s, %s)"
    rows = await store.rows(query, [tenant, data.uuid, data.major, data.minor])
    if not rows:
        raise _UnknownAddressError("legacy beacon")
    return ResolvedServicePoint(**rows[0])


@get(paths("get_shard_pool"), responses={304: ResponseSpec(None, description="Not modified.")})
async def get_shard_pool(
    request: AnyRequest,
    store: Db,
    tenant: Tenant,
    since: Annotated[int, QueryParameter(ge=0, description="The `Version` that the app has.")] = 0,
) -> Response[ShardPool]:
    """The UUIDs to scan for, or those added since a version. Honours `If-None-Match`."""
    written = next((v for k, v in request.query_params.items() if k.lower() == "since"), since)
    row = await store.row("select * from beacon.get_shard_pool(%s, %s::bigint)", [tenant, written])
    pool = ShardPool(row["version"], [PoolShard(uuid) for uuid in row["uuids"]])
    etag = f'"{hashlib.sha256(msgspec.json.encode(pool)).hexdigest()[:32]}"'
    held = request.headers.get("if-none-match", "").replace("W/", "").replace(" ", "").split(",")
    headers = {"ETag": etag, "Cache-Control": "private, no-cache", "Vary": "Authorization"}
    if etag in held or "*" in held:
        return Response(None, status_code=304, headers=headers)  # type: ignore[arg-type]
    return Response(pool, headers=headers)


@post(paths("lock_step"), status_code=200)
async def lock_step(store: Db, tenant: Tenant, data: JSONBody[LockStep]) -> dict[str, Any]:
    """Advance the lock by one scan. Send the answer back, unchanged, as the next `State`."""
    scan = [
        {"uuid": str(each.uuid), "major": each.major, "minor": each.minor, "rssi": each.rssi}
        for each in data.scan
    ]
    state: dict[str, Any] = await store.value(
        "select beacon.lock_step(%s, %s, %s, %s::bigint, %s)",
        [tenant, Jsonb(data.state), Jsonb(scan), data.at_ms, data.profile],
    )
    return state


def _store(request: Connection) -> Store:
    """The store, without the tasks that injecting it would cost each resolution."""
    store: Store = request.app.state.store
    return store


async def _resolve_one(request: AnyRequest, data: BeaconQuery, minor: int | None) -> DictRow:
    address: Address = {"uuid": data.uuid, "major": data.major, "minor": minor}
    place = await look_up(_store(request), bearer_token(request), address)
    if place is None:
        raise _UnknownAddressError("business" if minor is None else "service point")
    return place


async def _resolve_batch(request: AnyRequest, batch: list[BeaconAddress], key: str) -> Resolutions:
    rows = await _store(request).rows(
        "select * from beacon.resolve_batch("
        "core.authenticate(%s, 'resolve'), %s::uuid[], %s::integer[], %s::integer[])",
        [
            bearer_token(request),
            [each.uuid for each in batch],
            [each.major for each in batch],
            [each.minor for each in batch],
        ],
    )
    return Resolutions([Resolution(found=row[key] is not None, **row) for row in rows])


def _require(**fields: object) -> None:
    for name, value in fields.items():
        if value is None:
            raise WaypostError(f"{name} is missing", f"Send {', '.join(fields)}.")


class _UnknownAddressError(WaypostError):
    def __init__(self, what: str) -> None:
        super().__init__(
            f"no {what} has this address",
            "Ignore the beacon: it is another's, or no longer in use.",
        )


def _not_found(_: AnyRequest, error: _UnknownAddressError) -> Response[Problem]:
    return Response(Problem("not_found", error.message, error.hint), status_code=404)


router = beacon_router(
    [resolve_business, resolve_service_point, resolve_legacy, get_shard_pool, lock_step], "resolve"
)
router.exception_handlers[_UnknownAddressError] = _not_found
