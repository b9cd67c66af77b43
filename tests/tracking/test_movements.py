"""The movement rule, the device map, filters and replay, case by case."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.tracking.model import tracked

NOON = datetime(2026, 3, 2, 12, tzinfo=UTC)
BASKET = "3316451F8C00030000000001"


@pytest.fixture(autouse=True)
def mapped(db):
    db.execute(
        "select tracking.map_device('default', d, upper(d)) from unnest('{a,b,c}'::text[]) d"
    )


def read(db, device, seconds, epc=BASKET, **more):
    event = {"epc": epc, "time": NOON + timedelta(seconds=seconds), **more}
    db.execute("select iot.ingest_tag_reads('default', %s, %s)", device, event)
    db.drain()


def history(db):
    db.drain()
    return [
        (a + b, (at - NOON).seconds) for _, a, b, at in sorted(tracked(db)[1], key=lambda m: m[3])
    ]


def location(db):
    return db.column("select location from tracking.assets")


@pytest.mark.parametrize("order", [list, reversed])
@pytest.mark.parametrize(
    ("reads", "expected"),
    [
        ({0: "a", 10: "a"}, []),
        ({0: "a", 10: "b", 20: "a"}, [("AB", 10), ("BA", 20)]),
        ({0: "a", 10: "b", 20: "a", 30: "b"}, [("AB", 10)]),
        # Across 12:05, where fixed buckets would count it twice.
        ({0: "a", 299: "b", 300: "a", 301: "b"}, [("AB", 299)]),
        ({0: "a", 10: "b", 20: "a", 310: "b"}, [("AB", 10), ("BA", 20), ("AB", 310)]),
        ({0: "a", 10: "b", 20: "c", 30: "a", 40: "b", 50: "c"}, [("AB", 10), ("BC", 50)]),
    ],
)
def test_the_rule_forwards_and_backwards(db, reads, expected, order):
    for seconds, device in order(reads.items()):
        read(db, device, seconds)
    assert history(db) == expected
    assert location(db) == [reads[max(reads)].upper()]


def test_a_late_read_restores_what_a_bounce_withdrew(db):
    for device, seconds in (("a", 0), ("b", 10), ("a", 20), ("b", 40), ("c", 30)):
        read(db, device, seconds)
    assert history(db) == [("AB", 10), ("BA", 20), ("AC", 30), ("CB", 40)]


def test_at_one_instant_the_strongest_read_wins_and_then_the_first_device(db):
    read(db, "a", 0, rssi=-70)
    read(db, "c", 0, rssi=-40)
    assert location(db) == ["C"]
    read(db, "b", 0, rssi=-40)
    assert (location(db), history(db)) == (["B"], [])


def test_an_asset_is_made_on_first_sight_with_its_uri(db):
    read(db, "a", 0, BASKET.lower())
    read(db, "a", 0, "ABCD1234")
    assert db.rows("select epc, epc_uri from tracking.assets order by epc") == [
        (BASKET, "urn:epc:id:grai:9521123.00012.1"),
        ("ABCD1234", None),
    ]


def test_a_read_from_the_future_does_not_pin_an_asset(db):
    read(db, "a", 100 * 365 * 86400)
    read(db, "b", 0)
    assert location(db) == ["B"]


def test_reads_of_an_unmapped_device_wait(db):
    read(db, "new", 0)
    assert (location(db), db.column("select device from tracking.unmapped_devices")) == (
        [],
        ["new"],
    )
    read(db, "a", 10)
    db.execute("select tracking.map_device('default', 'new', 'N')")
    assert history(db) == [("NA", 10)]
    assert db.rows("select * from tracking.unmapped_devices") == []


def test_a_read_that_commits_after_its_device_is_mapped_counts(db, connect):
    slow = connect()
    with slow.conn.transaction():
        slow.execute(
            "select iot.ingest_tag_reads('default', 'new', %s)", {"epc": BASKET, "time": NOON}
        )
        db.execute("select tracking.map_device('default', 'new', 'N')")
        db.drain()
    db.drain()
    assert location(db) == ["N"]


def test_a_change_of_the_map_applies_at_once(db):
    read(db, "a", 0)
    db.execute(
        "select tracking.map_device('default', 'a', 'M', since => %s)", NOON + timedelta(seconds=5)
    )
    read(db, "a", 10)
    assert history(db) == [("AM", 10)]
    db.execute("select tracking.map_device('default', 'a', 'X')")
    assert history(db) == [("XM", 10)]


def test_antennas_map_apart(db):
    db.execute("select tracking.map_device('default', 'a', 'Z', antenna => 2)")
    read(db, "a", 0, antenna=1)
    read(db, "a", 10, antenna=2)
    assert history(db) == [("AZ", 10)]


def test_a_minimum_rssi_keeps_strays_out(db):
    db.execute("select tracking.set_min_rssi('default', 'b', -60)")
    read(db, "a", 0)
    read(db, "b", 10, rssi=-61)
    read(db, "b", 10, "5747", rssi=-61)
    assert location(db) == ["A"]
    read(db, "b", 20, rssi=-60)
    assert history(db) == [("AB", 20)]
    db.execute("select tracking.set_min_rssi('default', 'b', null)")
    assert (history(db), location(db)) == ([("AB", 10)], ["B", "B"])


@pytest.mark.parametrize("prefix", ["urn:epc:id:grai:9521123.", "3316451f"])
def test_the_epc_filter_keeps_foreign_tags_out(db, prefix):
    read(db, "a", 0, "E2801170")
    db.execute("select core.set_setting('default', 'tracking.epc_filter', %s)", f"{{{prefix}}}")
    read(db, "a", 0)
    read(db, "a", 0, "3036451F8C000B4000000000")
    assert db.column("select epc from tracking.assets") == [BASKET]
    assert db.value("select count(*) from iot.tag_reads") == 3


def test_a_new_bounce_window_rebuilds_the_history(db):
    for step, device in enumerate("abab"):
        read(db, device, 10 * step)
    db.execute("select core.set_setting(null, 'tracking.bounce_window', '0')")
    assert history(db) == [("AB", 10), ("BA", 20), ("AB", 30)]


def test_replay_mends_a_range_and_changes_nothing_that_is_right(db):
    for step, device in enumerate("abcabc"):
        read(db, device, step * 1000)
    right = tracked(db)
    assert db.value("select tracking.replay('default')") == 1
    assert tracked(db) == right

    middle = NOON + timedelta(seconds=2000)
    db.execute("delete from tracking.movement where moved_at = %s", middle)
    db.execute("select tracking.replay('default', %s, %s)", middle, middle)
    assert tracked(db) == right

    db.execute("delete from tracking.movement; delete from tracking.asset")
    db.execute("select tracking.replay('default')")
    assert tracked(db) == right
    assert db.value("select sum(assets) from tracking.stock") == 1


def test_work_touches_no_more_rows_after_a_long_history(db):
    """Counted in rows, with plans that were cached while the tables were empty."""
    touched = """
        select sum(seq_tup_read + idx_tup_fetch) from pg_stat_xact_user_tables
        where schemaname in ('iot', 'tracking', 'pgmq')
    """

    def cost(epc):
        with db.conn.transaction():
            before = db.value(touched)
            for device, seconds in (("a", 0), ("b", 900), ("c", 400)):
                event = {"epc": epc, "time": NOON + timedelta(seconds=seconds)}
                db.execute("select iot.ingest_tag_reads('default', %s, %s)", device, event)
                db.execute("select core.work('queues'), core.work('queues')")
            return db.value(touched) - before

    cost("0001")
    early = cost("0002")
    for device in "ab":
        db.execute(
            """select iot.ingest_tag_reads('default', %s, jsonb_agg(jsonb_build_object(
                'epc', to_hex(4096 + n %% 2000), 'time', 1772439330 + n + ascii(%s))))
            from generate_series(1, 20000) n""",
            device,
            device,
        )
    db.drain()
    assert cost("0003") <= early * 2
