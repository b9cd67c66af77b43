"""The flags that every import has for reading its file."""

import functools
from collections.abc import Callable
from typing import Any

import click

from waypost.files.options import ReadOptions


def split_pairs(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> list[Any]:
    """The callback of a repeatable NAME=VALUE option."""
    for pair in pairs:
        if "=" not in pair:
            raise click.BadParameter(f"{pair!r} has no equals sign.")
    return [tuple(part.strip() for part in pair.split("=", 1)) for pair in pairs]


READ_FLAGS = {
    "columns": click.option(
        "--column",
        "columns",
        metavar="NAME=HEADER",
        multiple=True,
        callback=split_pairs,
        help="Say which column is which, by header or by number. Repeatable.",
    ),
    "date_order": click.option(
        "--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="How to read 01/02/03."
    ),
    "decimal": click.option(
        "--decimal", type=click.Choice(["point", "comma"]), help="The decimal mark."
    ),
    "encoding": click.option("--encoding", metavar="NAME", help="A code page, such as cp1250."),
    "separator": click.option("--separator", metavar="CHAR", help="A character, tab or space."),
    "has_header": click.option(
        "--header/--no-header",
        "has_header",
        default=None,
        help="Whether the first row names the columns, where they are given by number.",
    ),
    "sheet": click.option("--sheet", metavar="NAME", help="A workbook's sheet, by name or number."),
}


def read_options(given: dict[str, Any]) -> ReadOptions:
    """Take the flags for reading a file out of a command's arguments."""
    return ReadOptions(
        **{name: given.pop(name) for name in [*READ_FLAGS, "members"] if name in given}
    )


def file_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the flags, and hand them to the command as `options: ReadOptions`."""

    @functools.wraps(command)
    def with_options(*args: Any, **given: Any) -> None:
        options = read_options(given)
        command(*args, options=options, **given)

    decorated: Callable[..., None] = with_options
    for flag in reversed(READ_FLAGS.values()):
        decorated = flag(decorated)
    return decorated


file_argument = click.argument("file", metavar="FILE")
dry_run_option = click.option(
    "--dry-run", is_flag=True, help="Show how the file would be read, and write nothing."
)
member_option = click.option(
    "--member", "members", metavar="NAME", multiple=True, help="Files of a zip; * is a wildcard."
)
strict_option = click.option(
    "--strict",
    is_flag=True,
    expose_value=False,
    callback=lambda context, _, value: context.meta.update(strict=value),
    help="Exit with status 1 if any row is bad. The good rows land all the same.",
)
time_zone_option = click.option(
    "--time-zone", metavar="ZONE", help="For times without an offset: Europe/Brussels, +01:00."
)
