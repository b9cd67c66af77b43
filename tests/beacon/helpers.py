from contextlib import contextmanager

import psycopg
import pytest

from waypost.ble.driver import Timing

# Pauses are gone. Timeouts stay long, since only a test of silence ever reaches them.
FAST = Timing(between_commands=0, after_apply=0, reconnects=(0, 0, 0), reply=10, verify=10)


@contextmanager
def refused(status, match):
    with pytest.raises(psycopg.Error, match=match) as caught:
        yield
    assert caught.value.sqlstate == f"WP{status}"
    assert caught.value.diag.message_hint


def open_business(db, business_id, name, tables, tenant="default"):
    """Service point n of `tables` has minor n - 1. Returns the business's (uuid, major)."""
    db.execute("select beacon.add_business(%s, %s, %s)", tenant, business_id, name)
    db.execute(
        "select from beacon.onboard_service_points(%s, %s, %s::bigint[], %s::text[])",
        tenant,
        business_id,
        list(range(1, tables + 1)),
        [f"Table {n}" for n in range(1, tables + 1)],
    )
    query = "select shard_uuid::text, major from beacon.allocate_business_namespace(%s, %s)"
    return db.row(query, tenant, business_id)


def call(db, function, *arguments, **named):
    """Calls a function of the beacon schema for the default tenant, and returns its rows."""
    slots = ["%s"] * len(arguments) + [f"{name} => %s" for name in named]
    query = f"select * from beacon.{function}({', '.join(['%s', *slots])})"
    return db.dicts(query, "default", *arguments, *named.values())


def health(db, hardware_id):
    (row,) = call(db, "list_hardware", hardware_id)
    return row
