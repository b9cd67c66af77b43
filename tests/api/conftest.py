from contextlib import ExitStack
from types import SimpleNamespace

import httpx
import pytest

from tests.support.db import Db
from tests.support.processes import Process
from tests.support.system import eventually, free_port
from waypost.demo import hub
from waypost.postgres.embedded import EmbeddedPostgres


@pytest.fixture(scope="session")
def demo_server(tmp_path_factory):
    """The databases that `waypost demo` leaves, once each of its scenes has played."""
    folder = tmp_path_factory.mktemp("demo")
    ports = ["--port", free_port(), "--mqtt-port", free_port()]
    with EmbeddedPostgres(folder, settings={"fsync": "off"}) as server:
        with Process("demo", "--data", folder, *ports) as demo:
            demo.wait_for()
            with Db(server.url()) as site, Db(server.url(hub.DATABASE)) as central:
                for db, query in (
                    (site, "select from tracking.movements"),
                    (site, "select from tracking.trips where ended_at is not null"),
                    (site, "select from beacon.businesses"),
                    (central, "select from fleet.daily_per_customer"),
                ):
                    eventually(lambda db=db, query=query: db.rows(f"{query} limit 1"), timeout=180)
        yield server


@pytest.fixture
def demo(demo_server, mode):
    """A copy of the demo's site or hub at rest, and its API."""
    source = hub.DATABASE if mode == "hub" else "waypost"
    with ExitStack() as stack:
        admin = stack.enter_context(Db(demo_server.url("postgres", "postgres")))
        admin.execute(f"create database copy template {source} owner waypost")
        stack.callback(admin.execute, "drop database copy with (force)")
        url = demo_server.service_url("copy")
        api = stack.enter_context(Process("serve", "--port", free_port(), DATABASE_URL=url))
        base = api.wait_for().said("Console")
        yield SimpleNamespace(
            db=stack.enter_context(Db(demo_server.url("copy"))),
            http=stack.enter_context(httpx.Client(base_url=base, timeout=60, trust_env=False)),
            url=base,
            tenant=hub.CUSTOMER if mode == "hub" else "default",
        )
