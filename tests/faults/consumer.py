"""Follows the change feed through all faults, and keeps its copy in the reference database."""

import threading
from contextlib import suppress

import psycopg

from tests.faults.checks import compare
from tests.support.db import Db

VIEWS = {
    "movement": "tracking.movements",
    "load": "tracking.loads",
    "trip": "tracking.trips",
    "alert": "alert.alerts",
}
_COPY = "create table copy (entity text, key text, data jsonb, primary key (entity, key))"
# Of a page's changes to one row, the last decides.
_APPLY = """
    merge into copy
    using (
        select distinct on (entity, key) *
        from rows from (
            jsonb_to_recordset(%s::jsonb) as (entity text, key text, op text, data jsonb)
        ) with ordinality
        order by entity, key, ordinality desc
    ) change on (change.entity, change.key) = (copy.entity, copy.key)
    when matched and op = 'withdraw' then delete
    when matched then update set data = change.data
    when not matched and op = 'put' then insert values (change.entity, change.key, change.data)
"""


class Consumer:
    """It begins without a cursor, so the feed first gives it every row that there is."""

    def __init__(self, site_url, reference_url):
        self.changes, self.complaints = 0, []
        self._site_url, self._copy, self._cursor = site_url, Db(reference_url), None
        self._copy.execute(_COPY)
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._follow, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop()
        self._copy.conn.close()

    def _stop(self):
        self._stopped.set()
        self._thread.join()

    def _follow(self):
        while not self._stopped.wait(0.2):
            try:
                with (
                    suppress(psycopg.OperationalError),
                    psycopg.connect(
                        self._site_url, autocommit=True, prepare_threshold=None
                    ) as site,
                ):
                    while not self._stopped.wait(0 if self._read_page(site) else 0.3):
                        pass
            except psycopg.Error as error:
                self.complaints.append(f"the feed failed after {self._cursor}: {error}")
                return

    def _read_page(self, connection):
        """Returns whether more waits."""
        changes, count, cursor, more = connection.execute(
            "select changes::text, jsonb_array_length(changes), cursor, more"
            " from feed.read_page('default', %s, 1000)",
            [self._cursor],
        ).fetchone()
        self._copy.execute(_APPLY, changes)
        self._cursor = cursor
        self.changes += count
        return more

    def check(self, site):
        """Read to the end of the feed, and compare the copy with the views at that moment."""
        self._stop()
        yield from self.complaints
        with site.conn.transaction():
            site.execute("set transaction isolation level repeatable read")
            while not self.complaints and self._read_page(site.conn):
                pass
            for entity, view in VIEWS.items():
                shown = f"select to_jsonb(v) - 'tenant' - 'page_key' from {view} v"
                copied = f"select data from copy where entity = '{entity}'"
                yield from compare(f"the feed's copy of {view}", site, shown, self._copy, copied)
