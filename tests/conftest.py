"""Each test gets a clone of a migrated template, on a server that the run starts.

WAYPOST_TEST_POSTGRES names the bin folder of another PostgreSQL to run in place of the embedded
one. Either way, the databases' owner is no superuser.

WAYPOST_TEST_CITUS_URL names a Citus coordinator for tests/citus. With `--citus`, any test's hub is
a distributed one there, and so is its database unless it asks for a site.
"""

import functools
import gc
import os
import threading
import uuid
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest
import uvicorn
from psycopg.sql import SQL
from pytest_postgresql.janitor import DatabaseJanitor
from xdist.scheduler import LoadFileScheduling

from tests.support import processes
from tests.support.citus import Cluster
from tests.support.db import Db
from tests.support.mosquitto import Mosquitto
from tests.support.system import eventually
from waypost.api.app import create_app
from waypost.api.store import Store
from waypost.postgres.embedded import OWNER, SERVICE, EmbeddedPostgres
from waypost.postgres.migrate import migrate
from waypost.services.api import configure


class _Cloner(DatabaseJanitor):
    """Copies a template's files, which takes half the time of the default strategy."""

    def _build_create_database_sql(self):
        return super()._build_create_database_sql() + SQL(" strategy file_copy")


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """The shared server. A test that crashes PostgreSQL starts one of its own."""
    programs = os.environ.get("WAYPOST_TEST_POSTGRES")
    settings = {
        "fsync": "off",
        "shared_buffers": "128MB",
        "jit": "off",
        "autovacuum_naptime": "60s",
    }
    folder = tmp_path_factory.mktemp("server")
    with EmbeddedPostgres(folder, programs and Path(programs), settings) as running:
        running.create_database()
        yield running


@pytest.fixture(scope="session")
def template(server):
    """The name of a mode's migrated template."""
    made = {}

    def name_of(mode):
        if mode not in made:
            server.create_database(f"{mode}_template")
            migrate(server.url(f"{mode}_template"), mode)
            server.service_url()
            made[mode] = f"{mode}_template"
        return made[mode]

    return name_of


@pytest.fixture(scope="session")
def cluster():
    if url := os.environ.get("WAYPOST_TEST_CITUS_URL"):
        return Cluster(url)
    pytest.skip("needs a Citus cluster: set WAYPOST_TEST_CITUS_URL")


@pytest.fixture(scope="session")
def distributed_template(cluster):
    name = f"template_{uuid.uuid4().hex[:12]}"
    with cluster.database(name) as url:
        migrate(url, distribute=True)
        yield name


@pytest.fixture
def on_citus(request):
    """Whether hubs are distributed."""
    return request.config.getoption("citus")


@pytest.fixture
def new_database(request, server, template, on_citus):
    """Makes a database ("site", "hub", or None for an empty one), and returns the owner's URL."""
    with ExitStack() as stack:

        def make(mode="site"):
            name = f"test_{uuid.uuid4().hex[:12]}"
            if on_citus and mode == "hub":
                cluster, source = map(request.getfixturevalue, ["cluster", "distributed_template"])
                return stack.enter_context(cluster.database(name, source))
            source = template(mode) if mode else None
            # The superuser clones, since only it may end an autovacuum in the template.
            janitor = _Cloner(
                user="postgres",
                host=str(server.sockets),
                port=5432,
                dbname=name,
                template_dbname=source,
            )
            stack.enter_context(janitor)
            with janitor.cursor() as cursor:
                cursor.execute(f"alter database {name} owner to {OWNER}")
            return server.url(name)

        yield make


@pytest.fixture
def mode(on_citus):
    """Override this in a module or a conftest to make `db`, `api` and `cli` a hub's."""
    return "hub" if on_citus else "site"


@pytest.fixture
def db(new_database, mode):
    with Db(new_database(mode)) as connected:
        yield connected


@pytest.fixture
def connect(db):
    """Opens further connections to the test's database, as its owner or as another login."""
    with ExitStack() as stack:
        yield lambda user=OWNER: stack.enter_context(Db(db.url.replace(f"{OWNER}@", f"{user}@")))


@pytest.fixture
def login(db, connect):
    """A connection of a new login in a role, granted the tenants that follow."""

    def make(role, *tenants):
        name = f"login_{uuid.uuid4().hex[:12]}"
        db.execute(f"create role {name} login in role {role}")
        for tenant in tenants:
            db.execute("select core.grant_tenant(%s, %s)", name, tenant)
        return connect(name)

    return make


@pytest.fixture
def service_url(db):
    """The database's URL for a login that has waypost_app and nothing else."""
    return db.url.replace(f"{OWNER}@", f"{SERVICE}@")


@functools.cache
def _app(mode):
    """Building an app takes half a second, so tests share one and each gives it a new pool."""
    return create_app("", mode)


@pytest.fixture
def api_url(service_url, mode):
    """The API, served over real HTTP from a thread."""
    app = _app(mode)
    app.state.store.pool = Store(service_url).pool
    for key in app.state.keys() - {"store", "mode"}:
        del app.state[key]
    http = uvicorn.Server(configure(app, port=0))
    thread = threading.Thread(target=http.run, daemon=True)
    thread.start()
    eventually(lambda: http.started)
    yield f"http://127.0.0.1:{http.servers[0].sockets[0].getsockname()[1]}"
    http.should_exit = True
    thread.join()


@pytest.fixture
def api(db, api_url):
    """Makes an HTTP client with a new token of a scope and tenant, or with none."""
    with ExitStack() as stack:

        def client(scope=None, tenant="default"):
            headers = {"Authorization": f"Bearer {db.token(scope, tenant)}"} if scope else {}
            made = httpx.Client(base_url=api_url, headers=headers, timeout=60, trust_env=False)
            return stack.enter_context(made)

        yield client


@pytest.fixture
def cli(service_url):
    """Runs a `waypost` command to its end, on the test's database."""
    return lambda *arguments, **env: processes.run(
        *arguments, **{"DATABASE_URL": service_url} | env
    )


@pytest.fixture
def spawn():
    """Starts long-running `waypost` commands, and stops them after the test."""
    with ExitStack() as stack:
        yield lambda *arguments, **env: stack.enter_context(processes.Process(*arguments, **env))


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path / "mosquitto") as broker:
        yield broker


def pytest_addoption(parser):
    parser.addoption("--citus", action="store_true", help="run hubs on WAYPOST_TEST_CITUS_URL")


def pytest_collection_modifyitems(items):
    # The longest files start first, so that no worker is left alone with one at the end.
    items.sort(key=lambda item: not item.nodeid.startswith(("tests/faults", "tests/test_docs")))
    for item in items:
        if item.config.getoption("citus") and (mark := item.get_closest_marker("one_server")):
            item.add_marker(pytest.mark.skip(*mark.args))


class _ByFile(LoadFileScheduling):
    """A file's tests share a worker, and so do all of tests/api, which share a running demo."""

    def _split_scope(self, nodeid):
        return "tests/api" if nodeid.startswith("tests/api/") else super()._split_scope(nodeid)


def pytest_xdist_make_scheduler(config, log):
    return _ByFile(config, log)


def pytest_collection_finish():
    """What is loaded by now stays, and need not be walked by each collection of garbage."""
    gc.freeze()
    gc.set_threshold(20_000)
