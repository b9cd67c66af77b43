"""Brings a database to this release's schema, and tells whether it is there."""

import logging
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

from psycopg import errors

from waypost.errors import WaypostError
from waypost.postgres import cluster_migrations, database, dbmate, migration_record
from waypost.postgres.database import Connection
from waypost.postgres.migration_record import Record
from waypost.postgres.schema import VERSION, Migration, Schema, pgmq_script

log = logging.getLogger(__name__)
SCHEMA = Schema()
# Until a database is distributed, Citus is not to copy its objects to the workers.
_STAY_LOCAL = (
    "select set_config('citus.enable_ddl_propagation', 'off', false)"
    " from pg_extension where extname = 'citus';\n"
)
# Whoever upgrades, a superuser too, does so as the role that owns Waypost's objects. Its functions
# run with its rights, and could not read a new table that belonged to another.
_AS_OWNER = (
    "select set_config('role', pg_get_userbyid(nspowner), {local}) from pg_namespace"
    " where nspname = 'core' and pg_get_userbyid(nspowner) <> current_user;\n"
)
_BLOCKERS = """
    select distinct format(
        'session %%s of the login %%s (%%s)', a.pid, a.usename,
        coalesce(nullif(a.application_name, ''), 'no application name')
    ) as session, l.pid, l.virtualtransaction
    from pg_locks l
    join pg_stat_activity a using (pid)
    join pg_class c on c.oid = l.relation
    join pg_namespace n on n.oid = c.relnamespace
    where a.datname = current_database() and l.pid <> pg_backend_pid() and l.granted
        and n.nspname = any(%s) and a.usename is not null
"""
PATIENCE_SECONDS = 60.0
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
    record: Record = field(default_factory=Record)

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


def status(db: Connection, schema: Schema = SCHEMA) -> Status:
    record = migration_record.find(db)
    try:
        installed = database.one(db.execute("select * from core.describe_installation()"))
    except (errors.InvalidSchemaName, errors.UndefinedFunction):
        installed = {}
    versions = record.versions
    known = schema.migrations
    return Status(
        applied=[migration for migration in known if migration.version in versions],
        pending=[migration for migration in known if migration.version not in versions],
        unknown=sorted(versions - {migration.version for migration in known}),
        mode=installed.get("mode"),
        code_version=installed.get("code_version"),
        functions_current=installed.get("code_checksum") == schema.checksum,
        distributed=bool(db.execute(_IS_DISTRIBUTED).rowcount),
        record=record,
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
        db.execute(_AS_OWNER.format(local="false").encode())
        yield db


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
        if not before.distributed:
            db.execute(_STAY_LOCAL)
        db.execute(pgmq_script().encode())
        upgrade = ""
        if before.distributed:
            for migration in before.pending:
                _patiently(db, partial(cluster_migrations.up, db, migration, before.record))
        elif before.applied:
            upgrade = _upgrade(before.pending, schema, before.record)
        else:
            _patiently(db, lambda: dbmate.run(db, schema.root, "migrate", before.record.table))
        if not before.current:
            functions = schema.functions_script(mode, before.distributed)
            _load_functions(db, upgrade + before.record.grants() + functions)
        if distribute and not before.distributed:
            _load_functions(db, schema.read("distribute/prepare.sql"))
            _load_functions(db, schema.functions_script(mode, distributed=True))
        return before


def _recorded(migration: Migration, record: Record) -> str:
    return f"{migration.up}insert into {record.table} values ('{migration.version}');\n"


def _upgrade(pending: list[Migration], schema: Schema, record: Record) -> str:
    """Migrations of a database that may be in use, for the transaction that loads the functions.

    dbmate would commit each by itself, and traffic would then run old functions on new tables.
    """
    steps = "".join(_recorded(each, record) for each in pending)
    return steps and schema.read("install/before.sql") + steps


def _pass_on_warning(notice: errors.Diagnostic) -> None:
    # Citus warns of each view and function that stays on the coordinator, as ours are meant to.
    stays_local = "that is not in Citus' metadata" in (notice.message_primary or "")
    if notice.severity_nonlocalized == "WARNING" and not stays_local:
        log.warning("%s", WaypostError(notice.message_primary or "", notice.message_hint or ""))


def _load_functions(db: Connection, script: str) -> None:
    def load() -> None:
        with db.transaction():
            db.execute(script.encode())

    _patiently(db, load)


def _patiently(db: Connection, step: Callable[[], None]) -> None:
    """Run a step that gives way to any lock in its path, until it gets through."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    said = ""
    while True:
        try:
            return step()
        except (errors.LockNotAvailable, errors.DeadlockDetected):
            blockers = _lasting_transactions(db)
        if time.monotonic() > deadline:
            raise WaypostError(
                f"Waypost's tables or views are kept in use by {blockers or 'other sessions'}",
                'End that transaction, or stop the traffic, and run "waypost migrate" again.',
            )
        if blockers and blockers != said:
            log.warning("waiting for the transaction in %s", said := blockers)


def _lasting_transactions(db: Connection) -> str:
    """The sessions that use Waypost's objects, and are in the same transaction a moment later."""
    before = db.execute(_BLOCKERS, [SCHEMA.names]).fetchall()
    time.sleep(0.5)
    after = db.execute(_BLOCKERS, [SCHEMA.names]).fetchall()
    return ", ".join(row["session"] for row in after if row in before)


def rollback(url: str, schema: Schema = SCHEMA) -> Migration:
    """Undo the newest migration, and return it."""
    with _alone(url) as db:
        found = status(db, schema)
        found.refuse_newer()
        if not found.applied:
            raise WaypostError("no migration is applied", "There is nothing to roll back.")
        if found.distributed:
            _patiently(db, partial(cluster_migrations.down, db, found.applied[-1], found.record))
        else:
            _patiently(db, lambda: dbmate.run(db, schema.root, "rollback", found.record.table))
        if len(found.applied) > 1:
            db.execute("update core.installation set code_checksum = null")
        return found.applied[-1]


def script(
    pending: list[Migration],
    mode: str | None,
    schema: Schema = SCHEMA,
    *,
    distributed: bool = False,
    record: Record | None = None,
) -> str:
    """What `migrate` would run, for a DBA to read and apply with psql."""
    record = record or Record()
    steps = [("" if distributed else _STAY_LOCAL) + pgmq_script(), record.creation()]
    functions = record.grants() + schema.functions_script(mode, distributed)
    if record.versions and not distributed:
        steps.append(_upgrade(pending, schema, record) + functions)
    else:
        steps += [*(_recorded(each, record) for each in pending), functions]
    head = f"-- Waypost {VERSION}. Apply with: psql -v ON_ERROR_STOP=1 -f FILE\n"
    head += "set standard_conforming_strings = on;\n"
    begin = "begin;\n" + _AS_OWNER.format(local="true")
    return head + "".join(f"\n{begin}{step}commit;\n" for step in steps)
