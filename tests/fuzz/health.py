"""What must hold after any input."""

from waypost.postgres.schema import Schema

# A handler that fails leaves its SQLSTATE. Input that is judged leaves a word, such as bad_epc.
HANDLER_FAILURES = """
    select processor, last_error, left(payload::text, 600) from core.dead_letters
    where last_error ~ '^[0-9A-Z]{5}: ' and last_error !~ '^WP413'
"""
PUBLIC_VIEWS = """
    select format('%%I.%%I', schemaname, viewname) from pg_views
    where schemaname = any(%s) and viewname !~ '^_'
"""


def assert_no_failure_and_no_work_left(db):
    db.drain()
    assert db.rows(HANDLER_FAILURES + " limit 5") == []
    assert db.rows("select * from core.list_queues() where messages > 0") == []


def assert_healthy(db):
    """Also when all that was rejected is tried again, and in every view, hot and compressed."""
    assert_no_failure_and_no_work_left(db)
    db.execute("select core.retry_dead_letters(null)")
    assert_no_failure_and_no_work_left(db)
    for view in db.column(PUBLIC_VIEWS, Schema().names):
        db.execute(f"select count(v::text) from {view} v")
    readings = "select v::text from metering.measurements v order by 1"
    before = db.column(readings)
    db.execute("select metering.compress('-1 day')")
    assert db.column(readings) == before
