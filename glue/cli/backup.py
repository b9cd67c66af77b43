"""waypost backup and waypost restore"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from waypost.cli.base import cli, plain, with_target
from waypost.errors import WaypostError
from waypost.postgres import backup
from waypost.postgres.embedded import EmbeddedPostgres
from waypost.postgres.target import Target


@cli.command("backup")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option(
    "--postgres",
    type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path),
    help="The bin folder of the database's own PostgreSQL, if that is not the embedded one.",
)
@with_target
def backup_command(target: Target, file: Path, postgres: Path | None) -> None:
    """Write the whole database to FILE, pending work included. Waypost may keep running."""
    with _open_with(target, postgres) if postgres and not target.url else target.open() as url:
        left_out = backup.backup(url, file, postgres)
    click.echo(f"Backed up to {file} ({file.stat().st_size:,} bytes).")
    if left_out:
        click.echo(
            "Left out what belongs to an analyst, or this login may not read: "
            + ", ".join(map(plain, left_out))
            + ". None of it is Waypost's. Its owners can save it with pg_dump."
        )


@contextmanager
def _open_with(target: Target, programs: Path) -> Iterator[str]:
    server = EmbeddedPostgres(target.server.folder, programs)
    if not server.exists:
        raise WaypostError(f"there is no database in {server.folder}", "Check --data.")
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
