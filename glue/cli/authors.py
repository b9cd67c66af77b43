"""Who a record names, and why, for a change that came from the command line."""

from collections.abc import Callable

import click

from waypost.postgres.target import whoever_runs_this

Command = Callable[..., None]


author_option = click.option(
    "--author",
    envvar="WAYPOST_AUTHOR",
    default=whoever_runs_this,
    show_default="USER@HOST",
    show_envvar=True,
    help="The author to record for this change.",
)


def justified(command: Command) -> Command:
    """Gives a command its `reason` and `author`."""
    reason = click.option("--reason", required=True, help="The reason to record for this change.")
    return reason(author_option(command))
