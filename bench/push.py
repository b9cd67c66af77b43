"""The database's CPU time for a small push over HTTP, against the first release's."""

import statistics
import tempfile
from contextlib import ExitStack
from pathlib import Path

from bench._harness import Bench
from bench._pushes import METERS, Customers, postmaster
from tests.release import frozen, history
from tests.support import processes
from tests.support.db import Db

ROUNDS = 5


def run(bench: Bench) -> None:
    commit = frozen.releases()[0].read("about")["commit"]
    if not history.commit_of(commit):
        bench.note(f"skipped: git's history lacks the release, {commit[:7]}")
        return
    with ExitStack() as stack:
        released = history.install(commit, Path(stack.enter_context(tempfile.TemporaryDirectory())))
        bench.server.create_database("released_hub")
        old_url = bench.server.url("released_hub")
        frozen.succeed(processes.run("migrate", "--mode", "hub", DATABASE_URL=old_url, **released))
        hubs = []
        for url, env in ((stack.enter_context(bench.database("hub")), {}), (old_url, released)):
            db = stack.enter_context(Db(url))
            customers = Customers(db, bench.size(300, 50))
            hubs.append((customers, stack.enter_context(customers.served(**env))))
        servers = [postmaster(db)]
        for customers, http in hubs:
            customers.cost(http, servers)
            customers.db.execute("analyze")
        rounds = [[c.cost(http, servers)[0] for c, http in hubs] for _ in range(ROUNDS)]
    ours, theirs = map(statistics.median, zip(*rounds, strict=True))
    bench.ratio(f"CPU for a push of {METERS} rows", ours, theirs, "ms", "release 0.1", "<= 0.5")
