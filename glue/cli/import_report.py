"""What every import prints: progress, how the file was read, and what became of it."""

import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from time import monotonic

import click

from waypost.cli.base import plain
from waypost.errors import WaypostError
from waypost.files.progress import Report
from waypost.postgres.database import Connection, value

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


def say(lines: Iterable[str], *, err: bool = False) -> None:
    for line in lines:
        click.echo(plain(line), err=err)


def set_aside(
    problems: Iterable[str], most: int | None = SHOWN_PROBLEMS, *, err: bool = False
) -> None:
    """Print the first bad rows, each given as "line 7: the reason"."""
    say((f"Set aside {problem}" for problem in islice(problems, most)), err=err)


def warn(lines: Iterable[str]) -> None:
    say((f"Warning: {line}" for line in lines), err=True)


@contextmanager
def naming_refused_lines(
    db: Connection, tenant: str, processor: str, line: str = "", *, err: bool = False
) -> Iterator[None]:
    """Afterwards, print the first rows that the database made dead letters meanwhile.

    `line` is the JSON path of the line in their payloads; without it, their reasons name it.
    """
    since = value(db.execute("select now()"))
    yield
    query = """
        select concat('line ' || line::text || ': ', last_error) as problem
        from core.dead_letters, jsonb_path_query_first(payload, %s::jsonpath, '{}', true) line
        where (tenant, processor) = (%s, %s) and last_failed_at >= %s
            and (jsonb_typeof(line) = 'number' or %s)
        order by line, substring(last_error from '^line ([0-9]+)')::numeric limit %s
    """
    given = [line or "$._", tenant, processor, since, not line, SHOWN_PROBLEMS]
    set_aside((row["problem"] for row in db.execute(query, given)), err=err)


def conclude(counts: Mapping[str, int], things: str, *, kept: bool = True) -> None:
    """Print the totals, and end as every import does. Bad rows may be `kept` as dead letters."""
    total = Counter(counts)
    shown = ["accepted", "duplicates", "rejected", *filter(total.get, ("conflicts", "waiting"))]
    click.echo(f"{things}: " + ", ".join(f"{total[name]:,} {name}" for name in shown))
    fail_for_bad_rows(total["rejected"], total.total() - total["rejected"], kept=kept)


def fail_for_bad_rows(bad: int, usable: int, *, kept: bool = True) -> None:
    """The exit status is 1 if no row was usable, and with --strict for any bad row."""
    hint = "Correct those lines and import the file again."
    if kept:
        hint = 'They are kept: see them, with the reasons, in "waypost dead-letters list".'
    if bad and (not usable or click.get_current_context().meta.get("strict")):
        raise WaypostError("some rows were rejected" if usable else "every row was rejected", hint)
    if bad:
        click.echo(f"Some rows were rejected. {hint}", err=True)
