"""Brings a database to this release's schema, and tells whether it is there."""

import logging
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from psycopg import errors, sql

from waypost import database, dbmate
from waypost.database import Connection
from waypost.errors import WaypostError
from waypost.schema import VERSION, Migration, Schema, pgmq_script

log = logging.getLogger(__name__)
SCHEMA = Schema()
# Until a database is distributed, Citus is not to copy its objects to the workers.
_STAY_LOCAL = (
    "select set_config('citus.enable_ddl_propagation', 'off', false)"
    " from pg_extension where extname = 'citus';\n"
)
_IS_DISTRIBUTED = "select from pg_tables where (schemaname, tablename) = ('cluster', 'anchor')"


@dataclass(frozen=True)
class Status:
    """A database, compared with a release's schema."""

    applied: list[Migration]
    pending: list[Migration]
    unknown: list[str]
    mode: str | None
    code_version: str | None
    functions_current: bool
    distributed: bool

    @property
    def current(self) -> bool:
        return self.functions_current and not self.pending and not self.unknown

    def refuse_newer(self) -> None:
        if self.unknown or _release(self.code_version or "0") > _release(VERSION):
            which = f"migration {self.unknown[-1]}" if self.unknown else self.code_version
            raise WaypostError(
                f"the database has a newer schema ({which}) than Waypost {VERSION} knows",
                "Upgrade Waypost, or roll the database back with the newer release.",
            )

    def refuse_other_mode(self, mode: str | None) -> None:
        if mode and self.mode and mode != self.mode:
            raise WaypostError(
                f"this is a {self.mode} database and cannot run in {mode} mode",
                f"Leave out --mode, or point DATABASE_URL or --data at a {mode}'s database.",
            )


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]


def _table() -> sql.Identifier:
    return sql.Identifier(*dbmate.settings()["migrations-table"].split("."))


def status(db: Connection, schema: Schema = SCHEMA) -> Status:
    try:
        rows = db.execute(sql.SQL("select version from {}").format(_table())).fetchall()
    except errors.UndefinedTable:
        rows = []
    try:
        installed = database.one(db.execute("select * from core.describe_installation()"))
    except (errors.InvalidSchemaName, errors.UndefinedFunction):
        installed = {}
    versions = {row["version"] for row in rows}
    known = schema.migrations
    return Status(
        applied=[migration for migration in known if migration.version in versions],
        pending=[migration for migration in known if migration.version not in versions],
        unknown=sorted(versions - {migration.version for migration in known}),
        mode=installed.get("mode"),
        code_version=installed.get("code_version"),
        functions_current=installed.get("code_checksum") == schema.checksum,
        distributed=bool(db.execute(_IS_DISTRIBUTED).rowcount),
    )


def require_current(db: Connection, mode: str | None = None) -> str:
    """Refuse a database that this release cannot work with; otherwise return its mode."""
    found = status(db)
    found.refuse_newer()
    found.refuse_other_mode(mode)
    if not found.current or not found.mode:
        raise WaypostError(
            "the database's schema is missing or out of date", 'Run "waypost migrate".'
        )
    return found.mode


@contextmanager
def locked(db: Connection, *, shared: bool = False) -> Iterator[None]:
    """A transaction that keeps every `waypost migrate` out, however long it stays idle."""
    lock = "pg_advisory_xact_lock_shared" if shared else "pg_advisory_xact_lock"
    with db.transaction():
        db.execute("set local idle_in_transaction_session_timeout = 0")
        db.execute(f"select {lock}(hashtextextended('waypost.migrate', 0))")
        yield


@contextmanager
def _alone(url: str) -> Iterator[Connection]:
    """A connection, while no other `waypost migrate` runs: a second one holds the lock."""
    with (
        database.connect(url, "migrate") as guard,
        locked(guard),
        database.connect(url, "migrate") as db,
    ):
        yield db


def _grant_record() -> str:
    """Lets Waypost's processes see which migrations are applied."""
    return f"grant select on {_table().as_string()} to waypost_app;\n"


def migrate(
    url: str, mode: str | None = None, schema: Schema = SCHEMA, *, distribute: bool = False
) -> Status:
    """Apply what is pending, and return the status from before. A distributed hub stays so."""
    with _alone(url) as db:
        before = status(db, schema)
        before.refuse_newer()
        before.refuse_other_mode(mode)
        if distribute:
            mode = mode or before.mode or "hub"
            db.execute(schema.cluster_check(mode).encode())
        db.add_notice_handler(_pass_on_warning)
        if not before.current:
            if not before.distributed:
                db.execute(_STAY_LOCAL)
            db.execute(pgmq_script().encode())
            if before.pending:
                dbmate.run(db, schema.root, "migrate")
            _load_functions(db, _grant_record() + schema.functions_script(mode, before.distributed))
        if distribute and not before.distributed:
            _load_functions(db, schema.read("distribute/prepare.sql"))
            _load_functions(db, schema.functions_script(mode, distributed=True))
        return before


def _pass_on_warning(notice: errors.Diagnostic) -> None:
    # Citus warns of each view and function that stays on the coordinator, as ours are meant to.
    stays_local = "that is not in Citus' metadata" in (notice.message_primary or "")
    if notice.severity_nonlocalized == "WARNING" and not stays_local:
        log.warning("%s", WaypostError(notice.message_primary or "", notice.message_hint or ""))


def _load_functions(db: Connection, script: str) -> None:
    for _ in range(60):
        try:
            with db.transaction():
                db.execute(script.encode())
        except (errors.LockNotAvailable, errors.DeadlockDetected):
            time.sleep(0.5)
        else:
            return
    raise WaypostError(
        "another session has kept one of Waypost's views in use for a minute",
        'The old functions are still in place. End that session and run "waypost migrate" again.',
    )


def rollback(url: str, schema: Schema = SCHEMA) -> Migration:
    """Undo the newest migration, and return it."""
    with _alone(url) as db:
        found = status(db, schema)
        found.refuse_newer()
        if not found.applied:
            raise WaypostError("no migration is applied", "There is nothing to roll back.")
        dbmate.run(db, schema.root, "rollback")
        if len(found.applied) > 1:
            db.execute("update core.installation set code_checksum = null")
        return found.applied[-1]


def script(
    pending: list[Migration],
    mode: str | None,
    schema: Schema = SCHEMA,
    *,
    distributed: bool = False,
) -> str:
    """What `migrate` would run, for a DBA to read and apply with psql."""
    table = _table().as_string()
    steps = [
        ("" if distributed else _STAY_LOCAL) + pgmq_script(),
        f"create table if not exists {table} (version varchar primary key);\n",
        *(f"{each.up}insert into {table} values ('{each.version}');\n" for each in pending),
        _grant_record() + schema.functions_script(mode, distributed),
    ]
    head = f"-- Waypost {VERSION}. Apply with: psql -v ON_ERROR_STOP=1 -f FILE\n"
    return head + "".join(f"\nbegin;\n{step}commit;\n" for step in steps)
