"""Loads, the baskets that are out, and what a person should settle."""

import msgspec
from litestar import Router, get, post
from litestar.params import FromPath, FromQuery, URLEncodedBody

from waypost.api.console import security
from waypost.api.console.visit import Answer, Visiting

MODES = ["site"]


class Correction(msgspec.Struct):
    action: str
    reason: str
    back: str
    epc: str | None = None
    image: str | None = None
    oblpn: str | None = None
    load_id: int | None = None
    exception_id: int | None = None


@get("/loads")
async def loads(visit: Visiting, status: FromQuery[str] = "", q: FromQuery[str] = "") -> Answer:
    listing = visit.listing(
        "select * from tracking.list_loads("
        "%(tenant)s, %(state)s, %(q)s, after => %(after)s, page_size => %(limit)s)",
        "page_key",
        state=status or None,
        q=q.strip() or None,
    )
    counts = await visit.rows("select * from tracking.load_counts where tenant = %(tenant)s")
    by_state = {row["state"]: row["loads"] for row in counts}
    return await visit.list_page("tracking/loads", listing, counts=by_state)


@get("/loads/{load_id:int}")
async def load(visit: Visiting, load_id: FromPath[int]) -> Answer:
    listing = visit.listing(
        "select * from tracking.list_load_trips(%(tenant)s, %(id)s::bigint, %(after)s, %(limit)s)",
        "page_key",
        id=load_id,
    )
    return await visit.list_page(
        "tracking/load",
        listing,
        load=await visit.row(
            "select * from tracking.get_load(%(tenant)s, %(id)s::bigint)", id=load_id
        ),
        stacks=await visit.rows(
            "select * from tracking.stacks where tenant = %(tenant)s and load_id = %(id)s"
            " order by oblpn",
            id=load_id,
        ),
    )


@get("/outstanding")
async def outstanding(
    visit: Visiting, destination: FromQuery[str] = "", lost: FromQuery[str] = ""
) -> Answer:
    listing = visit.listing(
        "select * from tracking.list_outstanding_baskets("
        "%(tenant)s, %(destination)s, %(lost)s, %(after)s, %(limit)s)",
        "page_key",
        destination=destination or None,
        lost=bool(lost),
    )
    destinations = await visit.rows("""
        select o.*, c.mean_cycle_time
        from tracking.outstanding_by_destination o
        left join tracking.summarize_cycle_times(%(tenant)s) c using (destination)
        where o.tenant = %(tenant)s order by o.baskets desc, o.destination
    """)
    return await visit.list_page("tracking/outstanding", listing, destinations=destinations)


@get("/exceptions")
async def exceptions(visit: Visiting, kind: FromQuery[str] = "") -> Answer:
    listing = visit.listing(
        "select * from tracking.list_exceptions(%(tenant)s, %(kind)s, %(after)s, %(limit)s)",
        "page_key",
        kind=kind or None,
    )
    kinds = await visit.rows(
        "select * from tracking.exception_counts where tenant = %(tenant)s order by kind"
    )
    return await visit.list_page("tracking/exceptions", listing, kinds=kinds)


@post("/correct")
async def correct(visit: Visiting, data: URLEncodedBody[Correction]) -> Answer:
    number = await visit.value(
        "select tracking.correct(%(tenant)s, %(action)s, %(reason)s, %(author)s, epc => %(epc)s,"
        " image => %(image)s, oblpn => %(oblpn)s, load_id => %(load_id)s::bigint,"
        " exception_id => %(exception_id)s::bigint)",
        author=visit.frame["name"],
        **msgspec.structs.asdict(data),
    )
    return visit.done(f"Recorded as correction {number}.", security.local_path(data.back))


router = Router("/tracking", route_handlers=[loads, load, outstanding, exceptions, correct])
