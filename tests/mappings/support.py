import json
from datetime import UTC, datetime

from psycopg.types.json import Jsonb

# Just after the times in the cases.
RECEIVED = datetime(2026, 9, 21, 14, 15, 7, tzinfo=UTC)
SENT = RECEIVED.replace(second=0)
EPC = "3316451F8C00030000000063"


def body(payload):
    if isinstance(payload, bytes):
        return payload
    return (payload if isinstance(payload, str) else json.dumps(payload)).encode()


def publish(db, topic, payload, at=RECEIVED, retained=False):
    query = "select * from core.ingest_messages(%s, %b, %s, %s)"
    return db.row(query, [topic], [body(payload)], [at], [retained])


def save(db, name, rules, kind="meters", tenant="default", **more):
    definition = Jsonb({"kind": kind, "rules": rules} | more)
    db.execute("select core.set_mapping(%s, %s, %s)", tenant, name, definition)


def route(db, pattern, mapping=None, kind="meters", device="{1}", tenant="default"):
    query = "select core.add_route(%s, %s, %s, %s, mapping => %s)"
    db.execute(query, tenant, pattern, kind, device, mapping)


def trial(db, payload, mapping=None, topic=None, kind=None):
    """The rows that a payload gives, and the first word of each reason for what it does not."""
    query = "select * from core.try_message('default', %b, %s, %s, %s, 'd', %s)"
    *found, _ = db.dicts(query, body(payload), topic, kind, mapping, RECEIVED)
    rows = [each["item"] for each in found if each["outcome"] == "row"]
    return rows, [each["reason"].split(":")[0] for each in found if each["reason"]]
