"""What an app may ask with the token that it ships with."""

from typing import Annotated
from uuid import UUID

from litestar import Response, get, post
from litestar.handlers import HTTPRouteHandler
from litestar.params import JSONBody, QueryParameter
from psycopg.rows import DictRow

from waypost.api.access import Connection, Tenant, bearer_token
from waypost.api.routes._beacon import (
    NOT_MODIFIED,
    Answer,
    AnyRequest,
    Fields,
    Uint16,
    beacon_router,
    forgiving,
    paths,
    unknown_address,
    with_etag,
)
from waypost.api.routes._beacon_allowance import admit
from waypost.api.routes._beacon_lookups import Address, look_up
from waypost.api.store import Db, Store
from waypost.errors import WaypostError


@forgiving("Beacons")
class BeaconAddress(Fields):
    uuid: UUID
    major: Uint16
    minor: Uint16 | None = None


class BeaconQuery(Fields):
    """One address, or up to 1,000 as `Beacons`."""

    uuid: UUID | None = None
    major: Uint16 | None = None
    minor: Uint16 | None = None
    beacons: list[BeaconAddress | None] | None = None


class ResolvedBusiness(Answer):
    business_id: int
    business_name: str


class ResolvedServicePoint(ResolvedBusiness):
    service_point_id: int | None
    service_point_name: str | None
    calibration_db: float = 0


class Resolution(Fields):
    """An address that was malformed is not `Found`, and all its fields are null."""

    found: bool
    uuid: UUID | None
    major: int | None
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
    request: AnyRequest, store: Db, tenant: Tenant, data: JSONBody[BeaconQuery]
) -> ResolvedServicePoint:
    """The place of one beacon from outside the pool, until it is migrated."""
    _require(UUID=data.uuid)
    await admit(request, [(data.uuid, data.major, data.minor)], in_pool=False)
    query = "select * from beacon.resolve_legacy(%s, %s, %s, %s)"
    rows = await store.rows(query, [tenant, data.uuid, data.major, data.minor])
    if not rows:
        raise unknown_address("legacy beacon")
    return ResolvedServicePoint(**rows[0])


@get(paths("get_shard_pool"), responses=NOT_MODIFIED)
async def get_shard_pool(
    request: AnyRequest,
    store: Db,
    tenant: Tenant,
    since: Annotated[int, QueryParameter(ge=0, description="The `Version` that the app has.")] = 0,
    in_use: Annotated[bool, QueryParameter(description="Only those with a business.")] = False,
) -> Response[ShardPool]:
    """The UUIDs to scan for: all, the new ones, or those in use. Honours `If-None-Match`."""
    written = next((v for k, v in request.query_params.items() if k.lower() == "since"), since)
    query = "select * from beacon.get_shard_pool(%s, %s::bigint, %s)"
    row = await store.row(query, [tenant, written, in_use])
    return with_etag(request, ShardPool(row["version"], [*map(PoolShard, row["uuids"])]))


def _store(request: Connection) -> Store:
    """The store, without the tasks that injecting it would cost each resolution."""
    store: Store = request.app.state.store
    return store


async def _resolve_one(request: AnyRequest, data: BeaconQuery, minor: int | None) -> DictRow:
    await admit(request, [(data.uuid, data.major, minor)])
    address: Address = {"uuid": data.uuid, "major": data.major, "minor": minor}
    place = await look_up(_store(request), bearer_token(request), address)
    if place is None:
        raise unknown_address("business" if minor is None else "service point")
    return place


async def _resolve_batch(
    request: AnyRequest, batch: list[BeaconAddress | None], key: str
) -> Resolutions:
    rows = await _store(request).rows(
        "select * from beacon.resolve_batch("
        "core.authenticate(%s, 'resolve'), %s::uuid[], %s::integer[], %s::integer[])",
        [
            bearer_token(request),
            [each and each.uuid for each in batch],
            [each and each.major for each in batch],
            [each and each.minor for each in batch],
        ],
    )
    await admit(request, [(each.uuid, each.major, each.minor) for each in batch if each])
    return Resolutions([Resolution(found=row[key] is not None, **row) for row in rows])


def _require(**fields: object) -> None:
    for name, value in fields.items():
        if value is None:
            raise WaypostError(f"{name} is missing", f"Send {', '.join(fields)}.")


router = beacon_router(
    [resolve_business, resolve_service_point, resolve_legacy, get_shard_pool], "resolve"
)
