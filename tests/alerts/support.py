"""Short ways to raise an alert and to look at it."""

from datetime import UTC, datetime

from tests.metering.support import DAY, add_meter, ingest, series


def evaluate(db):
    """Runs the worker's job now, as if its rest were over."""
    db.execute("update core.job set next_run_at = now() where name = 'alert.evaluate'")
    db.drain()
    failing = db.rows("select job, last_error from core._failing_jobs")
    assert not failing, failing


def active(db, kind, columns="subject"):
    """A kind's alerts that have not closed, after an evaluation."""
    evaluate(db)
    query = f"select {columns} from alert.alerts where state <> 'closed' and kind = %s"
    query += " order by alert_id"
    return (db.rows if "," in columns else db.column)(query, kind)


def report(db, device="m", days_ago=0, tenant="default"):
    start = datetime.now(UTC) - days_ago * DAY
    ingest(db, series([1], "active_power_kw", start=start, device=device), tenant)


def silent_meter(db, device="m", tenant="default"):
    add_meter(db, device, tenant=tenant)
    report(db, device, 30, tenant)


def problems(db, words):
    """The severities of the problems that hold some words."""
    return db.column("select severity from core.list_problems() where problem ~ %s", words)


def metric(db, name):
    return db.value("select sum(value) from core.list_metrics() where name = %s", name)
