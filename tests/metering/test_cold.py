"""Compression, partitions, and both beside other connections."""

import random
import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from tests.metering.support import (
    DAY,
    HOUR,
    MINUTE,
    START,
    add_meter,
    column,
    compress,
    derived,
    ingest,
    series,
)
from tests.support.system import eventually
from waypost.postgres.embedded import program

HOT_BYTES = "select sum(pg_total_relation_size(relation)) from metering._partitions"
PARTITIONS = "select count(*) from metering._partitions where day is not null"


def any_double(rng):
    return struct.unpack("d", rng.randbytes(8))[0]


def work(db):
    db.execute("update core.job set next_run_at = now()")
    return db.drain()


def test_a_column_keeps_every_bit(db):
    rng = random.Random(1)
    special = [
        None,
        0.0,
        -0.0,
        5e-324,
        1.7976931348623157e308,
        float("nan"),
        -float("inf"),
        2.0**53,
    ]
    makers = [
        lambda n: any_double(rng),
        lambda n: rng.choice(special),
        lambda n: round(rng.uniform(-50, 50), 3),
        lambda n: round(5688566 + n * 0.417, 3),
        lambda n: struct.unpack("f", struct.pack("f", rng.gauss(230, 1)))[0],
        lambda n: float(rng.randint(-(10**15), 10**15)),
        lambda n: 0.1 + 0.2,
        lambda n: 50.0,
    ]
    query = """
        select array_agg(float8send(v) order by n),
            array_agg(float8send(metering._unpack(p, n::int - 1)) order by n)
        from (select metering._pack(%s::float8[]) offset 0) c (p),
            unnest(%s::float8[]) with ordinality u (v, n)
    """
    for _ in range(300):
        usual, rare = rng.choice(makers), rng.choice(makers)
        share = rng.choice([0, 0.02, 0.5])
        values = [
            (rare if rng.random() < share else usual)(n) for n in range(rng.choice([1, 2, 90]))
        ]
        before, after = db.row(query, values, values)
        assert after == before


def test_readings_come_back_exactly(db):
    add_meter(db)
    rng = random.Random(2)
    fields = db.value("select metering._fields()")[:-1]
    choices = [None, "-0", 5e-324, -1.7976931348623157e308, 0.1 + 0.2, 230.1]
    rows = [
        {
            name: rng.choice([*choices, repr(rng.uniform(-1, 1) * 10 ** rng.randint(-300, 300))])
            for name in fields
        }
        | {"device": "m", "time": START + timedelta(microseconds=rng.randrange(3 * 86400 * 10**6))}
        | {"source": rng.choice([None, "", "a", "ü"]), "interval_seconds": rng.choice([None, 900])}
        for _ in range(400)
    ]
    empty = db.value(HOT_BYTES)
    assert ingest(db, rows) == (400, 0, 0)
    query = "select m::text from metering.measurements m order by time"
    before = db.column(query)
    assert ",-0," in "".join(before)
    assert compress(db) == 400
    assert db.value(HOT_BYTES) == empty
    assert db.column(query) == before
    assert ingest(db, rows) == (0, 400, 0)
    assert db.rows("select from metering.conflicts") == []


def test_the_worker_compresses_what_is_a_week_old_and_frees_its_space(db, on_citus):
    add_meter(db)
    today = db.value("select date_trunc('day', now())")
    rows = series([1 + n / 8 for n in range(40 * 720)], step=2 * MINUTE, start=today - 40 * DAY)
    empty = db.value(HOT_BYTES)
    ingest(db, rows)
    before, size = derived(db), db.value(HOT_BYTES) - empty
    work(db)
    assert db.value("select max(day) from metering.block") == (today - 8 * DAY).date()
    assert db.value("select sum(readings) from metering.block") == 33 * 720
    assert on_citus or db.value(HOT_BYTES) - empty < size / 2
    assert derived(db) == before
    assert work(db) == 0

    assert ingest(db, series([230], "voltage_v", start=today - 20 * DAY + MINUTE)) == (1, 0, 0)
    assert work(db) > 0
    assert db.value("select sum(readings) from metering.block") == 33 * 720 + 1


def test_partitions_come_and_go_and_never_hold_up_ingest(db, connect):
    add_meter(db)
    wanted = db.value(PARTITIONS)
    db.execute("""create table metering.reading_20240304 partition of metering.reading
        for values from ('2024-03-04Z') to ('2024-03-05Z')""")
    for relation in db.column("select relation from metering._partitions where day >= now()::date"):
        db.execute(f"drop table {relation}")
    ingest(db, series([1, 2]))
    reader = connect()
    with reader.conn.transaction():
        reader.execute("select from metering.measurements")
        work(db)
        assert db.value(PARTITIONS) < wanted
        assert ingest(db, series([230], "voltage_v", start=START - 8000 * DAY)) == (1, 0, 0)
    work(db)
    assert db.value(PARTITIONS) == wanted
    assert db.value("select to_regclass('metering.reading_20240304')") is None
    assert column(db, "measurements", "energy_imported_kwh") == [None, 1, 2]
    assert db.rows("select from core.dead_letters") == []


@pytest.mark.one_server("pg_dump is no backup of a cluster")
def test_a_dump_that_meets_compression_never_silently_lacks_readings(db, connect):
    add_meter(db)
    ingest(db, series([1, 2]))
    dump = [program("pg_dump"), "--data-only", "--schema=metering", db.url]
    compressor = connect()
    with compressor.conn.transaction():
        compress(compressor)
        running = subprocess.Popen(dump, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
        eventually(lambda: db.rows("select from pg_locks where not granted"))
    assert b"does not exist" in running.communicate()[1]
    assert running.returncode == 1

    ingest(db, series([3], start=START + HOUR))
    size = db.value(HOT_BYTES)
    connect().execute("set application_name = 'pg_dump'")
    assert compress(db) == 1
    assert db.value(HOT_BYTES) == size


def test_an_open_ingest_holds_up_only_its_own_meters(db, connect):
    for device in ("m", "other"):
        add_meter(db, device)
        ingest(db, series([1, 2], device=device))
    slow = connect()
    with slow.conn.transaction():
        ingest(slow, series([3], start=START + HOUR))
        assert ingest(db, series([4], start=START + HOUR, device="other")) == (1, 0, 0)
        work(db)
        assert db.value("select sum(readings) from metering.block") == 3
    work(db)
    assert db.value("select sum(readings) from metering.block") == 6
    assert column(db, "daily") == [2]


def test_rows_that_miss_the_adding_of_their_meter_are_released(db, connect):
    slow = connect()
    with slow.conn.transaction():
        ingest(slow, series([1, 2]))
        add_meter(db)
    work(db)
    assert column(db, "daily") == [1]


def test_a_killed_ingest_leaves_nothing(db, connect):
    add_meter(db)
    ingest(db, series([1, 2]))
    before, doomed = derived(db), connect()
    doomed.execute("begin")
    ingest(doomed, series(range(1, 200)))
    db.execute("select pg_terminate_backend(%s::integer)", doomed.conn.info.backend_pid)
    eventually(lambda: ingest(db, series([1, 2])) == (0, 2, 0))
    assert derived(db) == before


def test_racing_senders_and_compression_count_each_row_once(db, connect):
    devices = ("a", "b", "c", "alone")
    for device in devices:
        add_meter(db, device)
    readings = [0 if n % 37 == 5 else 100 + n for n in range(300)]
    ingest(db, series(readings, device="alone"))

    def send(seed):
        rng, sender = random.Random(seed), connect()
        rows = [row for device in devices[:3] for row in series(readings, device=device)]
        rng.shuffle(rows)
        return sum(ingest(sender, rows[n : n + 90])[0] for n in range(0, len(rows), 90))

    with ThreadPoolExecutor() as pool:
        senders = [pool.submit(send, seed) for seed in range(3)]
        while not all(sender.done() for sender in senders):
            compress(db)
        assert sum(sender.result() for sender in senders) == 900
    for device in devices[:3]:
        assert derived(db, device) == derived(db, "alone")
