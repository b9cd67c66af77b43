import pytest

from tests.feed.support import Receiver
from tests.shipments.site import Site


@pytest.fixture
def site(db):
    return Site(db)


@pytest.fixture
def receiver():
    with Receiver() as running:
        yield running
