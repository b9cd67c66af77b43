"""Loads, the baskets that are out, and what a person should settle."""

from litestar import Router, get
from litestar.params import FromPath, FromQuery

from waypost.api.console.access import ONE_TENANT
from waypost.api.console.visit import Answer, Visiting

MODES = ["site"]

# A basket joins a stack through a camera's image of its label.
_STACKS = """
    select s.*, (
        select l.image from tracking.labels l
        where (l.tenant, l.oblpn, l.load_id) = (%(tenant)s, s.oblpn, s.load_id)
        order by l.read_at desc limit 1
    ) as image
    from tracking.stacks s
    where s.tenant = %(tenant)s and s.load_id = %(id)s
    order by s.oblpn
"""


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
        stacks=await visit.rows(_STACKS, id=load_id),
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


@get("/manifests")
async def manifests(visit: Visiting) -> Answer:
    listing = visit.listing(
        "select * from iot.files where tenant = %(tenant)s"
        " and (%(after)s::bigint is null or file_id < %(after)s::bigint)"
        " order by file_id desc limit %(limit)s",
        "file_id",
    )
    return await visit.list_page("tracking/manifests", listing)


router = Router(
    "/tracking", route_handlers=[loads, load, outstanding, exceptions, manifests], opt=ONE_TENANT
)
