"""What the change feed costs tag reads, and what a pass over the alert rules costs a hub."""

import statistics
from contextlib import ExitStack
from functools import partial

from bench._harness import Bench, seconds
from bench._reads import BATCH, Workload, as_payloads, map_readers, store_and_track
from waypost.postgres.database import Connection, connect, one, value

_SETUPS = {
    "absent": "drop function feed._mark_rows cascade",
    "off": "select",
    "on": "select feed.start('default')",
}
_CUSTOMERS = """
    select fleet.register_customer(code, code), metering.add_site(code, 'Site', 'UTC'),
        metering.add_device(code, 'Site', 'm'),
        metering.ingest(code, (
            select jsonb_agg(jsonb_build_object(
                'device', 'm', 'time', now() - q * interval '15 minutes', 'active_power_kw', 5
            ))
            from generate_series(0, 3) q
        ))
    from generate_series(%s::integer + 1, %s) n, concat('C', n) code
"""


def _read_all(db: Connection) -> None:
    page = {"cursor": None, "more": True}
    while page["more"]:
        page = one(
            db.execute("select * from feed.read_page('default', %s, 1000)", [page["cursor"]])
        )


def _feed(bench: Bench) -> None:
    """The three databases take turns, so that a slow moment is not one's alone."""
    workload = Workload(bench.size(10_000, 1_000))
    times: dict[str, list[float]] = {name: [] for name in _SETUPS}
    with ExitStack() as stack:
        dbs = {}
        for name, setup in _SETUPS.items():
            db = stack.enter_context(connect(stack.enter_context(bench.database()), "bench"))
            db.execute(setup.encode())
            map_readers(db)
            dbs[name] = db
        for batches in [bench.size(40, 4), *[4] * bench.size(25, 11)]:
            payloads = as_payloads(workload.take(batches))
            for name, db in dbs.items():
                times[name].append(seconds(partial(store_and_track, db, payloads)))
        rate = {name: 4 * BATCH / statistics.median(each[1:]) for name, each in times.items()}
        bench.ratio("feed off", rate["off"], rate["absent"], "reads/s", "no triggers", ">= 0.95")
        bench.ratio("feed on", rate["on"], rate["absent"], "reads/s", "no triggers")
        rows = value(dbs["on"].execute("select count(*) from tracking.movements"))
        bench.figure("initial state", rows / seconds(partial(_read_all, dbs["on"])), "rows/s")


def _alerts(bench: Bench) -> None:
    customers = bench.size(10_000, 1_000)
    with bench.database("hub") as url, connect(url, "bench") as db:
        for done in range(0, customers, 100):
            db.execute(_CUSTOMERS, [done, done + 100])
        db.execute("analyze")
        db.execute("set jit = off")
        step = partial(db.execute, "select alert._evaluate_next()")
        rounds = [seconds(step) for _ in range(customers // 250 + 1)]
        assert not value(db.execute("select count(*) from core._failing_jobs"))
        overview = seconds(lambda: db.execute("table metering.tenant_overview").fetchall(), 3)
        work = f"all alert rules, {customers:,} customers"
        bench.ratio(work, 1000 * sum(rounds), 1000 * overview, "ms", "metering.tenant_overview")
        bench.figure("the longest round of that", 1000 * max(rounds), "ms")


def run(bench: Bench) -> None:
    _feed(bench)
    _alerts(bench)
