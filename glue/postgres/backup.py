"""Backs a database up with pg_dump, and restores it with the roles that a dump lacks."""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from psycopg import sql

from waypost.errors import WaypostError
from waypost.postgres import database, embedded, migrate
from waypost.postgres.backup_limits import left_out
from waypost.postgres.database import Connection

_OUR_ROLES = {"waypost_app", "waypost_ingest", "waypost_analyst"}
_GRANTEE = re.compile(r'^GRANT .* TO ("(?:[^"]|"")+"|[a-z0-9_$]+)(?: WITH GRANT OPTION)?;$', re.M)
_OUR_TABLES = """
    select
        c.oid::regclass::text as name, c.relkind = 'p' as partitioned,
        has_table_privilege(c.oid, 'select') and not row_security_active(c.oid) as readable
    from pg_class c
    join pg_namespace n on n.oid = c.relnamespace
    where c.relkind in ('r', 'p', 'S') and (
        n.nspname = any(%s) and c.relowner = n.nspowner
        or n.nspname = 'pgmq' and c.relowner = (
            select nspowner from pg_namespace where nspname = 'core'
        )
    )
"""
_AS_OWNER = "Give DATABASE_URL the login that owns the database, without a pooler between."


def backup(url: str, file: Path, programs: Path | None = None) -> list[str]:
    """Write a pg_dump archive, and return what it leaves out.

    The file is replaced only by one that is complete and on disk.
    `programs` is the bin folder of the server's own build. Its pg_dump leaves out what is private
    to that build, such as column options that another would refuse.
    """
    if file.exists() and not file.is_file():
        raise WaypostError(f"{file} is not a regular file", "Name a file to write the backup to.")
    conninfo, environment = database.for_program(url)
    with database.connect(url, "backup") as db, _held_still(db), _replacing(file) as draft:
        pg_dump = programs / "pg_dump" if programs else _program("pg_dump", db)
        others = left_out(db)
        done = subprocess.run(
            [
                pg_dump,
                *(each.pg_dump_flag for each in others),
                "--format=custom",
                f"--file={draft}",
                "--no-password",
                f"--dbname={conninfo}",
            ],
            env=environment,
            capture_output=True,
            check=False,
        )
        if done.returncode:
            raise WaypostError(f"pg_dump failed: {_complaint(done.stderr)}", _AS_OWNER)
    return [each.description for each in others]


@contextmanager
def _held_still(db: Connection) -> Iterator[None]:
    """Keep out migrations, and TRUNCATE, which would empty a table behind pg_dump's snapshot."""
    with migrate.locked(db, shared=True):
        if not _holds_waypost(db):
            raise WaypostError(
                "the database does not contain Waypost", "Check DATABASE_URL or --data."
            )
        for table in db.execute(_OUR_TABLES, [migrate.SCHEMA.names]).fetchall():
            if not table["readable"]:
                raise WaypostError("this login may not read Waypost's tables", _AS_OWNER)
            if table["partitioned"]:
                db.execute(f"lock table {table['name']} in access share mode".encode())
        yield


@contextmanager
def _replacing(file: Path) -> Iterator[Path]:
    """A private file that takes the place of `file` if the block succeeds."""
    file = file.resolve()
    try:
        descriptor, name = tempfile.mkstemp(".partial", f".{file.name}.", file.parent)
    except OSError as error:
        raise WaypostError(
            f"cannot write to {file.parent}: {error.strerror}", "Name a file in another folder."
        ) from error
    try:
        yield Path(name)
        os.fsync(descriptor)
        Path(name).replace(file)
    finally:
        os.close(descriptor)
        Path(name).unlink(missing_ok=True)
    folder = os.open(file.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def restore(url: str, file: Path) -> list[str]:
    """Load an archive into a database without Waypost, whole or not at all, and migrate it.

    Returns the roles that it names and that have no login on this server.
    """
    grantees = _grantees(file)
    with database.connect(url, "restore") as db:
        if _holds_waypost(db):
            raise WaypostError(
                "the database already contains Waypost, and a restore never overwrites it",
                "Give --data a new folder, or DATABASE_URL an empty database.",
            )
        created = _missing(db, grantees | _OUR_ROLES)
        _load(db, url, file, created)
        # Some functions are written for the server's version, so all are loaded anew.
        db.execute("update core.installation set code_checksum = null")
        migrate.migrate(url)
        db.execute("analyze")
        granted = db.execute("select role_name from core.tenant_grant").fetchall()
        return sorted((created - _OUR_ROLES) | _missing(db, {row["role_name"] for row in granted}))


def _grantees(file: Path) -> set[str]:
    """The roles that a Waypost archive grants anything to."""
    done = subprocess.run(
        [*_unpacking(file), "--schema-only"], capture_output=True, check=False, env={}
    )
    if done.returncode:
        raise WaypostError(
            f"cannot read {file}: {_complaint(done.stderr)}",
            'Give a file from "waypost backup" or "pg_dump --format=custom".',
        )
    script = done.stdout.decode(errors="replace")
    if "\nCREATE TABLE core.installation " not in script:
        raise WaypostError(
            f"{file} does not contain Waypost", "Give a backup of a whole site or hub."
        )
    names: list[str] = _GRANTEE.findall(script)
    return {name[1:-1].replace('""', '"') if name[0] == '"' else name for name in names}


def _unpacking(file: Path) -> list[str | Path]:
    flags = ["--no-owner", "--no-tablespaces", "--no-publications", "--no-subscriptions"]
    return [embedded.program("pg_restore"), *flags, "--file=-", file.absolute()]


def _load(db: Connection, url: str, file: Path, roles: set[str]) -> None:
    """Pipe the archive's script into psql. Without its last line, COMMIT, nothing stays."""
    psql = [str(_program("psql", db)), "--no-psqlrc", "--quiet", "--set=ON_ERROR_STOP=1"]
    conninfo, environment = database.for_program(url)
    with tempfile.TemporaryFile() as complaints:
        with (
            subprocess.Popen(_unpacking(file), stdout=subprocess.PIPE, stderr=complaints) as unpack,
            suppress(BrokenPipeError),
            subprocess.Popen(
                [*psql, "--no-password", f"--dbname={conninfo}"],
                env=environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=complaints,
            ) as load,
        ):
            assert unpack.stdout
            assert load.stdin
            load.stdin.write(_opening(roles))
            _relay(unpack.stdout, load.stdin)
            if unpack.wait() == 0:
                load.stdin.write(b"commit;\n")
        if unpack.returncode or load.wait():
            complaints.seek(0)
            raise WaypostError(
                f"the restore failed, and changed nothing: {_complaint(complaints.read())}",
                "The file must be whole, the server must offer its extensions, and the login "
                "must own the database and have CREATEROLE.",
            )


def _opening(roles: set[str]) -> bytes:
    names = (sql.Identifier(role).as_string() for role in sorted(roles))
    return ("begin;\n" + "".join(f"create role {name} nologin;\n" for name in names)).encode()


def _relay(script: IO[bytes], psql: IO[bytes]) -> None:
    # The script opens with a setting that servers before PostgreSQL 17 would refuse.
    psql.write(script.read(4096).replace(b"\nSET transaction_timeout = 0;", b"", 1))
    shutil.copyfileobj(script, psql)


def _holds_waypost(db: Connection) -> bool:
    return bool(db.execute("select from pg_namespace where nspname = 'core'").rowcount)


def _missing(db: Connection, roles: set[str]) -> set[str]:
    return roles - {row["rolname"] for row in db.execute("select rolname from pg_roles")}


def _program(name: str, db: Connection) -> Path:
    """The embedded program, unless the server needs TLS, which it lacks, or is newer than it."""
    if not db.pgconn.ssl_in_use and db.info.server_version // 10000 <= embedded.major_version():
        return embedded.program(name)
    if found := shutil.which(name):
        return Path(found)
    raise WaypostError(
        f"the embedded {name} cannot be used with TLS, nor with a newer server",
        f"Install PostgreSQL {db.info.server_version // 10000}'s client programs on the PATH.",
    )


def _complaint(output: bytes) -> str:
    lines = output.decode(errors="replace").splitlines()
    first = next((line for line in lines if "error" in line.lower()), "".join(lines[:1]))
    return " ".join(re.sub(r"^.*?error: ", "", first, flags=re.I).split()) or "it was interrupted"
