"""Runs each file of db/tests in a transaction that is rolled back."""

import pytest

from tests.support.db import Db
from tests.support.system import ROOT

FILES = sorted((ROOT / "db/tests").rglob("*.sql"))


@pytest.fixture(scope="module")
def shared(server, template):
    with Db(server.url()) as admin:
        admin.execute(f"create database sql_tests template {template('site')}")
        with Db(server.url("sql_tests")) as db:
            yield db
        admin.execute("drop database sql_tests")


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_sql(shared, path):
    script = path.read_text()
    assert "assert " in script
    with shared.conn.transaction(force_rollback=True):
        shared.execute(script)
