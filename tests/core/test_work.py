"""core.work() and dead letters, with a processor made for the test."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import psycopg
import pytest

from tests.support.system import eventually


@pytest.fixture(autouse=True)
def processor(db):
    """Records each item; those listed in `poison` fail."""
    db.execute("""
        create table public.done (item integer);
        create table public.poison (item integer);
        create function public.handle(tenant_id integer, items jsonb) returns void
        language plpgsql as $$
        begin
            insert into public.done select i::integer from jsonb_array_elements(items) i;
            if exists (select from public.poison p where items @> to_jsonb(p.item)) then
                raise exception 'poisoned';
            end if;
        end $$;
        call core._create_queue('test_items');
        select pgmq.create('test_items');
        call core._register_processor(
            'test.items', 'public.handle', 'number', 'numbers', 'test_items'
        );
    """)


def publish(db, items, tenant="default"):
    db.execute(
        "select core._publish('numbers', core._tenant_id(%s), %s)", tenant, json.dumps(list(items))
    )


def done(db):
    return db.column("select item from done order by item")


def letters(db):
    return db.rows("select payload, attempts, state from core.dead_letters order by payload")


def make_due(db):
    db.execute(
        "update core.dead_letter set next_attempt_at = now() where next_attempt_at is not null"
    )


def test_poison_items_hold_up_nothing_else(db):
    db.execute("insert into poison values (7), (1234)")
    publish(db, range(2500))
    db.drain()
    assert done(db) == [n for n in range(2500) if n not in (7, 1234)]
    assert letters(db) == [(7, 1, "retrying"), (1234, 1, "retrying")]
    assert db.column("select distinct last_error from core.dead_letters") == ["P0001: poisoned"]


def test_retries_back_off_and_end_after_five(db):
    db.execute("insert into poison values (1)")
    publish(db, [1])
    waits = []
    for _ in range(7):
        db.drain()
        waits.append(db.value("select next_attempt_at - last_failed_at from core.dead_letters"))
        make_due(db)
    assert [wait and wait // timedelta(seconds=10) for wait in waits] == [1, 2, 4, 8, *[None] * 3]
    assert letters(db) == [(1, 5, "dead")]
    assert db.value("select core._backoff('10 s', 999)") == timedelta(hours=1)


def test_one_item_has_one_counter_and_its_processor_sets_the_bound(db):
    db.execute("insert into poison values (1)")
    db.execute("select core.set_setting('default', 'test.items.max_attempts', '2')")
    for _ in range(2):
        publish(db, [1])
        db.drain()
    assert letters(db) == [(1, 2, "dead")]


def test_a_retry_that_succeeds_takes_effect_once(db):
    db.execute("insert into poison values (1), (2)")
    publish(db, [1, 2])
    db.drain()
    db.execute("delete from poison where item = 1")
    make_due(db)
    db.drain()
    assert (done(db), letters(db)) == ([1], [(2, 2, "retrying")])


def test_list_retry_and_discard_from_the_command_line(db, cli):
    db.execute("insert into poison values (1), (2)")
    publish(db, [1, 2])
    db.drain()
    db.execute("truncate poison")
    ids = {
        row["payload"]: row["dead_letter_id"]
        for row in json.loads(cli("dead-letters", "list", "--json").stdout)
    }
    assert "poisoned" in cli("dead-letters", "list").stdout
    assert cli("dead-letters", "discard").returncode == 2
    assert cli("dead-letters", "discard", ids[1]).stdout == "1 discarded.\n"
    assert cli("dead-letters", "retry", "--all").returncode == 0
    assert cli("work", "--once").returncode == 0
    assert (done(db), letters(db)) == ([2], [])


def test_a_round_is_bounded_and_idle_is_zero(db):
    publish(db, range(30_000))
    assert 0 < db.value("select core.work('queues')") <= 6000
    db.drain()
    assert (len(done(db)), db.value("select core.work()")) == (30_000, 0)


def test_many_workers_do_each_item_once(db, connect):
    db.execute("insert into poison values (13)")
    for number in range(600):
        publish(
            db,
            range(number * 20, number * 20 + 20),
            db.value("select core.create_tenant(%s)", f"t{number % 5}"),
        )
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda worker: worker.drain(), [connect() for _ in range(6)]))
    assert done(db) == [n for n in range(12_000) if n != 13]


def test_a_transaction_that_commits_late_is_not_skipped(db, connect):
    slow = connect()
    with slow.conn.transaction():
        publish(slow, [1])
        publish(db, [2])
        db.drain()
        assert done(db) == [2]
    db.drain()
    assert done(db) == [1, 2]


def test_a_worker_that_dies_before_its_commit_loses_nothing(db, connect):
    publish(db, [1, 2])
    doomed = connect()
    doomed.execute("begin; select core.work()")
    db.execute("select pg_terminate_backend(%s, 10000)", doomed.conn.info.backend_pid)
    assert done(db) == []
    db.drain()
    assert done(db) == [1, 2]


def test_a_locked_tenant_is_put_off_without_an_attempt_while_others_go_on(db, connect):
    publish(db, [1])
    publish(db, [2], db.value("select core.create_tenant('other')"))
    holder = connect()
    with holder.conn.transaction():
        holder.execute("select core._lock('test.items', core._tenant_id('default'))")
        # Waiting for the lock would end in a warning that the work is put off.
        warnings = []
        db.conn.add_notice_handler(warnings.append)
        db.execute("select core.work('queues')")
        assert (done(db), letters(db), warnings) == ([2], [], [])
    db.drain()
    assert done(db) == [1, 2]


def test_a_full_round_leaves_other_tenants_to_other_workers(db, connect):
    other = db.value("select core.create_tenant('other')")
    for start in range(0, 12_000, 2000):
        publish(db, range(start, start + 1000))
        publish(db, range(start + 1000, start + 2000), other)
    first = connect()
    with first.conn.transaction():
        assert first.value("select core.work('queues')") == 4000
        assert db.value("select core.work('queues')") == 4000
        assert {n // 1000 % 2 for n in done(db)} == {1}
    db.drain()
    assert done(db) == list(range(12_000))


def test_locks_end_with_the_transaction_and_do_not_collide(db):
    db.execute("select core._lock('device', 1, 'a')")
    assert (
        db.rows("select from pg_locks where locktype = 'advisory' and pid = pg_backend_pid()") == []
    )
    keys = (
        "select count(distinct core._lock_key('device', 1, n::text)) from generate_series(1, 1e5) n"
    )
    assert db.value(keys) == 100_000


def test_work_refuses_a_snapshot_that_would_hide_other_workers(db):
    publish(db, [1])
    with pytest.raises(psycopg.Error, match="READ COMMITTED"):
        db.execute("begin isolation level repeatable read; select core.work()")


def test_a_failing_job_is_shown_until_it_recovers_and_stops_no_other_work(db):
    db.execute("""
        create function public.job() returns bigint
        language sql as 'select 0 / count(*) from public.poison';
        call core._register_job('test.job', 'public.job', '1 hour');
    """)
    publish(db, [5])
    db.drain()
    assert done(db) == [5]
    assert db.rows("select processor, last_error from core.dead_letters") == [
        ("test.job", "22012: division by zero")
    ]
    db.execute("insert into poison values (0); select core.retry_dead_letters(null)")
    db.drain()
    assert letters(db) == []


def test_the_worker_outlives_its_connections(db, connect, spawn, service_url):
    spawn("work", DATABASE_URL=service_url).wait_for()
    for number in range(2):
        publish(db, [number])
        eventually(lambda number=number: number in done(db))
        connect("postgres").execute(
            "select pg_terminate_backend(pid) from pg_stat_activity"
            " where application_name like 'waypost work%' and datname = current_database()"
        )
    assert done(db) == [0, 1]
