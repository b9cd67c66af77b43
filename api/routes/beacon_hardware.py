"""The life of a physical beacon."""

from datetime import datetime
from typing import Annotated, Any, Literal
from uuid import UUID

import msgspec
from litestar import Response, get, post
from litestar.openapi import ResponseSpec
from litestar.params import FromQuery, JSONBody, QueryParameter
from psycopg.rows import DictRow
from psycopg.types.json import Jsonb

from waypost.api.access import Tenant
from waypost.api.routes._beacon import (
    Answer,
    Fields,
    Id,
    Small,
    Uint16,
    beacon_router,
    forgiving,
    paths,
)
from waypost.api.shapes import After, Limit, Page
from waypost.api.store import Db

Status = Literal["unassigned", "assigned", "verified", "retired"]


class HardwareKey(Fields):
    hardware_id: str


class HardwareMove(HardwareKey):
    business_id: Id
    service_point_id: Id


class HardwarePlacement(HardwareMove, kw_only=True):
    move: bool = False
    replaces: str | None = None


class Registration(HardwarePlacement):
    uuid: UUID
    major: Uint16
    minor: Uint16
    tx_power: Small | None = None
    advertising_interval: Small | None = None
    model: str | None = None
    firmware: str | None = None


@forgiving("Sightings")
class Broadcast(HardwareKey):
    uuid: UUID
    major: Uint16
    minor: Uint16
    rssi: Small | None = None
    tx_power: Small | None = None
    company_id: Uint16 | None = None
    battery_percent: Small | None = None
    battery_mv: Small | None = None


class Sightings(Fields):
    sightings: list[Broadcast | None]


class Replacement(HardwareKey):
    replaces: str


class Retirement(HardwareKey):
    silenced: bool = False


class HardwareStatus(Answer):
    status: Status


class Registered(HardwareStatus):
    warning: str | msgspec.UnsetType = msgspec.UNSET


class Assignment(Answer):
    """The address to write to the beacon."""

    status: Status
    uuid: UUID | None
    major: int | None
    minor: int | None


class Recorded(Answer):
    recorded: int
    malformed: int | msgspec.UnsetType = msgspec.UNSET


class FailedVerification(msgspec.Struct):
    error: str
    message: str
    hint: str
    mismatches: list[str] = msgspec.field(default_factory=list, name="Mismatches")
    ok: bool = msgspec.field(default=False, name="OK")


class HardwareHealth(HardwareKey):
    status: Status
    health: str
    business_id: int | None
    business_name: str | None
    service_point_id: int | None
    service_point_name: str | None
    uuid: UUID | None
    major: int | None
    minor: int | None
    tx_power: int | None
    interval_ms: int | None = msgspec.field(name="AdvertisingInterval")
    observed_uuid: UUID | None
    observed_major: int | None
    observed_minor: int | None
    observed_tx_power: int | None
    observed_company_id: int | None = msgspec.field(name="ObservedCompanyId")
    mismatches: list[str]
    verified_at: datetime | None
    last_seen_at: datetime | None
    last_rssi: int | None
    battery_percent: int | None
    battery_mv: int | None
    model: str | None
    firmware: str | None
    replaced_by: str | None
    problem: str | None


class HardwareEvent(HardwareKey):
    event_id: int
    happened_at: datetime
    event: str
    status: Status
    business_id: int | None
    service_point_id: int | None
    uuid: UUID | None
    major: int | None
    minor: int | None
    detail: str | None


@post("/check_placement", status_code=200)
async def check_placement(
    store: Db, tenant: Tenant, data: JSONBody[HardwarePlacement]
) -> HardwareStatus:
    """Fail as registering would, and change nothing. Ask this before writing to a beacon."""
    query = (
        "select beacon.check_placement(%(tenant)s, %(hardware_id)s, %(business_id)s::bigint,"
        " %(service_point_id)s::bigint, %(move)s, %(replaces)s)"
    )
    return HardwareStatus(await store.value(query, _arguments(tenant, data)))


@post(paths("register_beacon_hardware"), status_code=200)
async def register(store: Db, tenant: Tenant, data: JSONBody[Registration]) -> Registered:
    """Record that a beacon was given its service point's address. Any other address is a 409."""
    query = (
        "select beacon.register_hardware(%(tenant)s, %(hardware_id)s, %(business_id)s::bigint,"
        " %(service_point_id)s::bigint, %(uuid)s, %(major)s, %(minor)s, %(tx_power)s,"
        " %(advertising_interval)s, %(model)s, %(firmware)s, %(move)s, %(replaces)s) as status,"
        " beacon._tx_power_problem(%(tx_power)s) as warning"
    )
    row = await store.row(query, _arguments(tenant, data))
    return Registered(row["status"], row["warning"] or msgspec.UNSET)


@post(
    paths("verify_beacon_broadcast"),
    status_code=200,
    responses={409: ResponseSpec(FailedVerification, False, "The beacon is not as it should be.")},
)
async def verify(store: Db, tenant: Tenant, data: JSONBody[Broadcast]) -> Response[HardwareStatus]:
    """Report what a beacon broadcasts. A 409 lists the fields that differ, and is recorded."""
    query = (
        "select * from beacon.verify_broadcast(%(tenant)s, %(hardware_id)s, %(uuid)s, %(major)s,"
        " %(minor)s, %(rssi)s, %(tx_power)s, %(company_id)s, %(battery_percent)s, %(battery_mv)s)"
    )
    row = await store.row(query, _arguments(tenant, data))
    if row["verified"]:
        return Response(HardwareStatus(row["status"]))
    names = {field.name: field.encode_name for field in msgspec.structs.fields(Broadcast)}
    failure: Any = FailedVerification(
        "conflict",
        f"the broadcast is not as registered: {row['problem']}",
        "Restart the beacon by its battery, or write its configuration again.",
        [names[name] for name in row["mismatches"]],
    )
    return Response(failure, status_code=409)


@post("/report_sightings", status_code=200)
async def report_sightings(store: Db, tenant: Tenant, data: JSONBody[Sightings]) -> Recorded:
    """Feed the health view from a scan. No status changes, and a malformed sighting is counted."""
    sound = [msgspec.structs.asdict(each) for each in data.sightings if each]
    query = "select beacon.report_sightings(%s, %s)"
    recorded = await store.value(query, [tenant, Jsonb(sound, msgspec.json.encode)])
    return Recorded(recorded, len(data.sightings) - len(sound) or msgspec.UNSET)


@post("/move_beacon_hardware", status_code=200)
async def move(store: Db, tenant: Tenant, data: JSONBody[HardwareMove]) -> Assignment:
    """Assign a beacon to another service point."""
    query = "select * from beacon.move_hardware(%s, %s, %s::bigint, %s::bigint)"
    return Assignment(**await store.row(query, [tenant, *msgspec.structs.astuple(data)]))


@post("/replace_beacon_hardware", status_code=200)
async def replace(store: Db, tenant: Tenant, data: JSONBody[Replacement]) -> Assignment:
    """Retire the beacon `Replaces`, and assign `HardwareId` in its place."""
    query = "select * from beacon.replace_hardware(%s, %s, %s)"
    return Assignment(**await store.row(query, [tenant, data.hardware_id, data.replaces]))


@post("/unassign_beacon_hardware", status_code=200)
async def unassign(store: Db, tenant: Tenant, data: JSONBody[HardwareKey]) -> HardwareStatus:
    """Return a beacon to the stock, from a service point or from retirement."""
    query = "select beacon.unassign_hardware(%s, %s)"
    return HardwareStatus(await store.value(query, [tenant, data.hardware_id]))


@post("/retire_beacon_hardware", status_code=200)
async def retire(store: Db, tenant: Tenant, data: JSONBody[Retirement]) -> HardwareStatus:
    """Retire a beacon. `Silenced` says that it can no longer broadcast its addresses."""
    query = "select beacon.retire_hardware(%s, %s, %s)"
    return HardwareStatus(await store.value(query, [tenant, data.hardware_id, data.silenced]))


@get("/hardware", opt={"scope": "read"})
async def list_hardware(
    store: Db,
    tenant: Tenant,
    search: Annotated[
        str | None, QueryParameter(description="A hardware id or part of one.")
    ] = None,
    status: FromQuery[Status | None] = None,
    business_id: FromQuery[int | None] = None,
    after: After = None,
    limit: Limit = 100,
) -> Page[HardwareHealth]:
    """Beacons with their wanted and observed configuration, last sighting and battery."""
    query = "select * from beacon.list_hardware(%s, %s, %s, %s::bigint, %s, %s)"
    rows = await store.rows(query, [tenant, search, status, business_id, after, limit])
    items = [HardwareHealth(**_without_tenant(row)) for row in rows]
    return Page(items, items[-1].hardware_id if len(items) == limit else None)


@get("/hardware_history", opt={"scope": "read"})
async def list_history(
    store: Db, tenant: Tenant, hardware_id: FromQuery[str], after: After = None, limit: Limit = 100
) -> Page[HardwareEvent]:
    """What happened to one beacon, newest first."""
    query = "select * from beacon.list_hardware_history(%s, %s, %s::bigint, %s)"
    rows = await store.rows(query, [tenant, hardware_id, after, limit])
    items = [HardwareEvent(**_without_tenant(row)) for row in rows]
    return Page(items, str(items[-1].event_id) if len(items) == limit else None)


def _arguments(tenant: str, data: Fields) -> dict[str, Any]:
    return msgspec.structs.asdict(data) | {"tenant": tenant}


def _without_tenant(row: DictRow) -> DictRow:
    return {name: value for name, value in row.items() if name != "tenant"}


router = beacon_router(
    [
        check_placement,
        register,
        verify,
        report_sightings,
        move,
        replace,
        unassign,
        retire,
        list_hardware,
        list_history,
    ],
    "admin",
)
