"""Terse ways to feed a meter and read its totals."""

import json
from datetime import UTC, datetime, timedelta

import psycopg
import pytest

START = datetime(2024, 3, 4, tzinfo=UTC)
MINUTE, HOUR, DAY = timedelta(minutes=1), timedelta(hours=1), timedelta(days=1)


def close(expected):
    return pytest.approx(expected, abs=1e-6)


def add_meter(db, device="m", zone="UTC", tenant="default", **options):
    db.execute("select metering.add_site(%s, %s, %s)", tenant, zone, zone)
    named = "".join(f", {name} => %s" for name in options)
    query = f"select metering.add_device(%s, %s, %s{named})"
    return db.value(query, tenant, zone, device, *options.values())


def ingest(db, rows, tenant="default"):
    text = json.dumps(rows, default=datetime.isoformat)
    return db.row("select * from metering.ingest(%s, %s)", tenant, text)


def correct(db, action, device="m", **options):
    named = "".join(f", {name} => %s" for name in options)
    query = f"select metering.correct('default', %s, 'a test', %s{named})"
    return db.value(query, action, device, *options.values())


def refusal(db, query, *parameters):
    with pytest.raises(psycopg.Error) as raised:
        db.execute(query, *parameters)
    assert raised.value.diag.message_hint
    return raised.value.sqlstate


def series(values, field="energy_imported_kwh", step=15 * MINUTE, start=START, device="m", **more):
    return [
        {"device": device, "time": start + n * step, field: value, **more}
        for n, value in enumerate(values)
    ]


def column(db, view, name="kwh_imported", device="m"):
    """A column of a meter's view, in the order of its third: the time."""
    query = f"select * from metering.{view} where device = %s order by 3"
    return [row[name] for row in db.dicts(query, device)]


def derived(db, device="m"):
    """All that follows from a meter's readings."""
    views = ("measurements", "hourly", "daily", "monthly", "gaps", "latest", "anomalies", "demand")
    query = """
        select to_jsonb(v) - '{{device,found_at}}'::text[] from metering.{} v
        where device = %s order by v
    """
    return {view: db.column(query.format(view), device) for view in views}


def compress(db):
    return db.value("select metering.compress('0')")
