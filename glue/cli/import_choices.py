"""The choices for reading a meter file: given as flags, kept in a profile, or asked for."""

import sys
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import click

from waypost.cli.base import plain
from waypost.cli.import_options import (
    READ_FLAGS,
    member_option,
    read_options,
    split_pairs,
    time_zone_option,
)
from waypost.errors import WaypostError
from waypost.files.options import ReadOptions
from waypost.files.questions import Ask, Question
from waypost.postgres.database import Connection

if TYPE_CHECKING:
    from waypost.files.meters import MeterOptions

_CHOICES = [
    click.option("--device", help="The meter. Not needed if a column names it."),
    time_zone_option,
    click.option("--unit", "units", multiple=True, help="For numbers without one: kWh, Wh, kW..."),
    click.option(
        "--values",
        type=click.Choice(["register", "interval"]),
        help="Whether energy is a running total, or the amount of each interval.",
    ),
    click.option(
        "--power",
        type=click.Choice(["mean", "samples"]),
        help="Whether power is the mean of each interval, or that of one moment.",
    ),
    click.option(
        "--time-marks",
        type=click.Choice(["start", "end"]),
        help="Whether a time is the start or the end of its interval.",
    ),
    click.option("--interval", metavar="LENGTH", help="The length of each interval: 15min, 1h."),
    click.option(
        "--where",
        metavar="HEADER=VALUE",
        multiple=True,
        callback=split_pairs,
        help="Only these rows.",
    ),
    click.option(
        "--as-is",
        is_flag=True,
        help="Import the file although many times are repeated or do not exist.",
    ),
    member_option,
    *READ_FLAGS.values(),
]


def choice_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_CHOICES):
        command = option(command)
    return command


_PARSER = click.command("choices", add_help_option=False)(choice_options(lambda **_: None))


def as_flags(given: dict[str, Any]) -> list[str]:
    """The values of `choice_options`, as a profile keeps them: --unit=kWh."""
    flags = []
    for option in _PARSER.params:
        found, name = given[str(option.name)], option.opts[0]
        if isinstance(found, bool):
            flags += [name] if found else option.secondary_opts
        elif found:
            values = found if option.multiple else [found]
            flags += [f"{name}={v if isinstance(v, str) else '='.join(v)}" for v in values]
    return flags


def parse_flags(flags: Sequence[str]) -> tuple["MeterOptions", ReadOptions]:
    from waypost.files.meters import MeterOptions

    try:
        given = _PARSER.make_context("choices", list(flags)).params
    except click.UsageError as error:
        raise WaypostError(
            f"the profile cannot be used: {error.format_message()}", "Save it again."
        ) from error
    reading = read_options(given)
    return MeterOptions(**given), reading


def overridden(flags: Sequence[str], others: Sequence[str]) -> list[str]:
    """`others`, and those of `flags` that they do not give anew."""
    names = {flag.partition("=")[0] for flag in others}
    return [*(flag for flag in flags if flag.partition("=")[0] not in names), *others]


def profile_flags(db: Connection, tenant: str, name: str) -> list[str]:
    query = "select flags from metering.import_profiles where tenant = %s and name = %s"
    if not (found := db.execute(query, [tenant, name]).fetchone()):
        raise WaypostError(f"there is no profile {name!r}", 'See "waypost meters profiles".')
    return list(found["flags"])


def answered(question: Question, flags: list[str]) -> list[str]:
    """The flags with a person's answers. Without a terminal, the question stays an error."""
    if not (sys.stdin.isatty() and sys.stderr.isatty()):
        raise question
    click.echo(f"{plain(question.message)}.", err=True)
    answers = [flag for ask in question.asks for flag in _ask(ask)]
    if set(answers) <= set(flags):
        raise question
    return [*(flag for flag in flags if flag != question.replaces), *answers]


def _ask(ask: Ask) -> Iterator[str]:
    if not ask.choices:
        yield f"{ask.flag}={click.prompt(ask.flag, err=True)}"
        return
    labels = list(ask.choices)
    number = 1
    if len(labels) > 1:
        menu = ", ".join(f"[{n}] {label}" for n, label in enumerate(labels, 1))
        prompt = plain(f"{ask.subject or ask.flag}: {menu}")
        number = click.prompt(prompt, type=click.IntRange(1, len(labels)), err=True)
    yield from ask.choices[labels[number - 1]]
