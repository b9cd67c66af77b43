"""Putting totals right. A hub gets these from its sites instead."""

from typing import Annotated, Literal

import msgspec
from litestar import Router, post
from litestar.params import FromPath, JSONBody, PathParameter

from waypost.api.access import Tenant
from waypost.api.shapes import Author, Moment
from waypost.api.store import Db

MODES = ["site"]

Id = Annotated[int, PathParameter(ge=1, le=2**63 - 1)]


class Justification(msgspec.Struct, forbid_unknown_fields=True, kw_only=True):
    """Why, and who says so. Both stay in the record."""

    reason: str
    author: Author = None


class NewMeterCorrection(Justification, kw_only=True):
    """Each action takes its own few of the optional fields. `since` is in a span, `until` not."""

    action: Literal["exclude", "scale", "replace_meter", "take_other", "move"]
    device: str
    since: Moment | None = None
    until: Moment | None = None
    factor: float | None = None
    field: str | None = None
    value: float | None = None
    site: str | None = None


class SiteRemoval(Justification, kw_only=True):
    with_devices: bool = False


class MeterCorrectionId(msgspec.Struct):
    correction_id: int


class RemovedReadings(msgspec.Struct):
    readings: int


@post("/corrections")
async def correct_meter(
    store: Db, tenant: Tenant, data: JSONBody[NewMeterCorrection]
) -> MeterCorrectionId:
    """Record a correction of a meter. Its totals have changed when the answer comes."""
    return MeterCorrectionId(await store.call("metering.correct", data, tenant=tenant))


@post("/corrections/{correction_id:int}/undo", status_code=204)
async def undo_meter_correction(
    store: Db, tenant: Tenant, correction_id: Id, data: JSONBody[Justification]
) -> None:
    """Take a correction back. Its record stays."""
    await store.call("metering.undo_correction", data, tenant=tenant, correction_id=correction_id)


@post("/imports/{import_id:int}/undo", status_code=204)
async def undo_import(
    store: Db, tenant: Tenant, import_id: Id, data: JSONBody[Justification]
) -> None:
    """Undo a whole import, and restore any readings that it replaced."""
    await store.call("metering.undo_import", data, tenant=tenant, import_id=import_id)


@post("/devices/{device:str}/remove", status_code=200)
async def remove_meter(
    store: Db, tenant: Tenant, device: FromPath[str], data: JSONBody[Justification]
) -> RemovedReadings:
    """Delete a meter with its readings, totals and corrections. This cannot be undone."""
    return RemovedReadings(
        await store.call("metering.remove_device", data, tenant=tenant, device=device)
    )


@post("/sites/{site:str}/remove", status_code=200)
async def remove_site(
    store: Db, tenant: Tenant, site: FromPath[str], data: JSONBody[SiteRemoval]
) -> RemovedReadings:
    """Delete a site that has no meters, or `with_devices` those too. This cannot be undone."""
    return RemovedReadings(await store.call("metering.remove_site", data, tenant=tenant, site=site))


router = Router(
    "/api/metering",
    route_handlers=[correct_meter, undo_meter_correction, undo_import, remove_meter, remove_site],
    opt={"scope": "admin"},
    tags=["Metering"],
)
