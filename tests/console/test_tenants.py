"""Operators who are limited to tenants."""

import re
from urllib.parse import unquote_plus

import httpx
import psycopg
import pytest
from click.testing import CliRunner

from tests.console import scene
from tests.console.client import forms_in, problem_in, text_of
from tests.console.routes import filled, routes
from waypost.cli.operators import operators

# All that a limited admin is refused. A new page or form belongs here until it keeps to a tenant.
CLOSED = {
    "GET": "/customers /costs /dashboards /alerts/channels"
    " /settings/operators /settings/tenants /settings/appearance /settings/configuration",
    "POST": "/customers /customers/-/rename /customers/-/disable /customers/-/enable"
    " /customers/-/decommission /messages/routes /messages/routes/edit /messages/routes/remove"
    " /messages/mappings/save /messages/mappings/remove /settings/operators"
    " /settings/operators/link /settings/operators/role /settings/operators/tenants"
    " /settings/operators/remove /settings/tenants /settings/tenants/remove /settings/values"
    " /settings/appearance/brand /settings/appearance/grafana"
    " /alerts/rules/share /alerts/channels /alerts/channels/test /alerts/channels/remove",
}
TABLES = """
    select c.oid::regclass::text, exists (
        select from pg_attribute where attrelid = c.oid and attname = 'tenant_id'
    )
    from pg_class c
    where c.relkind in ('r', 'p') and not c.relispartition and c.relnamespace in (
        select to_regnamespace(split_part(identity, '.', 1)) from core.managed_object
    ) and c.oid::regclass::text not in (
        'console.session', 'console.attempt', 'core.audit_entry', 'fleet.customer_change'
    )
"""


def secret(what):
    return f"SECRET-{what.replace(' ', '')}"


def secrets_in(text):
    return set(re.findall(r"secret-\w+", unquote_plus(text).lower()))


def all_but_norths(db):
    """A digest of every row that is another tenant's or the installation's."""
    north = db.value("select core._tenant_id('north')")
    others = f"where tenant_id is distinct from {north}"
    digest = "select md5(string_agg(t::text, '' order by t::text)) from {} t {}"
    return {name: db.value(digest.format(name, others * has)) for name, has in db.rows(TABLES)}


@pytest.mark.parametrize("mode", ["site", "hub"])
def test_a_limited_admin_sees_and_changes_nothing_of_another_tenant(db, console, mode):
    other = "default" if mode == "site" else "ACME"
    scene.fill(db, mode, other, secret)
    scene.fill(db, mode, "north", lambda what: f"own {what}")
    db.execute("select core.create_tenant('SECRET-tenant')")
    db.execute("select console.set_grafana_url('https://SECRET-grafana.invalid')")
    for processor in ("core.messages", "core.expire"):
        db.execute("select core._fail(%s, null, 'x', '\"SECRET-lost\"', 'SECRET-lost')", processor)
    admin, limited = console(), console("admin", "north")
    theirs, own = admin.crawl(start=f"/console?tenant={other}"), limited.crawl()
    assert len(secrets_in("".join(answer.text for answer in theirs.values()))) > 10
    assert "own meter" in "".join(answer.text for answer in own.values())
    for address, answer in own.items():
        assert answer.status_code == 200, address
        assert not secrets_in(f"{answer.text} {answer.headers}"), address
        assert "Unknown token" not in answer.text

    # The other tenant's addresses, with its ids, as they are and under the operator's own tenant.
    letters = db.column("select dead_letter_id from core.dead_letter")
    addresses = [a for a in theirs if re.search(r"/\d|ACME(?!$)|SECRET|/ACME|of=", a)]
    addresses += [f"/console/dead-letters/{n}{part}" for n in letters for part in ("", "/payload")]
    addresses += [f"/console/{path}?of={other}" for path in ("dead-letters", "settings/audit")]
    for address in addresses:
        answer = limited.get(httpx.URL(address).copy_set_param("tenant", "north"))
        assert answer.status_code in (200, 403, 404), address
        assert secrets_in(answer.text) <= secrets_in(address), address
    for method in ("GET", "POST"):
        for path in routes(mode, method):
            address = re.sub(r"\{\w+\}", "1", path.replace("{tenant}", other))
            answer = limited.request(method, address, params={"tenant": other})
            assert (answer.status_code, "no tenant" in answer.text) == (404, True), path

    before, csrf = all_but_norths(db), {"csrf": limited.csrf()}
    for method, closed in CLOSED.items():
        paths = [path for path in routes(mode, method) if "{" not in path and "sign-" not in path]
        paths = [path for path in paths if method == "POST" or f"{path}?tenant=north" not in own]
        data = csrf if method == "POST" else None
        refused = {p for p in paths if limited.request(method, p, data=data).status_code == 403}
        assert refused == {f"/console{path}" for path in closed.split()} & {*routes(mode, method)}
    sent = set()
    for pages in (theirs, own):
        forms = {form.path: form for answer in pages.values() for form in forms_in(answer.text)}
        for path in sorted(forms.keys() - {"/sign-out"}, key=lambda path: "remove" in path):
            values = filled(forms[path]) | csrf | {"ids": letters, "of": ""}
            answer = limited.post(f"/console{path}?tenant=north", data=values)
            assert answer.status_code < 500, path
            sent |= secrets_in(str(values))
            assert secrets_in(answer.text) <= sent, path
    assert limited.submit("/dead-letters/discard-all", of=other).status_code == 404
    assert all_but_norths(db) == before
    changed = "select distinct tenant from core.audit_trail where actor = 'admin of north'"
    assert db.column(changed) == ["north"]


def test_the_tokens_of_default_are_the_installations(console):
    limited = console("admin", "default")
    assert limited.open("/tracking").status_code == 200
    assert limited.open("/settings/tokens").status_code == 403
    assert limited.submit("/settings/tokens", name="wide", scope="admin").status_code == 403


def test_a_limit_is_set_in_the_console_and_outlasts_the_last_tenant(db, console):
    admin, viewer, page = console(), console("viewer"), "/settings/operators"
    for code in ("north", "south"):
        admin.did("/settings/tenants", "/settings/tenants", code=code)

    def limit(name="viewer", **typed):
        return admin.fill(page, f"{page}/tenants", {"name": name}, **typed)

    assert "would reach every tenant" in problem_in(limit(tenants="north"))
    assert 'enant "west" does not exist' in problem_in(limit(reach="some", tenants="west"))
    assert "only admin" in problem_in(limit("admin", reach="some", tenants="north"))
    limit(reach="some", tenants="south, north")
    assert re.findall(r"<option[^>]*>(\w+)", viewer.open().text) == ["north", "south"]
    for code in ("north", "south"):
        admin.submit(f"/settings/tenants/remove?tenant={code}", reason="closed", typed=code)
    db.execute("select core.create_tenant('north')")
    assert problem_in(viewer.open()).startswith("You reach no tenant")
    assert viewer.open(tenant="north").status_code == 404
    assert "Tenants None" in text_of(viewer.open("/settings/account"))
    limit(reach="all")
    assert viewer.signed_in


def test_the_command_line_limits_operators(db, service_url):
    def run(*words):
        return CliRunner(env={"DATABASE_URL": service_url}).invoke(operators, words).output

    db.execute("select core.create_tenant('north'), console.add_operator('owner')")
    run("add", "Bo", "--no-password", "--tenant", "north")
    assert re.search(r"Bo .* north *\nowner .* \(all\)", run("list"))
    # A limited admin cannot stand in for the one who looks after the installation.
    with pytest.raises(psycopg.Error, match="only admin"):
        db.execute("select console.remove_operator('owner')")
    assert "either the tenants or --all" in run("tenants", "Bo")
    listed = "select tenants from console.list_operators() where name = 'Bo'"
    run("tenants", "Bo", "north", "default")
    assert db.value(listed) == ["default", "north"]
    run("tenants", "Bo", "--all")
    assert db.value(listed) is None
