"""Allocation: races, limits, and when an address may be used again."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.beacon.helpers import call, open_business, refused
from tests.support.db import Db
from tests.support.system import eventually
from waypost.postgres.migrate import migrate


def leave_room_for(db, *limits):
    """Limit the first shards, close the rest, and return the UUIDs."""
    shards = db.column("select uuid from beacon.shards order by shard_id")
    for shard, limit in zip(shards, limits, strict=False):
        call(db, "configure_shard", shard, max_businesses=limit)
    for shard in shards[len(limits) :]:
        call(db, "configure_shard", shard, is_active=False)
    return shards


def onboard(db, ids):
    query = "select * from beacon.onboard_businesses('default', %s::bigint[], %s::text[])"
    return {row[0]: row[1:] for row in db.rows(query, ids, [f"Bar {n}" for n in ids])}


def next_minor(db):
    point = db.value("select beacon.add_service_point('default', 1, null, random()::text)")
    return db.value("select beacon.allocate_service_point_minor('default', 1, %s)", point)


def release(db):
    return db.row("select * from beacon.release_addresses('default', '0')")


def race(connect, work, workers=6):
    start = threading.Barrier(workers)

    def run(seed, connection):
        start.wait()
        return work(random.Random(seed), connection)

    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(run, range(workers), [connect() for _ in range(workers)]))


def test_each_installation_has_a_pool_of_its_own(db, new_database):
    url = new_database(None)
    migrate(url, "site")
    query = "select uuid from beacon.shards"
    with Db(url) as other:
        assert len({*db.column(query), *other.column(query)}) == 128


def test_racing_callers_make_one_pool(db, connect):
    db.execute("select core.create_tenant('new')")
    pools = race(
        connect, lambda _, own: own.value("select uuids from beacon.get_shard_pool('new')")
    )
    assert len(pools[0]) == 64
    assert all(pool == pools[0] for pool in pools)


def test_racing_callers_agree_and_fill_the_shards_exactly(db, connect):
    shards = leave_room_for(db, 25, 0, 35)
    db.execute("select beacon.add_business('default', n, 'Bar') from generate_series(1, 40) n")

    def allocate(dice, own):
        found = {}
        for n in dice.sample(range(1, 41), 40):
            query = "select * from beacon.allocate_business_namespace('default', %s)"
            found[n] = own.row(query, n)
            if n <= 20:
                found |= onboard(own, [n + 40, 41 - n])
        return found

    results = race(connect, allocate)
    assert all(result == results[0] for result in results)
    assert set(results[0].values()) == {(shards[0], major) for major in range(25)} | {
        (shards[2], major) for major in range(35)
    }
    assert db.row("select sum(business_count), sum(available) from beacon.shards") == (60, 0)


def test_racing_callers_agree_on_minors(db, connect):
    call(db, "add_business", 1, "Bar")
    db.execute(
        "select beacon.add_service_point('default', 1, n, 'T') from generate_series(1, 30) n"
    )
    query = "select beacon.allocate_service_point_minor('default', 1, %s)"
    results = race(
        connect, lambda d, own: {n: own.value(query, n) for n in d.sample(range(1, 31), 30)}
    )
    assert all(result == results[0] for result in results)
    assert sorted(results[0].values()) == list(range(30))


def test_an_allocation_that_dies_leaves_no_gap(db, connect):
    dying, waiting = connect(), connect()
    dying.execute("begin")
    lost = onboard(dying, [1])[1]
    with ThreadPoolExecutor() as pool:
        second = pool.submit(onboard, waiting, [2])
        eventually(lambda: db.rows("select from pg_locks where not granted"))
        dying.conn.close()
        assert second.result()[2] == lost


def test_a_full_pool_says_so_and_can_be_extended(db):
    leave_room_for(db, 2)
    with refused(409, "full: 3 wanted, 2 free"):
        onboard(db, [1, 2, 3])
    assert call(db, "list_businesses") == []
    first = onboard(db, [1, 2])
    call(db, "add_business", 3, "Late")
    with refused(409, "pool is full"):
        call(db, "allocate_business_namespace", 3)
    assert onboard(db, [2, 1]) == first
    call(db, "add_shards", 1)
    assert onboard(db, [3])[3] == (call(db, "list_shards")[64]["uuid"], 0)


def test_a_closed_shard_still_resolves(db, cafe):
    call(db, "configure_shard", cafe[0], is_active=False)
    assert str(onboard(db, [2])[2][0]) != cafe[0]
    assert call(db, "resolve_business", *cafe) == [{"business_id": 1, "business_name": "Café"}]


@pytest.mark.parametrize(
    ("ids", "names", "words"),
    [
        ("{1,2}", "{a}", "differ in number"),
        ("{1,1}", "{a,b}", "business 1 is listed twice"),
        ("{1,null}", "{a,b}", "id is missing"),
        ("{1,2}", '{a,""}', "name of business 2"),
        (None, None, "not an array"),
    ],
)
def test_a_bad_list_is_refused(db, ids, names, words):
    with refused(400, words):
        call(db, "onboard_businesses", ids, names)


def test_a_removed_address_is_not_reused_and_returns_with_its_business(db, cafe):
    call(db, "remove_business", 1)
    assert call(db, "resolve_business", *cafe) == call(db, "resolve_service_point", *cafe, 0) == []
    assert call(db, "release_addresses") == [{"majors": 0, "minors": 0}]
    assert onboard(db, [2])[2][1] == 1
    assert open_business(db, 1, "Reopened", 1) == cafe


def test_an_address_is_released_only_when_its_beacon_is_silenced(db, cafe):
    call(db, "register_hardware", "one", 1, 1, *cafe, 0)
    call(db, "remove_business", 1)
    call(db, "retire_hardware", "one")
    assert release(db) == (0, 2)
    assert onboard(db, [2])[2][1] == 1
    call(db, "retire_hardware", "one", silenced=True)
    assert release(db) == (1, 1)
    assert [major for _, major in onboard(db, [3, 4]).values()] == [0, 2]
    assert db.value("select sum(business_count) from beacon.shards") == 3


def test_a_moved_beacon_holds_its_old_address_until_it_is_verified(db, cafe):
    call(db, "register_hardware", "one", 1, 1, *cafe, 0)
    call(db, "move_hardware", "one", 1, 2)
    call(db, "remove_service_point", 1, 1)
    assert (release(db), next_minor(db)) == ((0, 0), 3)
    call(db, "verify_broadcast", "one", *cafe, 1)
    assert (release(db), next_minor(db)) == ((0, 1), 0)


def test_an_address_that_a_stray_beacon_sends_is_passed_over_until_it_stops(db, cafe):
    call(db, "register_hardware", "one", 1, 1, *cafe, 0)
    call(db, "verify_broadcast", "one", *cafe, 3)
    call(db, "verify_broadcast", "one", cafe[0], 1, 0)
    assert (next_minor(db), onboard(db, [2])[2][1]) == (4, 2)
    call(db, "verify_broadcast", "one", *cafe, 0)
    assert (next_minor(db), onboard(db, [3])[3][1]) == (3, 1)


def test_an_analyst_sees_only_granted_tenants(db, login, cafe):
    db.execute("select core.create_tenant('other')")
    open_business(db, 1, "Another", 1, "other")
    analyst = login("waypost_analyst", "other")
    assert analyst.rows("select business_name from beacon.service_points") == [("Another",)]
    assert analyst.column("select distinct tenant from beacon.shards") == ["other"]
