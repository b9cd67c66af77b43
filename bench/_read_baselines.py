"""What storing and tracking tag reads is compared with."""

import hashlib
from datetime import datetime
from typing import Any

from bench._reads import Batch
from waypost.postgres.database import Connection, value

TABLES = """
    create schema baseline;
    create table baseline.bare (
        tenant_id integer, device text collate "C", epc text collate "C", read_at timestamptz,
        antenna smallint, rssi real, primary key (tenant_id, epc, read_at, device, antenna)
    );
    create table baseline.read (
        id bigserial primary key, device text, epc text, read_at timestamptz, rssi real
    );
    create index on baseline.read (device, read_at);
    create table baseline.processing (
        id bigserial primary key, read_id bigint unique, content_hash text unique, basket_id bigint
    );
    create table baseline.basket (id bigserial primary key, epc text unique, location text);
    create table baseline.movement (
        id bigserial primary key, basket_id bigint, origin text, goal text, moved_at timestamptz
    );
    create table baseline.window (
        basket_id bigint, origin text, goal text, start timestamptz,
        primary key (basket_id, origin, goal, start)
    );
    create table baseline.checkpoint (read_id bigint);
    insert into baseline.checkpoint values (0);
"""


def bare_insert(db: Connection, payloads: list[tuple[str, str]]) -> None:
    """The same JSON into one table with the same key: no checks, no queue, no tracking."""
    for payload in payloads:
        db.execute(
            """
            insert into baseline.bare
            select 1, %s, e #>> '{data,idHex}', (e ->> 'timestamp')::timestamptz,
                (e #> '{data,antenna}')::smallint, (e #> '{data,peakRssi}')::real
            from jsonb_array_elements(%s::jsonb) e
            on conflict do nothing
            """,
            payload,
        )


def transaction_per_read(db: Connection, batches: list[Batch]) -> None:
    """A service that takes reads one at a time, with a content hash and a checkpoint."""
    for batch in batches:
        for event in batch.events:
            with db.transaction():
                _process(db, batch.device, event)


def _process(db: Connection, device: str, event: dict[str, Any]) -> None:
    epc, moment = event["data"]["idHex"], datetime.fromisoformat(event["timestamp"])
    digest = hashlib.sha256(f"{device}|{epc}|{moment}".encode()).hexdigest()
    if db.execute("select from baseline.processing where content_hash = %s", [digest]).rowcount:
        return
    store = "insert into baseline.read values (default, %s, %s, %s, %s) returning id"
    read_id = value(db.execute(store, [device, epc, moment, event["data"]["peakRssi"]]))
    basket = db.execute("select * from baseline.basket where epc = %s", [epc]).fetchone()
    if basket is None:
        create = "insert into baseline.basket values (default, %s, %s) returning *"
        (basket,) = db.execute(create, [epc, device])
    if basket["location"] != device:
        move = [basket["id"], basket["location"], device]
        start = moment.replace(minute=moment.minute // 5 * 5, second=0, microsecond=0)
        claim = "insert into baseline.window values (%s, %s, %s, %s) on conflict do nothing"
        if db.execute(claim, [*move, start]).rowcount:
            db.execute(
                "insert into baseline.movement values (default, %s, %s, %s, %s)", [*move, moment]
            )
        db.execute("update baseline.basket set location = %s where id = %s", [device, basket["id"]])
    record = "insert into baseline.processing values (default, %s, %s, %s)"
    db.execute(record, [read_id, digest, basket["id"]])
    db.execute("update baseline.checkpoint set read_id = %s", [read_id])
