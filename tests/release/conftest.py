"""Each frozen release, restored and upgraded once. Tests work on clones of that."""

import uuid

import pytest

from tests.release import frozen, history
from tests.support.db import Db
from tests.support.system import lacking
from waypost.postgres import backup
from waypost.postgres.embedded import OWNER


@pytest.fixture(scope="session", params=frozen.releases(), ids=lambda each: each.folder.name)
def release(request):
    return request.param


@pytest.fixture(scope="session")
def upgraded_template(server, release):
    made = {}

    def name_of(mode):
        if mode not in made:
            name = f"upgraded_{uuid.uuid4().hex[:12]}"
            server.create_database(name)
            with release.backup(mode) as file:
                backup.restore(server.url(name), file)
            made[mode] = name
        return made[mode]

    return name_of


@pytest.fixture
def upgraded(server, upgraded_template):
    """Connects to a new copy of the release's site or hub, as today's code has migrated it."""
    opened = []

    def clone(mode):
        name, source = f"test_{uuid.uuid4().hex[:12]}", upgraded_template(mode)
        with Db(server.url("postgres", "postgres")) as admin:
            admin.execute(f"create database {name} template {source} owner {OWNER}")
        opened.append(Db(server.url(name)))
        return opened[-1]

    yield clone
    for db in opened:
        db.conn.close()


@pytest.fixture(scope="session")
def released_code(release, tmp_path_factory):
    """The environment in which `waypost` is the release's own."""
    commit = release.read("about")["commit"]
    if not history.commit_of(commit):
        lacking(f"needs commit {commit[:7]} in git's history: run git fetch --unshallow")
    return history.install(commit, tmp_path_factory.mktemp("released"))


@pytest.fixture
def first_release(release):
    """For a test of a rule that changed after it."""
    if release != frozen.releases()[0]:
        pytest.skip("this release has the present rule")
