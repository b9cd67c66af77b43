"""The manual's examples run, and its links lead somewhere.

A page's sql and sh blocks run in order on a new database. Shell blocks get DATABASE_URL, URL (the
API's) and TOKEN (an admin's). `<!-- not run -->` on the line before a block leaves it out, and
`<!-- mode: hub -->` anywhere on a page gives it a hub.
"""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from docs import sql_reference
from tests.support.processes import environment
from tests.support.system import ROOT, need
from waypost.postgres import database

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *sorted(ROOT.glob("deploy/*.md"))]
BLOCK = re.compile(r"^(<!-- not run -->\n)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def examples(page):
    blocks = BLOCK.findall(page.read_text())
    return [
        (kind, code) for left_out, kind, code in blocks if kind in ("sql", "sh") and not left_out
    ]


@pytest.fixture
def mode(page):
    return "hub" if "<!-- mode: hub -->" in page.read_text() else "site"


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.stem)
def test_examples_run(page, db, api_url, tmp_path):
    (tmp_path / "tests").symlink_to(ROOT / "tests")
    env = environment({"DATABASE_URL": db.url, "URL": api_url, "TOKEN": db.token("admin")})
    env |= {"PATH": f"{Path(sys.executable).parent}:{env['PATH']}", "no_proxy": "127.0.0.1"}
    for kind, code in examples(page):
        if kind == "sql":
            db.execute(code)
            continue
        script = f'curl() {{ {need("curl")} --fail-with-body -sS "$@"; }}\n{code}'
        done = subprocess.run(
            ["bash", "-eo", "pipefail", "-c", script],
            env=env,
            cwd=tmp_path,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            check=False,
        )
        assert done.returncode == 0, f"{code}\n{done.stdout}\n{done.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", BLOCK.sub("", page.read_text()))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", [sql_reference.PAGE], ids=["sql-reference"])
def test_the_sql_reference_is_current(page, db):
    with database.connect(db.url, "docs") as connection:
        assert sql_reference.render(connection) == page.read_text(), "run docs/sql_reference.py"
