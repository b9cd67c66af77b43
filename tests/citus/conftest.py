"""Here `db` is a distributed hub, so that whatever uses it needs WAYPOST_TEST_CITUS_URL."""

import uuid

import pytest


@pytest.fixture
def on_citus():
    return True


@pytest.fixture
def empty_url(cluster):
    """A database that has Citus and its workers, and nothing of Waypost's."""
    with cluster.database(f"test_{uuid.uuid4().hex[:12]}") as url:
        yield url
