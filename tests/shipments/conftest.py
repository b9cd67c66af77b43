import pytest

from tests.shipments.site import Site


@pytest.fixture
def site(db):
    """A test also fails if the worker met an error, which it would only keep as a dead letter."""
    yield Site(db)
    query = "select last_error from core.dead_letters where last_error ~ '^[0-9A-Z]{5}:'"
    assert db.column(query) == []
