"""What a release made public is still there, and its migrations are unchanged."""

import pytest

from tests.release import names


def test_every_promise_is_kept(db):
    promises = names.promised()
    assert {"view tracking.assets", "command waypost up", "route GET /health"} < set(promises)
    assert names.broken(promises, names.current(db)) == []


@pytest.mark.parametrize(
    ("name", "now", "is_broken"),
    [
        ("view v", ["a", "b", "c"], False),
        ("view v", ["a", "c", "b"], True),
        ("command c", ["c", "b", "a"], False),
        ("command c", ["a"], True),
        ("command c", None, True),
    ],
)
def test_what_counts_as_a_break(name, now, is_broken):
    assert names.broken({name: ["a", "b"]}, {name: now} if now else {}) == [name] * is_broken
