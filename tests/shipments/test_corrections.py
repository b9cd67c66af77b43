"""A person's word: it takes effect at once, outlives a rebuild, is audited and can be undone."""

import psycopg
import pytest

from tests.shipments.site import at, lines

A, B = "AA01", "AA02"


@pytest.fixture
def site(site):
    """A and B are out on load L1, in the stack of the image "first"."""
    site.manifest(lines("L1", at(2), "S1", "S2"))
    site.read("gantry", at(0), A, B)
    site.label("S1", at(0), "first")
    site.read("out", at(2), A, B)
    return site


def state(site):
    return site.trips("epc, oblpn, state"), site.loads(), site.exceptions()


OUT = [(A, "S1", "shipped"), (B, "S1", "shipped")]
UNLABELLED = [(A, None, "shipped"), (B, None, "shipped")]
CASES = {
    "return_basket": ({"epc": "aa01"}, [(A, "S1", "returned"), OUT[1]], "partly_returned"),
    "write_off": ({"epc": A}, [(A, "S1", "written_off"), OUT[1]], "shipped"),
    "remove_basket": ({"epc": A, "image": "first"}, [UNLABELLED[0], OUT[1]], "shipped"),
    "relabel": ({"image": "first", "oblpn": "s2"}, [(e, "S2", s) for e, _, s in OUT], "shipped"),
    "ignore_label": ({"image": "first"}, UNLABELLED, "planned"),
    "cancel_load": ({"load_id": 1}, OUT, "cancelled"),
}


@pytest.mark.parametrize("action", CASES)
def test_a_correction_holds_through_a_rebuild_until_it_is_undone(site, action):
    arguments, trips, load = CASES[action]
    before = state(site)
    correction = site.correct(action, author="dock office", **arguments)
    corrected = state(site)
    assert corrected[:2] == (trips, [load])
    site.call("tracking.replay_shipments")
    assert state(site) == corrected
    site.call("tracking.undo_correction", correction, "wrong basket", "night shift")
    assert state(site) == before
    assert site.view("tracking.corrections", "action, author, reason, login, undone_by") == [
        (action, "dock office", "checked on the floor", "waypost", "night shift")
    ]


def test_adding_a_basket_and_shipping_a_load_settle_their_exceptions(site):
    site.label("S2", at(0, 30), "second")
    site.read("wash", at(-5), "AA03")
    assert site.exceptions() == ["no_baskets", "stacks_not_seen"]
    site.correct("add_basket", epc="AA03", image="second")
    assert (site.exceptions(), site.dead_letters()) == (["left_behind"], [])
    site.correct("ship_load", load_id=1)
    assert (site.exceptions(), site.loads("baskets_outstanding")) == ([], [3])


def test_a_written_off_basket_may_still_come_back(site):
    site.correct("write_off", epc=A, effective_at=at(100))
    site.read("in", at(20), B)
    assert site.loads("state, baskets_written_off") == [("returned", 1)]
    site.read("in", at(200), A)
    assert site.loads("baskets_returned, baskets_written_off") == [(2, 0)]


def test_a_dismissal_outlives_a_new_version_of_the_file(site):
    (exception,) = site.exceptions("exception_id")
    correction = site.correct("dismiss", exception_id=exception)
    site.manifest(lines("L1", at(2), "S1", "S2", trailer="T1"))
    assert site.exceptions() == site.view("tracking.exception_counts", "kind") == []
    site.call("tracking.undo_correction", correction, "look again")
    assert site.view("tracking.exception_counts", "kind, exceptions") == [("stacks_not_seen", 1)]


def test_what_cannot_be_meant_is_refused_and_not_recorded(site):
    for action, arguments, sqlstate in [
        ("burn", {"epc": A}, "WP400"),
        ("relabel", {"image": "first"}, "WP400"),
        ("relabel", {"image": "first", "oblpn": " "}, "WP400"),
        ("write_off", {"epc": A, "load_id": 1}, "WP400"),
        ("write_off", {"epc": A, "effective_at": "infinity"}, "WP400"),
        ("write_off", {"epc": "FFFF"}, "WP404"),
        ("ignore_label", {"image": "none"}, "WP404"),
        ("ship_load", {"load_id": 99}, "WP404"),
        ("dismiss", {"exception_id": 99}, "WP404"),
        ("return_basket", {"epc": A, "effective_at": at(-1)}, "WP409"),
    ]:
        with pytest.raises(psycopg.Error) as refusal:
            site.correct(action, **arguments)
        assert refusal.value.sqlstate == sqlstate, (action, arguments)
    with pytest.raises(psycopg.Error, match="needs a reason"):
        site.db.execute("select tracking.correct('default', 'write_off', ' ', epc => 'AA01')")
    assert site.view("tracking.corrections", "action") == []
