import shutil
import tempfile
from contextlib import ExitStack
from importlib import metadata
from pathlib import Path

import pytest

from tests.support.system import lacking
from waypost.postgres.embedded import EmbeddedPostgres


@pytest.fixture
def new_server(tmp_path):
    """Starts a server that has an empty database, and none of Waypost's roles."""
    with ExitStack() as stack:

        def start(name, programs=None, **settings):
            server = EmbeddedPostgres(tmp_path / name, programs, {"fsync": "off"} | settings)
            stack.enter_context(server).create_database()
            return server

        yield start


@pytest.fixture
def postgres_15():
    programs = Path("/usr/lib/postgresql/15/bin")
    return programs if programs.exists() else lacking("needs the Debian package postgresql-15")


@pytest.fixture
def open_folder():
    """One that the server's user can read, unlike tmp_path."""
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o755)
        yield Path(name)


@pytest.fixture
def with_pgmq_extension(open_folder):
    """Settings under which a server offers pgmq as an extension."""
    folder = open_folder / "extension"
    folder.mkdir()
    script = Path(metadata.distribution("pgmq").locate_file("pgmq/sql/pgmq.sql"))
    version = script.with_name("VERSION").read_text().split()[-1]
    shutil.copyfile(script, folder / f"pgmq--{version}.sql")
    (folder / "pgmq.control").write_text(
        f"default_version = '{version}'\nschema = pgmq\nrelocatable = false\nsuperuser = false\n"
    )
    return {"extension_control_path": f"{open_folder}:$system"}
