"""Operators' accounts."""

from litestar import Router, get

from waypost.api.console import passwords
from waypost.api.console.access import ADMIN, OWN_ACCOUNT
from waypost.api.console.fields import Field, hidden
from waypost.api.console.forms import Form, Values, query, revealing, routes
from waypost.api.console.visit import Answer, Visit, Visiting
from waypost.errors import WaypostError
from waypost.sign_in import SHORTEST, link_to

_NEEDS_PASSWORD = "select console._needs_current_password(%(session)s)"


@get("/account", opt=OWN_ACCOUNT)
async def account(visit: Visiting) -> Answer:
    ask = await visit.value(_NEEDS_PASSWORD, session=visit.secret)
    return visit.page("settings/account", ask=ask)


@get("/operators", opt=ADMIN)
async def operators(visit: Visiting) -> Answer:
    rows = await visit.rows("select * from console.list_operators()")
    return visit.table_page("settings/operators", rows)


async def _change_password(visit: Visit, values: Values) -> None:
    name = visit.frame["name"]
    if await visit.value(_NEEDS_PASSWORD, session=visit.secret):
        proof = await passwords.open_session(visit, name, values["current"])
        await visit.rows("select console._sign_out(%(proof)s)", proof=proof)
    await visit.rows(
        "select console.set_password(%(name)s, %(hash)s, %(session)s)",
        name=name,
        hash=await passwords.hashed(values["password"]),
        session=visit.secret,
    )


def _tenants(values: Values) -> list[str] | None:
    """Every tenant is a choice of its own, so that an empty field never stands for it."""
    codes: list[str] = values["tenants"].replace(",", " ").split()
    if values["reach"] == "all" and codes:
        raise WaypostError(
            "tenants are listed, and the operator would reach every tenant",
            'Choose "Only the tenants below", or empty the list.',
        )
    return None if values["reach"] == "all" else codes


async def _issue_link(visit: Visit, values: Values) -> str:
    secret = await visit.value("select console.issue_link(%(name)s)", name=values["name"])
    return link_to(str(visit.request.base_url), secret)


async def _add(visit: Visit, values: Values) -> str:
    statement = "select console.add_operator(%(name)s, %(role)s, tenants => %(tenants)s)"
    await visit.rows(statement, **values | {"tenants": _tenants(values)})
    return await _issue_link(visit, values)


async def _limit(visit: Visit, values: Values) -> None:
    statement = "select console.set_operator_tenants(%(name)s, %(tenants)s)"
    await visit.rows(statement, name=values["name"], tenants=_tenants(values))


_ROLES = {"viewer": "Viewer: reads and exports", "admin": "Admin: also changes things"}
_ROLE = Field("role", kind="choice", choices=_ROLES)
_REACHES = {"all": "Every tenant, and the installation", "some": "Only the tenants below"}
_REACH = [
    Field("reach", "Reaches", "choice", choices=_REACHES),
    Field("tenants", optional=True, blank="", help="Their codes, with commas between them."),
]
_LINK = (
    "Sign-in link for {name}",
    "It signs them in once, within 24 hours. They can then choose a password.",
)
_FORMS = routes(
    Form(
        "/account",
        "Set password",
        _change_password,
        [
            Field(
                "current",
                "Current password",
                "password",
                optional=True,
                blank="",
                attributes={"autocomplete": "current-password", "required": ""},
            ),
            Field(
                "password",
                "New password",
                "password",
                help=f"At least {SHORTEST} characters. Setting it ends your other sessions.",
                attributes={"autocomplete": "new-password", "minlength": SHORTEST},
            ),
        ],
        done="Your password is set, and your other sessions have ended.",
        opt=OWN_ACCOUNT,
    ),
    Form(
        "/operators",
        "Add an operator",
        revealing(_add, *_LINK),
        [Field("name"), _ROLE, *_REACH],
        text="You get a link with which they sign in and choose a password.",
        submit="Add",
        style="primary",
    ),
    Form(
        "/operators/link",
        "Sign-in link",
        revealing(_issue_link, *_LINK),
        [hidden("name")],
        title="A new sign-in link for {name}",
        text="Their earlier link stops working.",
        submit="Make a link",
    ),
    Form(
        "/operators/role",
        "Role",
        query("select console.set_operator_role(%(name)s, %(role)s)"),
        [hidden("name"), _ROLE],
        title="The role of {name}",
        submit="Save",
        done="{name} now has the role {role}.",
    ),
    Form(
        "/operators/tenants",
        "Tenants",
        _limit,
        [hidden("name"), *_REACH],
        title="The tenants of {name}",
        text="It holds from their next request on. API tokens that they issued keep working.",
        submit="Save",
    ),
    Form(
        "/operators/remove",
        "Remove",
        query("select console.remove_operator(%(name)s)"),
        [hidden("name")],
        title="Remove {name}",
        text="They are signed out at once.",
        style="danger",
        done="Removed {name}.",
    ),
)
router = Router("/settings", route_handlers=[account, operators, *_FORMS])
