"""Grafana's dashboards, embedded."""

from litestar import Router, get
from litestar.params import FromQuery

from waypost.api.console.visit import Answer, Visiting


@get("/dashboards")
async def dashboards(visit: Visiting, customer: FromQuery[str] = "") -> Answer:
    return visit.page("dashboards", customer=customer)


router = Router("/", route_handlers=[dashboards])
