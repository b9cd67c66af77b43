"""Prometheus metrics."""

from dataclasses import dataclass

from litestar import Router, get
from prometheus_client import Metric, generate_latest
from psycopg.rows import DictRow

from waypost.api.access import Tenant
from waypost.api.store import Db


@dataclass
class _Collector:
    rows: list[DictRow]

    def collect(self) -> list[Metric]:
        families: dict[str, Metric] = {}
        for row in self.rows:
            name = f"waypost_{row['name']}"
            kind = "counter" if name.endswith("_total") else "gauge"
            family = Metric(name.removesuffix("_total"), row["description"], kind)
            families.setdefault(name, family).add_sample(name, row["labels"], row["value"])
        return list(families.values())


@get("/metrics", media_type="text/plain", opt={"scope": "read"})
async def get_metrics(store: Db, tenant: Tenant) -> str:
    """The whole installation's figures, for Prometheus. Takes a token of the tenant `default`."""
    rows = await store.rows("select * from core._scrape_metrics(%s)", [tenant])
    return generate_latest(_Collector(rows)).decode()


router = Router("/", route_handlers=[get_metrics], tags=["Health"])
