"""Here `db`, `api_url` and `cli` are the hub's."""

import pytest

from tests.fleet.support import Fleet, Relay
from tests.fleet.wire import Client
from tests.support.db import Db
from waypost.fleet.config import Config


@pytest.fixture
def mode():
    return "hub"


@pytest.fixture
def token(db):
    return db.value("select fleet.register_customer('ABC0001', 'Bakery')")


@pytest.fixture
def site(new_database):
    with Db(new_database("site")) as site:
        site.execute("select metering.add_site('default', 'Plant', 'Europe/Brussels', 'Quay 1', 7)")
        site.execute("select metering.add_device('default', 'Plant', 'm1')")
        site.execute("select metering.add_device('default', 'Plant', 'm2')")
        yield site


@pytest.fixture
def fleet(site, db, api_url, token):
    return Fleet(site, db, Config(f"{api_url}/api/fleet/ingest", token))


@pytest.fixture
def relay(fleet):
    """Puts a relay between `fleet`'s site and hub, which are linked and in step."""
    with Relay(fleet.config.url) as relay:
        fleet.config = fleet.via(relay.url).config
        fleet.drain()
        relay.behave()
        yield relay


@pytest.fixture
def client(api_url, token):
    made = Client(api_url, token)
    with made.http:
        yield made
