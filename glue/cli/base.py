"""The command groups, and the options that most commands share."""

import functools
import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, LiteralString

import click

from waypost.postgres import database
from waypost.postgres.target import Target, default_folder


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="waypost")
def cli() -> None:
    """A PostgreSQL backend for BLE beacons, RFID readers and power meters.

    Settings come from flags, the environment or .env. Start with "waypost demo".
    """


@cli.group("import")
def import_group() -> None:
    """Read a file into the database."""


@cli.group("export")
def export_group() -> None:
    """Write data out in another system's format."""


def with_target(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags that choose a database, as its `target` argument."""

    @click.option(
        "--database-url",
        envvar="DATABASE_URL",
        show_envvar=True,
        help="A PostgreSQL database to use instead of the embedded one.",
    )
    @click.option(
        "--data",
        envvar="WAYPOST_DATA",
        show_envvar=True,
        type=click.Path(file_okay=False, path_type=Path),
        help="The embedded database's folder, when no server is given.",
    )
    @click.option("--demo", is_flag=True, help='Use the database of "waypost demo".')
    @functools.wraps(command)
    def wrapper(database_url: str | None, data: Path | None, demo: bool, **rest: Any) -> None:
        target = Target(None, default_folder("demo")) if demo else Target(database_url, data)
        command(target=target, **rest)

    return wrapper


tenant_option = click.option(
    "--tenant",
    envvar="WAYPOST_TENANT",
    default="default",
    show_default=True,
    show_envvar=True,
    help="The tenant to work on.",
)
mode_option = click.option(
    "--mode",
    envvar="WAYPOST_MODE",
    type=click.Choice(["site", "hub"]),
    show_envvar=True,
    help="The first migration records the mode (site by default). Later commands check it.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
url_option = click.option(
    "--url",
    envvar="WAYPOST_URL",
    default="http://127.0.0.1:8000",
    show_default=True,
    show_envvar=True,
    help="Where Waypost is served.",
)


def limit_option(default: int) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.option(
        "--limit",
        type=click.IntRange(1, 1000),
        default=default,
        show_default=True,
        help="The most rows to show.",
    )


def time_option(name: str, help: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """An option that takes a time with its offset, since a server's own zone is anyone's guess."""

    def parse(_: click.Context, __: click.Parameter, text: str | None) -> datetime | None:
        if text is None:
            return None
        with suppress(ValueError):
            if (moment := datetime.fromisoformat(text)).tzinfo:
                return moment
        raise click.BadParameter("Give a time with its offset, like 2026-03-02T08:00+01:00.")

    return click.option(name, metavar="TIME", callback=parse, help=help)


def plain(value: object) -> str:
    """A value for a terminal: control characters in users' text are shown, not obeyed."""
    text = "" if value is None else str(value)
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def print_rows(rows: Sequence[Mapping[str, Any]], as_json: bool = False, empty: str = "") -> None:
    """Print rows as aligned columns or as JSON."""
    if as_json:
        click.echo(json.dumps(rows, default=str, indent=2))
    elif not rows:
        click.echo(empty)
    else:
        table = [list(rows[0]), *([plain(cell) for cell in row.values()] for row in rows)]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        for line in table:
            click.echo("  ".join(map(str.ljust, line, widths)).rstrip())


def call(
    target: Target, function: str, arguments: Mapping[str, Any], mode: str | None = None
) -> Any:
    """A command's one call. The arguments go by name, so its flags can be passed as they come."""
    with target.connect(_command_name(), mode) as db:
        return database.value(db.execute(database.call_of(function, arguments), arguments))


def show(
    target: Target,
    query: LiteralString,
    tenant: str,
    as_json: bool,
    empty: str = "",
    mode: str | None = None,
) -> None:
    """Print the rows of a query whose one parameter is the tenant."""
    with target.connect(_command_name(), mode) as db:
        print_rows(db.execute(query, [tenant]).fetchall(), as_json, empty)


def _command_name() -> str:
    return click.get_current_context().find_root().invoked_subcommand or ""
