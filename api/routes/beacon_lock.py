"""The table lock: run on the server, or handed to a phone to run offline."""

from typing import Annotated, Any, Literal, NotRequired, TypedDict
from uuid import UUID

from litestar import Response, get, post
from litestar.params import JSONBody, QueryParameter
from psycopg.types.json import Jsonb

from waypost.api.access import Tenant
from waypost.api.routes._beacon import (
    NOT_MODIFIED,
    Answer,
    AnyRequest,
    Fields,
    Id,
    Uint16,
    beacon_router,
    forgiving,
    paths,
    unknown_address,
    with_etag,
)
from waypost.api.routes._beacon_allowance import WHOLE_BUSINESS, Try, admit
from waypost.api.store import Db

Reason = Literal[
    "business_locked",
    "business_changed",
    "service_point_locked",
    "stronger",
    "vanished",
    "lost",
    "clock_reset",
    "removed",
]


@forgiving("Scan")
class BeaconReading(Fields):
    uuid: UUID
    major: Uint16
    minor: Uint16
    rssi: float | None = None


class LockStep(Fields):
    scan: list[BeaconReading | None]
    at_ms: Id
    state: dict[str, Any] | None = None
    profile: str | None = None


class LockRegion(TypedDict):
    uuid: str
    major: int


class LockState(TypedDict):
    """The fields from `at_ms` on are the lock's memory."""

    business_id: int | None
    business_name: str | None
    service_point_id: int | None
    service_point_name: str | None
    uuid: str | None
    major: int | None
    minor: int | None
    region: LockRegion | None
    reason: Reason | None
    confidence: NotRequired[float]
    malformed_readings: NotRequired[int]
    profile: str
    at_ms: int
    heard_at_ms: int | None
    candidate: dict[str, Any] | None
    challenger: dict[str, Any] | None
    levels: list[dict[str, Any]]
    steadiness: NotRequired[float]
    settled: NotRequired[float]
    jitter: NotRequired[float]
    gap_ms: NotRequired[float]
    gap_weight: NotRequired[float]
    since_ms: NotRequired[int | None]


class LockProfile(TypedDict):
    name: str
    method: Literal["adaptive", "scans"]
    averaging: Literal["dbm", "power"]
    alpha: float
    window_ms: int
    switch_margin_db: float
    steady_margin_db: float
    switch_hold_ms: int
    lost_timeout_ms: int
    business_margin_db: float
    business_scans: int


class VenuePoint(Fields):
    minor: int
    service_point_id: int
    service_point_name: str
    calibration_db: float


class Venue(Answer):
    uuid: UUID
    major: int
    business_id: int
    business_name: str
    service_points: list[VenuePoint]
    profile: LockProfile


@post(paths("lock_step"), status_code=200)
async def lock_step(
    request: AnyRequest, store: Db, tenant: Tenant, data: JSONBody[LockStep]
) -> LockState:
    """Advance the lock by one scan. Send the answer back, unchanged, as the next `State`.

    Use the `Profile` adaptive. A malformed reading is left out, and counted.
    """
    heard = [each for each in data.scan if each]
    scan = [
        {"uuid": str(each.uuid), "major": each.major, "minor": each.minor, "rssi": each.rssi}
        for each in heard
    ]
    state: LockState = await store.value(
        "select beacon.lock_step(%s, %s, %s, %s::bigint, %s)",
        [tenant, Jsonb(data.state), Jsonb(scan), data.at_ms, data.profile],
    )
    tries: list[Try] = [(each.uuid, each.major, None) for each in heard]
    # A state can be forged, so the place that the answer names counts as well.
    if state["uuid"] and state["major"] is not None:
        tries.append((UUID(state["uuid"]), int(state["major"]), state["minor"]))
    await admit(request, tries)
    if len(heard) < len(data.scan):
        state["malformed_readings"] = len(data.scan) - len(heard)
    return state


@get(paths("get_venue"), responses=NOT_MODIFIED)
async def get_venue(
    request: AnyRequest,
    store: Db,
    tenant: Tenant,
    shard: Annotated[UUID, QueryParameter(name="uuid")],
    major: Annotated[int, QueryParameter(ge=0, le=65535)],
    profile: Annotated[str, QueryParameter(description="A lock profile's name.")] = "adaptive",
) -> Response[Venue]:
    """A business's tables, calibrations and profile, to lock offline. Honours `If-None-Match`."""
    await admit(request, [(shard, major, -1 - part) for part in range(WHOLE_BUSINESS)])
    query = "select * from beacon.get_venue(%s, %s, %s, %s)"
    for row in await store.rows(query, [tenant, shard, major, profile]):
        points = [VenuePoint(**each) for each in row["service_points"]]
        business = row["business_id"], row["business_name"]
        return with_etag(request, Venue(shard, major, *business, points, row["constants"]))
    raise unknown_address("business")


router = beacon_router([lock_step, get_venue], "resolve")
