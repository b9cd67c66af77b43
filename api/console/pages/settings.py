"""Tokens, tenants and their settings, the brand, the configuration and the audit trail."""

import os

from litestar import Router, get
from litestar.params import FromQuery

from waypost.api.console import snapshot
from waypost.api.console.access import ADMIN, ONE_TENANT
from waypost.api.console.fields import REASON, Field, confirmation, hidden
from waypost.api.console.forms import Form, call, query, revealing, routes
from waypost.api.console.visit import Answer, Visiting
from waypost.postgres import database

_TOKENS = {"reach": "tokens"}


@get("/tokens", opt=_TOKENS)
async def tokens(visit: Visiting) -> Answer:
    rows = await visit.rows(
        "select * from core.list_tokens(%(tenant)s) order by revoked_at is not null, token_id desc"
    )
    return visit.table_page("settings/tokens", rows)


@get("/tenants")
async def tenants(visit: Visiting) -> Answer:
    listing = visit.listing(
        "select * from core.tenants where tenant > coalesce(%(after)s, '') and tenant !~ '^~'"
        " order by tenant limit %(limit)s",
        "tenant",
    )
    removed = await visit.rows(
        "select * from fleet.removed_tenants order by removed_at desc limit 20"
    )
    return await visit.list_page("settings/tenants", listing, removed=removed)


@get("/values", opt=ONE_TENANT)
async def values(visit: Visiting, q: FromQuery[str] = "") -> Answer:
    rows = await visit.rows(
        "select * from core.settings where tenant = %(tenant)s"
        " and strpos(lower(key || ' ' || description), lower(%(q)s)) > 0 order by key",
        q=q.strip(),
    )
    return visit.table_page("settings/values", rows)


@get("/appearance")
async def appearance(visit: Visiting) -> Answer:
    return visit.page("settings/appearance")


@get("/configuration")
async def configuration(visit: Visiting) -> Answer:
    return visit.page(
        "settings/configuration",
        installation=await visit.row(
            "select *, current_setting('server_version') as server"
            " from core.describe_installation()"
        ),
        database=database.printable(str(visit.store.pool.conninfo)),
        environment=snapshot.environment(os.environ),
    )


@get("/audit", opt=ONE_TENANT)
async def audit(visit: Visiting, of: FromQuery[str] = "", q: FromQuery[str] = "") -> Answer:
    listing = visit.listing(
        "select * from core.list_audit(%(of)s, %(q)s, %(after)s, %(limit)s)",
        "entry_id",
        of=visit.among(of),
        q=q.strip() or None,
    )
    return await visit.list_page("settings/audit", listing)


_SCOPES = {
    "read": "Read: all data",
    "ingest": "Ingest: send readings",
    "resolve": "Resolve: look beacons up",
    "admin": "Admin: everything",
}
_FORMS = routes(
    Form(
        "/tokens",
        "Issue a token",
        revealing(
            call("core.issue_token"),
            "Token for {name}",
            'Send it as "Authorization: Bearer TOKEN".',
        ),
        [Field("name", help="What it is for."), Field("scope", kind="choice", choices=_SCOPES)],
        title="Issue a token for the tenant {tenant}",
        submit="Issue",
        style="primary",
        opt=_TOKENS,
    ),
    Form(
        "/tokens/revoke",
        "Revoke",
        call("core.revoke_token"),
        [hidden("token_id", "integer")],
        title="Revoke token {token_id}",
        text="Whatever uses it is refused from its next request on.",
        style="danger",
        done="The token is revoked.",
        opt=_TOKENS,
    ),
    Form(
        "/tenants",
        "Add a tenant",
        query("select core.create_tenant(%(code)s)"),
        [Field("code", help="Letters, digits, dots, hyphens and underscores. It never changes.")],
        submit="Add",
        style="primary",
        done="Added {code}.",
    ),
    Form(
        "/tenants/remove",
        "Remove",
        query("select measurements from fleet.remove_tenant(%(tenant)s, %(reason)s)"),
        [REASON, confirmation("tenant")],
        title="Remove the tenant {tenant}",
        text="This deletes all of its data, here and on a hub that it pushes to. It cannot be "
        "undone.",
        submit="Delete for good",
        style="danger",
        done="Removed {tenant}.",
        to="/settings/tenants?tenant=default",
    ),
    # Closed to limited operators, since many settings bound what a tenant may use of the server.
    Form(
        "/values",
        "Change",
        query("""select core.set_setting(
            case when not %(shared)s then %(tenant)s end, %(key)s, %(value)s
        )"""),
        [
            hidden("key"),
            Field("value", optional=True, help="If empty, the default holds again."),
            Field("shared", "For every tenant that has no value of its own", "tick"),
        ],
        title="Change {key} for {tenant}",
        text="{description}",
        submit="Save",
        done="Saved {key}.",
    ),
    Form(
        "/appearance/brand",
        "Save brand",
        query("select console.set_brand(%(name)s, %(colour)s)"),
        [
            Field("name"),
            Field("colour", kind="color", help="It is made lighter or darker where text needs it."),
        ],
        done="The brand is saved.",
    ),
    Form(
        "/appearance/grafana",
        "Save address",
        query("select console.set_grafana_url(%(url)s)"),
        [Field("url", "Address", "url", optional=True, help="Leave it empty to embed nothing.")],
        text="Give the address at which your browser reaches Grafana. Grafana needs "
        "allow_embedding = true, and signs people in itself.",
        done="Grafana's address is saved.",
    ),
)
router = Router(
    "/settings",
    route_handlers=[tokens, tenants, values, appearance, configuration, audit, *_FORMS],
    opt=ADMIN,
)
