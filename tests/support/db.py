"""A terse handle on a database."""

import json
from datetime import datetime

import psycopg


class Db:
    """An autocommit connection whose rows are tuples. Dicts and lists of dicts go as jsonb."""

    def __init__(self, url):
        self.url = url
        self.conn = psycopg.connect(url, autocommit=True, options="-c timezone=UTC")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.conn.close()

    def execute(self, query, *parameters):
        return self.conn.execute(query, [_adapt(each) for each in parameters] or None)

    def rows(self, query, *parameters):
        return self.execute(query, *parameters).fetchall()

    def dicts(self, query, *parameters):
        cursor = self.execute(query, *parameters)
        return [dict(zip((c.name for c in cursor.description), r, strict=True)) for r in cursor]

    def row(self, query, *parameters):
        (row,) = self.rows(query, *parameters)
        return row

    def value(self, query, *parameters):
        (value,) = self.row(query, *parameters)
        return value

    def column(self, query, *parameters):
        return [value for (value,) in self.rows(query, *parameters)]

    def drain(self):
        """Work until idle, and return how much that was."""
        return sum(iter(lambda: self.value("select core.work()"), 0))

    def has_lock_waits(self):
        """Whether a session waits for a lock, here or on a Citus worker."""
        if self.value("select to_regclass('citus_lock_waits')"):
            return bool(self.rows("select from citus_lock_waits"))
        return bool(self.rows("select from pg_locks where not granted"))

    def token(self, scope, tenant="default"):
        return self.value("select core.issue_token(%s, %s)", tenant, scope)


def _adapt(value):
    if isinstance(value, dict) or (
        isinstance(value, list) and value and isinstance(value[0], dict)
    ):
        return psycopg.types.json.Jsonb(value, lambda v: json.dumps(v, default=datetime.isoformat))
    return value
