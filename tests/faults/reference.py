"""A database that no fault touches. It holds what the campaign's databases are compared with.

Its own views are the undisturbed run: each fact once and in order, the corrections that stand, and
no retention or compression. Its schema `model` has the answers of the models in plain Python, which
share no code with the product and know nothing of the order of arrival.
"""

from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from tests.faults import traffic
from tests.faults.world import LOCATIONS, Chapter, modernize
from tests.metering.model import Meter
from tests.shipments.model import outcome
from tests.support.db import Db
from tests.tracking.model import Read, track

_NICENESS = 10
_TABLES = """
    create schema model;
    create table model.accepted (kind text, facts bigint);
    create table model.corrections (schema text, reason text, is_undone boolean);
    create table model.assets (epc text primary key, location text, last_seen_at timestamptz);
    create table model.movements (
        epc text, from_location text, to_location text, moved_at timestamptz
    );
    create table model.camera_reads (read_at timestamptz, image text, oblpn text);
    create table model.loads (load_number text, ship_at timestamptz, state text, baskets integer);
    create table model.trips (
        epc text, started_at timestamptz, image text, load_number text, state text,
        shipped_at timestamptz, ended_at timestamptz
    );
    create table model.waiting_labels (image text, kind text);
    create table model.measurements (device text, time timestamptz, kw float8, kwh float8);
    create table model.hourly (device text, hour timestamptz, kwh float8);
"""


@cache
def _connection(url):
    """This process and its backend give way to the stack, and so work while that waits."""
    db = Db(url)
    backend = psutil.Process(db.conn.info.backend_pid)
    for process in (psutil.Process(), backend):
        process.nice(max(_NICENESS, process.nice()))
    # Linux may share the processors among sessions first, and each backend is a session.
    with suppress(OSError):
        Path(f"/proc/{backend.pid}/autogroup").write_text(str(_NICENESS))
    return db


def apart(step, url, *arguments):
    """Take a step in a process of its own, which keeps its connection and so its plans."""
    step(_connection(url), *arguments)


def begin(db, world):
    world.furnish(db)
    modernize(db)
    db.execute("select core.set_setting('default', 'metering.compress_after', '100 years')")
    db.execute(_TABLES)


def add(db, world, number):
    """Add a chapter. They must be added in their order."""
    chapter = Chapter(world, number)
    for parcel in traffic.in_order(chapter):
        parcel.ingest(db.conn)
    db.drain()
    for table, rows in _answers(db, chapter):
        with db.conn.cursor().copy(f"copy model.{table} from stdin") as copy:
            for row in rows:
                copy.write_row(row)


def _answers(db, chapter):
    """(table, rows) for each of the models' answers."""
    standing = [each.arguments for each in chapter.corrections if not each.is_undone]
    yield "corrections", [(c.schema, c.reason, c.is_undone) for c in chapter.corrections]
    yield "accepted", _counts(chapter).items()

    # Chapters lie days apart, so all that an asset brings along is where it was last seen.
    devices = {location: device for device, location in LOCATIONS.items()}
    earlier = db.rows("delete from model.assets where epc = any(%s) returning *", chapter.assets)
    brought = [Read(devices[location], epc, time) for epc, location, time in earlier]
    shipping = corrected(chapter.shipping_reads, standing)
    roaming = corrected(chapter.roaming_reads, standing)
    assets, movements = track(brought + shipping + roaming, lambda read: LOCATIONS[read.device])
    yield "assets", [(epc, *seen) for epc, seen in assets.items()]
    yield "movements", movements

    yield "camera_reads", chapter.labels
    loads, trips, waiting, _ = outcome(chapter.listings, chapter.labels, shipping)
    yield from {"loads": loads, "trips": trips, "waiting_labels": waiting}.items()

    for device, rows in chapter.meters.items():
        own = [each for each in standing if each.get("device") == device]
        hours = Meter([row._asdict() for row in rows], own).hourly()
        yield "measurements", rows
        yield "hourly", [(device, *hour) for hour in hours.items()]


def _counts(chapter):
    return {
        "reads": len(chapter.reads),
        "meters": chapter.facts - len(chapter.reads),
        "cameras": len(chapter.labels),
        "manifests": sum(len(listing.oblpns) for listing in chapter.listings),
    }


def corrected(reads, corrections):
    """Clocks are put right first, then reads are ignored, and then tags go to their assets."""

    def covers(correction, read):
        return (
            correction.get("device", read.device) == read.device
            and correction.get("epc", read.epc) == read.epc
            and correction["since"] <= read.time < correction["until"]
        )

    for each in corrections:
        if each["action"] == "clock_offset":
            offset = each["clock_offset"]
            reads = [r._replace(time=r.time + offset) if covers(each, r) else r for r in reads]
    for each in corrections:
        if each["action"] == "ignore_reads":
            reads = [read for read in reads if not covers(each, read)]
    for each in corrections:
        if each["action"] == "retag":
            reads = [r._replace(epc=each["epc"]) if r.epc == each["new_epc"] else r for r in reads]
    return reads
