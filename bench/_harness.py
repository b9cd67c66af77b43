"""A durable server for benchmarks, and their report."""

import statistics
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from waypost.postgres.database import Connection, connect
from waypost.postgres.embedded import EmbeddedPostgres
from waypost.postgres.migrate import migrate


@dataclass
class Bench:
    """The server has the settings of `waypost up`: fsync and synchronous commit are on."""

    server: EmbeddedPostgres
    quick: bool

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    @contextmanager
    def database(self, mode: str = "site") -> Iterator[str]:
        """The URL of a new, migrated database."""
        name = f"bench_{uuid.uuid4().hex[:8]}"
        self.server.create_database(name)
        try:
            migrate(self.server.url(name), mode)
            yield self.server.url(name)
        finally:
            with self._admin() as admin:
                admin.execute(f"drop database {name} with (force)")

    def checkpoint(self) -> None:
        """Keep one measurement from paying for the writes of the one before."""
        with self._admin() as admin:
            admin.execute("checkpoint")

    def _admin(self) -> Connection:
        return connect(self.server.url("postgres", "postgres"), "bench")

    def ratio(
        self, work: str, ours: float, baseline: float, unit: str, against: str, target: str = ""
    ) -> None:
        """Report a figure beside its baseline; `target` is like ">= 0.5" or "<= 2"."""
        beside = f"{_number(ours)} {unit} against {_number(baseline)} ({against})"
        print(f"  {work}: {ours / baseline:.2f}x{_verdict(ours / baseline, target)}; {beside}")

    def figure(self, work: str, value: float, unit: str, target: str = "") -> None:
        print(f"  {work}: {_number(value)} {unit}{_verdict(value, target)}")

    def note(self, text: str) -> None:
        print(f"  {text}")


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _verdict(value: float, target: str) -> str:
    if not target:
        return ""
    sign, bound = target.split()
    met = value >= float(bound) if sign == ">=" else value <= float(bound)
    return f" [{target}: {'met' if met else 'MISSED'}]"


def seconds(work: Callable[[], object], repeat: int = 1) -> float:
    """The median time that `work` takes."""
    times = []
    for _ in range(repeat):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return statistics.median(times)
