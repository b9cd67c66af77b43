"""Console pages over HTTP, on ten times the data against the same pages on the first tenth.

Baskets, reads, loads, businesses, beacons, readings, gaps, conflicts, batches, dead letters,
manifests, corrections and the audit trail grow tenfold. The numbers of readers, meters and
customers stay. Pages are found by their links.
"""

import statistics
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from bench import _console_data
from bench._harness import Bench, seconds
from tests.console.client import Console, kind_of
from tests.support.processes import Process
from tests.support.system import free_port
from waypost.postgres.database import Connection, connect, value

Fill = Callable[[Connection, int], None]


def run(bench: Bench) -> None:
    for mode, fill in (("site", _console_data.fill_site), ("hub", _console_data.fill_hub)):
        days = bench.size(20, quick=2)
        with ExitStack() as stack:
            small, large = (
                stack.enter_context(_served(bench, mode, fill, days * scale)) for scale in (1, 10)
            )
            bench.checkpoint()
            _report(bench, mode, _time_pages(small, large, repeat=bench.size(11, quick=3)))


@contextmanager
def _served(bench: Bench, mode: str, fill: Fill, days: int) -> Iterator[Console]:
    with bench.database(mode) as url, connect(url, "bench") as db:
        fill(db, days)
        while value(db.execute("select core.work('queues')")):
            pass
        db.execute("vacuum analyze")
        db.execute("select console.add_operator('bench')")
        port = free_port()
        with (
            Process("serve", "--port", port, DATABASE_URL=url).wait_for(),
            Console(f"http://127.0.0.1:{port}") as client,
        ):
            client.open("/enter", token=value(db.execute("select console.issue_link('bench')")))
            yield client


def _time_pages(small: Console, large: Console, repeat: int) -> dict[str, tuple[float, float]]:
    """Each kind of page's median milliseconds, with the two servers taking turns."""
    found = [{kind_of(a): a for a in client.crawl(exports=False)} for client in (small, large)]
    times = {}
    for kind in sorted(found[0].keys() & found[1].keys()):
        turns = [
            (
                seconds(partial(_get, small, found[0][kind])),
                seconds(partial(_get, large, found[1][kind])),
            )
            for _ in range(repeat)
        ]
        before, after = (1000 * statistics.median(column) for column in zip(*turns, strict=True))
        times[kind] = (before, after)
    return times


def _get(client: Console, address: str) -> None:
    client.get(address).raise_for_status()


def _report(bench: Bench, mode: str, times: dict[str, tuple[float, float]]) -> None:
    ranked = sorted(times, key=lambda kind: times[kind][1] / times[kind][0], reverse=True)
    slowest = max(times, key=lambda kind: times[kind][1])
    shown = [("worst ratio", kind) for kind in ranked[:3]]
    shown += [("median ratio", ranked[len(ranked) // 2]), ("slowest", slowest)]
    bench.note(f"{mode}: {len(times)} kinds of page")
    # With so little data, the smaller pages are not full, and are quicker for that.
    target = "" if bench.quick else "<= 2"
    for why, kind in shown:
        before, after = times[kind]
        bench.ratio(f"{mode}, {why}, {kind}", after, before, "ms", "a tenth of the data", target)
