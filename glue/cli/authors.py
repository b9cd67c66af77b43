"""Who a record names, and why, for a change that came from the command line."""

import getpass
import os
import socket
from collections.abc import Callable

import click

Command = Callable[..., None]


def _whoever_runs_this() -> str:
    try:
        user = os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):  # A container may run under an id that has no name.
        user = "someone"
    return f"{user}@{socket.gethostname()}"


author_option = click.option(
    "--author",
    envvar="WAYPOST_AUTHOR",
    default=_whoever_runs_this,
    show_default="USER@HOST",
    show_envvar=True,
    help="Who the record names.",
)


def justified(command: Command) -> Command:
    """Gives a command its `reason` and `author`."""
    reason = click.option("--reason", required=True, help="Why. It stays in the record.")
    return reason(author_option(command))
