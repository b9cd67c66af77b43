from contextlib import ExitStack

import pytest
from playwright.sync_api import sync_playwright

from tests.console.client import Console
from tests.support.system import need

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture
def link_for(db):
    """Adds an operator, named after the role and tenant, and returns their sign-in link's path."""

    def make(role="admin", tenant=None):
        name = f"{role} of {tenant}" if tenant else role
        if not db.rows("select from console.list_operators() where name = %s", name):
            tenants = tenant and f"{{{tenant}}}"
            db.execute("select console.add_operator(%s, %s, null, %s)", name, role, tenants)
        return f"/console/enter?token={db.value('select console.issue_link(%s)', name)}"

    return make


@pytest.fixture
def console(api_url, link_for):
    """Makes a client that is signed in with a role, or with None one that is not."""
    with ExitStack() as stack:

        def make(role="admin", tenant=None, **options):
            client = stack.enter_context(Console(api_url, **options))
            if role:
                assert client.get(link_for(role, tenant)).status_code == 303
            return client

        yield make


# Not for the whole session: while Playwright runs, its thread has a running event loop.
@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=need("chromium"), args=QUIET)
        yield chromium
        chromium.close()


@pytest.fixture
def page(browser, api_url):
    """A browser tab. A script error, or anything that the policy blocks, fails the test."""
    context = browser.new_context(base_url=api_url, timezone_id="Asia/Tokyo", locale="en-GB")
    tab, faults = context.new_page(), []
    tab.on("pageerror", lambda error: faults.append(error.message))
    tab.on("console", lambda said: "Security Policy" in said.text and faults.append(said.text))
    yield tab
    context.close()
    assert faults == []
