"""Applies migrations to a distributed hub, which dbmate cannot do.

dbmate sends a whole file as one query, and Citus passes the whole text of an ALTER TABLE's query on
to each shard. So here each statement is a query of its own.
"""

import re
from collections.abc import Iterator

from waypost.postgres.database import Connection
from waypost.postgres.migration_record import Record
from waypost.postgres.schema import Migration

_TOKEN = re.compile(r"""--[^\n]*|'[^']*'|"[^"]*"|(\$\w*\$).*?\1|;""", re.DOTALL)


def _statements(script: str) -> Iterator[str]:
    start = 0
    for token in _TOKEN.finditer(script):
        if token[0] == ";":
            yield script[start : token.end()]
            start = token.end()


def up(db: Connection, migration: Migration, record: Record) -> None:
    _run(db, f"{migration.up}insert into {record.table} values ('{migration.version}');")


def down(db: Connection, migration: Migration, record: Record) -> None:
    script = migration.path.read_text(encoding="utf-8").partition("-- migrate:down")[2]
    _run(db, f"{script}delete from {record.table} where version = '{migration.version}';")


def _run(db: Connection, script: str) -> None:
    with db.transaction():
        db.execute("set local citus.multi_shard_modify_mode = sequential")
        db.execute("set local statement_timeout = 0")
        # While a migration waits for a table, all traffic to that table waits behind it.
        db.execute("set local citus.propagate_set_commands = local")
        db.execute("set local lock_timeout = '500ms'")
        db.execute("set local citus.propagate_set_commands = none")
        for statement in _statements(script):
            db.execute(statement.encode())
