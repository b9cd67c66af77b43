"""Correcting a meter, and taking that or an import back. Only a site does this."""

from datetime import datetime, timedelta

import msgspec
from litestar import Router, post
from litestar.params import URLEncodedBody

from waypost.api.console import security
from waypost.api.console.pages.energy import listing_page
from waypost.api.console.visit import Answer, Visiting

MODES = ["site"]


class Justified(msgspec.Struct):
    reason: str
    back: str


class Correction(Justified):
    """`last_at` is the time of the last reading that it applies to."""

    action: str
    device: str
    since: datetime
    last_at: datetime | None = None
    field: str | None = None
    value: float | None = None


class Undo(Justified):
    id: int


@post("/correct")
async def correct(visit: Visiting, data: URLEncodedBody[Correction]) -> Answer:
    number = await visit.value(
        "select metering.correct(%(tenant)s, %(action)s, %(reason)s, %(device)s, %(since)s,"
        " %(last_at)s::timestamptz + %(instant)s, field => %(field)s, value => %(value)s,"
        " author => %(author)s)",
        author=visit.frame["name"],
        instant=timedelta(microseconds=1),
        **msgspec.structs.asdict(data),
    )
    return visit.done(f"Recorded as correction {number}.", security.local_path(data.back))


@post("/undo")
async def undo(visit: Visiting, data: URLEncodedBody[Undo]) -> Answer:
    await visit.rows(
        "select metering.undo_correction(%(tenant)s, %(id)s::bigint, %(reason)s, %(author)s)",
        author=visit.frame["name"],
        **msgspec.structs.asdict(data),
    )
    return visit.done(f"Correction {data.id} is undone.", security.local_path(data.back))


@post("/undo-import")
async def undo_import(visit: Visiting, data: URLEncodedBody[Undo]) -> Answer:
    await visit.rows(
        "select metering.undo_import(%(tenant)s, %(id)s::bigint, %(reason)s, %(author)s)",
        author=visit.frame["name"],
        **msgspec.structs.asdict(data),
    )
    return visit.done(f"Import {data.id} is taken back.", security.local_path(data.back))


imports = listing_page("/imports", "imports", "metering.list_imports", "import_id")
router = Router("/energy", route_handlers=[correct, undo, imports, undo_import])
