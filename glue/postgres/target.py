"""The database that a command works on."""

import getpass
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from waypost.errors import WaypostError
from waypost.postgres import database, migrate
from waypost.postgres.embedded import EmbeddedPostgres


def default_folder(name: str) -> Path:
    home = os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share"
    return Path(home, "waypost", name)


def whoever_runs_this() -> str:
    if named := os.environ.get("WAYPOST_AUTHOR"):
        return named
    try:
        user = os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):  # A container may run under an id that has no name.
        user = "someone"
    return f"{user}@{socket.gethostname()}"


@dataclass(frozen=True)
class Target:
    """A server's URL, or else the folder of an embedded one."""

    url: str | None
    folder: Path | None

    @property
    def server(self) -> EmbeddedPostgres:
        return EmbeddedPostgres(self.folder or default_folder("site"))

    @contextmanager
    def open(self, create: bool = False) -> Iterator[str]:
        """The database's URL. An embedded server that is not running runs for the duration."""
        if self.url:
            yield self.url
            return
        server = self.server
        if not create and not server.exists:
            raise WaypostError(
                f"there is no database in {server.folder}",
                'Run "waypost up" first, or give --demo, --data or DATABASE_URL.',
            )
        with server:
            server.create_database()
            yield server.url()

    @contextmanager
    def connect(self, purpose: str, mode: str | None = None) -> Iterator[database.Connection]:
        """A connection to a database of this release's schema, and of `mode` if one is given."""
        purpose = f"{purpose} for {whoever_runs_this()}"  # core._actor reads the name from here.
        with self.open() as url, database.connect(url, purpose) as db:
            migrate.require_current(db, mode)
            yield db

    def refuse_default_for(self, mode: str | None) -> None:
        if mode == "hub" and not self.url and not self.folder:
            raise WaypostError(
                "a hub has no default database",
                "Set DATABASE_URL, or give --data a folder for an embedded one.",
            )
