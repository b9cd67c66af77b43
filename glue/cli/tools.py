"""waypost psql, top and completion"""

import shutil
import signal
import subprocess
import sys

import click
from click.shell_completion import get_completion_class

from waypost.cli.base import cli, with_target
from waypost.postgres import database, embedded
from waypost.postgres.target import Target

_PASS_ON = {"ignore_unknown_options": True, "help_option_names": ["--help"]}


def _run(target: Target, name: str, command: list[str]) -> None:
    """Run a client with the database as its last argument, and exit as it does."""
    with target.open() as url:
        database.connect(url, name).close()
        conninfo, environment = database.for_program(url, application_name=f"waypost {name}")
        # Ctrl-C is for the client, which cancels its query with it.
        signal.signal(signal.SIGINT, lambda *_: None)
        raise SystemExit(subprocess.call([*command, conninfo], env=environment))


@cli.command(context_settings=_PASS_ON)
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
@with_target
def psql(target: Target, arguments: tuple[str, ...]) -> None:
    """Open psql on the database. Further arguments go to psql."""
    # The system's has line editing and TLS, which the embedded one lacks.
    program = shutil.which("psql") or str(embedded.program("psql"))
    _run(target, "psql", [program, *arguments, "--dbname"])


@cli.command(context_settings=_PASS_ON)
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
@with_target
def top(target: Target, arguments: tuple[str, ...]) -> None:
    """Watch the database's sessions in pg-activity. Further arguments go to pg_activity."""
    start = "from pgactivity.cli import main; main()"
    _run(target, "top", [sys.executable, "-c", start, "--app-name", *arguments])


@cli.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print the shell's completion script: eval "$(waypost completion bash)"."""
    kind = get_completion_class(shell)
    assert kind is not None
    click.echo(kind(cli, {}, "waypost", "_WAYPOST_COMPLETE").source())
