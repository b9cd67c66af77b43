"""What every import prints: progress, how the file was read, and what became of it."""

import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from time import monotonic

import click

from waypost.cli.base import plain
from waypost.errors import WaypostError
from waypost.files.progress import Report

SHOWN_PROBLEMS = 5
_LOG_SECONDS = 5


@contextmanager
def progress() -> Iterator[Report]:
    """A bar on a terminal; elsewhere, a line every few seconds. Both go to standard error."""
    if not sys.stderr.isatty():
        yield _logger()
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Opening", total=1)
        yield lambda step, done: bar.update(task, description=step, completed=min(done, 0.999))


def _logger() -> Report:
    due = monotonic() + _LOG_SECONDS

    def report(step: str, done: float) -> None:
        nonlocal due
        if monotonic() >= due:
            click.echo(f"{step}: {done:.0%}", err=True)
            due = monotonic() + _LOG_SECONDS

    return report


def say(lines: Iterable[str]) -> None:
    for line in lines:
        click.echo(plain(line))


def conclude(counts: Mapping[str, int], things: str) -> None:
    """Print the totals. It is a failure if there were only bad rows."""
    total = Counter(counts)
    click.echo(
        f"{things}: {total['accepted']:,} accepted, {total['duplicates']:,} duplicates, "
        f"{total['rejected']:,} rejected"
        + f", {total['waiting']:,} waiting"
        * bool(total["waiting"])
    )
    hint = 'See them, with the reasons, in "waypost dead-letters list".'
    if total["rejected"] and total["rejected"] == total.total():
        raise WaypostError("every row was rejected", hint)
    if total["rejected"]:
        click.echo(f"The rejected rows are kept. {hint}")
