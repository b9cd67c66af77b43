"""What a database answers, and how that differs from what a release answered."""

import json
from collections import Counter
from pprint import pformat

# Functions that show stored data which no view does.
_CALLS = [
    "core.list_tokens('default')",
    "console.list_operators()",
    "console.get_appearance()",
    "beacon.get_shard_pool('default')",
]
# These tell how and when work was done, and not what came of it.
LOGS = {
    "alert.alerts",
    "feed.feeds",
    "core.ingest_rates",
    "core.ingest_totals",
    "fleet.ingest_events",
    "fleet.customers",
    "fleet.overview",
    "fleet.hourly_lag",
}
# These list what is built in, which a later release may add to.
_GROWING = {"core.settings", "core.mappings", "beacon.lock_profiles", "alert.kinds", "alert.rules"}
# Answers that have been changed on purpose: {(view, device): the columns that may differ}.
_CORRECTED = {
    # A camera's reads now count as signs of life.
    ("iot.reader_health", "cam"): {"last_heard_at", "last_read_at"},
    # Health now goes by the last read to arrive, and one of this reader's is retried today.
    ("iot.reader_health", "wash"): {"last_heard_at", "status"},
}
_VIEWS = """
    select c.oid::regclass::text from pg_class c
    where c.relkind = 'v' and c.relname !~ '^_' and c.relowner = current_user::regrole
        and c.relnamespace::regnamespace::text <> 'pgmq'
    order by 1
"""


def _rows(db, source):
    return db.column(f"select to_jsonb(v) from {source} v")


def record(db, but=()):
    """The rows of every public view, and of a user's own."""
    sources = [name for name in db.column(_VIEWS) + _CALLS if name not in but]
    found = {source: _rows(db, source) for source in sources}
    for setting in found["core.settings"]:
        del setting["description"]
    return found


def _bag(rows, columns):
    cells = ([row.get(name, "<no such column>") for name in columns] for row in rows)
    return Counter(json.dumps(each, sort_keys=True) for each in cells)


def steady(first, second):
    """What two records of the same data agree on, though they were made years apart."""
    agreed = {}
    for source, rows in first.items():
        names = sorted(rows[0]) if rows else []
        columns = [name for name in names if _bag(rows, [name]) == _bag(second[source], [name])]
        assert len(rows) == len(second[source]), f"the rows of {source} depend on the date"
        assert _bag(rows, columns) == _bag(second[source], columns), source
        agreed[source] = {
            "columns": columns,
            "varying": [name for name in names if name not in columns],
            "rows": [json.loads(row) for row in sorted(_bag(rows, columns).elements())],
        }
    return agreed


def differences(db, recorded, *, but_tenant=None):
    """{view: the rows that it lost and gained}. Columns may have been added since."""

    def kept(source, rows):
        for row in rows:
            if but_tenant is None or row.get("tenant") != but_tenant:
                yield row | dict.fromkeys(_CORRECTED.get((source, row.get("device")), ()))

    found = {}
    for source, answer in recorded.items():
        columns = answer["columns"]
        answered = (dict(zip(columns, row, strict=True)) for row in answer["rows"])
        then, now = (_bag(kept(source, rows), columns) for rows in (answered, _rows(db, source)))
        lost, gained = then - now, Counter() if source in _GROWING else now - then
        if lost or gained:
            found[source] = {"columns": columns, "lost": [*lost][:5], "gained": [*gained][:5]}
    return found


def assert_same(db, recorded, *, but_tenant=None):
    found = differences(db, recorded, but_tenant=but_tenant)
    assert not found, pformat(found, width=200, compact=True, sort_dicts=False)
