"""waypost backup and waypost restore"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from waypost import backup
from waypost.cli.base import Target, cli, plain, with_target
from waypost.embedded import EmbeddedPostgres
from waypost.errors import WaypostError


@cli.command("backup")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option(
    "--postgres",
    type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path),
    help="For a data folder of an older PostgreSQL: the bin folder of that major version.",
)
@with_target
def backup_command(target: Target, file: Path, postgres: Path | None) -> None:
    """Write the whole database to FILE, pending work included. Waypost may keep running."""
    with _open_with(target, postgres) if postgres else target.open() as url:
        backup.backup(url, file)
    click.echo(f"Backed up to {file} ({file.stat().st_size:,} bytes).")


@contextmanager
def _open_with(target: Target, programs: Path) -> Iterator[str]:
    server = EmbeddedPostgres(target.server.folder, programs)
    if target.url or not server.exists:
        raise WaypostError(
            "--postgres is for an embedded database's folder",
            "Give that folder as --data, and leave DATABASE_URL unset.",
        )
    with server:
        yield server.url()


@cli.command("restore")
@click.argument("file", type=click.Path(exists=True, path_type=Path))
@with_target
def restore_command(target: Target, file: Path) -> None:
    """Load a backup into a new data folder or an empty database, and migrate it."""
    with target.open(create=True) as url:
        absent = backup.restore(url, file)
    click.echo(f"Restored {file}.")
    if absent:
        click.echo(
            "A backup holds no logins. Give these roles theirs, and their memberships, again: "
            + ", ".join(map(plain, absent))
        )
