"""Sites and meters, and how they are now. Each list has at most a row for each device."""

from datetime import datetime
from typing import Literal
from uuid import UUID

import msgspec
from litestar import Response, Router, get
from litestar.handlers import HTTPRouteHandler
from psycopg.sql import SQL, Identifier

from waypost.api.access import Tenant
from waypost.api.csv_export import AlsoCsv, Format, whole
from waypost.api.store import Db


class Site(msgspec.Struct):
    """The sites."""

    site: str
    time_zone: str
    address: str | None
    municipality_id: int | None
    is_active: bool
    uuid: UUID


class Meter(msgspec.Struct):
    """The meters."""

    device: str
    site: str
    time_zone: str
    name: str
    description: str | None
    is_active: bool
    wraps_at_kwh: float | None
    max_gap_seconds: float
    first_measured_at: datetime | None
    last_measured_at: datetime | None
    uuid: UUID
    max_power_kw: float | None
    multiplier: float
    register: Literal["cumulative", "net", "daily"]
    parent: str | None
    role: Literal["grid", "load", "generation", "storage"] | None


class LatestReading(msgspec.Struct):
    """Each meter's latest reading."""

    device: str
    site: str
    time: datetime
    active_power_kw: float | None
    power_at: datetime | None
    reactive_power_kvar: float | None
    apparent_power_kva: float | None
    power_factor: float | None
    voltage_v: float | None
    frequency_hz: float | None
    energy_imported_kwh: float | None
    energy_exported_kwh: float | None
    interval_imported_kwh: float | None
    interval_exported_kwh: float | None


class SilentMeter(msgspec.Struct):
    """Active meters that have sent nothing for longer than their max_gap, or ever."""

    device: str
    site: str
    last_measured_at: datetime | None


class WaitingDevice(msgspec.Struct):
    """Devices whose rows wait for their meter to be added."""

    device: str
    row_count: int
    first_received_at: datetime
    last_received_at: datetime


class SiteOverview(msgspec.Struct):
    """Each site's power now and energy today."""

    site: str
    devices: int
    silent_devices: int
    last_measured_at: datetime | None
    live_power_kw: float | None
    kwh_imported_today: float
    kwh_exported_today: float


class Removal(msgspec.Struct):
    """Meters and sites that were removed, by whom and why."""

    removed_at: datetime
    kind: Literal["device", "site"]
    name: str
    site: str | None
    readings: int
    author: str
    reason: str
    uuid: UUID


def _view(view: str, shape: type[msgspec.Struct]) -> HTTPRouteHandler:
    """A route that gives a view's rows for the tenant, in the order of the shape's first field."""
    query = SQL("select {} from metering.{} where tenant = %s order by 1").format(
        SQL(", ").join(map(Identifier, shape.__struct_fields__)), Identifier(view)
    )

    @get(
        f"/{view.replace('_', '-')}",
        summary=f"List{shape.__name__}s",
        description=shape.__doc__,
        operation_class=AlsoCsv,
    )
    async def list_rows(
        store: Db, tenant: Tenant, format: Format = "json"
    ) -> Response[list[shape]]:  # type: ignore[valid-type]
        return whole(view, shape, await store.rows(query, [tenant]), format)

    return list_rows


router = Router(
    "/api/metering",
    route_handlers=[
        _view("sites", Site),
        _view("devices", Meter),
        _view("latest", LatestReading),
        _view("silent_devices", SilentMeter),
        _view("waiting", WaitingDevice),
        _view("site_overview", SiteOverview),
        _view("removals", Removal),
    ],
    opt={"scope": "read"},
    tags=["Metering"],
)
